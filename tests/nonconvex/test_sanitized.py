import liftcore as lc
from tests.runtime.sanitizers import check, holed, on_grids


@on_grids
def test_conjugate_gradients(grid):
    data = holed(grid)
    check(lc.HalfQuadratic(data, 5, channel_axis=-1), 1)
