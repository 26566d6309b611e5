import liftcore as lc
from tests.runtime.sanitizers import check, holed, on_grids


@on_grids
def test_curvature(grid):
    data = holed(grid)
    for method in "gauss-seidel", "fft":
        check(lc.MeanCurvature(data, 90, method=method, initial=50, channel_axis=-1), 2)
