from bench.catalogue import noise
from tests.runtime.sanitizers import check_task, on_grids


@on_grids
def test_unwrap(grid):
    check_task("unwrap_phase", grid)
    check_task("unwrap_phase", grid, wrapped=6 * noise(grid))
