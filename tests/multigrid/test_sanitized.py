import liftcore as lc
from bench.catalogue import noise
from tests.runtime.sanitizers import check, on_grids


@on_grids
def test_cycles(grid, cycles_only):
    larger = tuple(3 * length for length in grid)
    check(lc.Multigrid(noise(larger)), 1)
    varying = {"coefficient": 1 + noise(larger), "mask": noise(larger, seed=1) > 5}
    check(lc.Multigrid(noise(larger), "neumann", **varying), 1)
