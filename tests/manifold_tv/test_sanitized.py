import itertools

import liftcore as lc
from bench.catalogue import noise
from tests.runtime.sanitizers import (
    check,
    on_grids,
)


@on_grids
def test_fields(grid):
    mask = noise(grid) > 10
    kinds = [("SO", 2, 2), ("SO", 4, 4), ("SE", 3, 4), ("SPD", 3, 3), ("Stiefel", 3, 2), ("angle",)]
    for (manifold, *item), prior in zip(kinds, itertools.cycle(["gradient", "hessian"])):
        check(lc.ManifoldTV(noise((*grid, *item)) / 99, 0.1, manifold, prior=prior, mask=mask), 2)
