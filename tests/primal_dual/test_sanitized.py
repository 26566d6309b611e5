import liftcore as lc
from bench.catalogue import noise
from liftcore.core.regularizers import COUPLINGS
from tests.runtime.sanitizers import check, holed, on_grids


@on_grids
def test_restoration(grid, monkeypatch):
    monkeypatch.setattr(lc.PrimalDual, "_short_of_digits", lambda self: self._done == 3)
    data = holed(grid)
    blur = lc.operators.Convolution(noise((3,) * len(grid)), grid)
    for term, options in (
        *((lc.Huber(5, 1, coupling=coupling), {}) for coupling in COUPLINGS),
        (lc.TV(noise(grid), False), {"fit": "l1", "bounds": (0, 70)}),
        (lc.TGV(5, 9), {"fit": "box", "margin": 5}),
        (lc.TV(0.2), {"fit": "poisson"}),
        (lc.TV(5), {"operator": blur}),
    ):
        solver = lc.PrimalDual(abs(data), term, channel_axis=-1, **options)
        check(solver, 3)
        check(solver, 3)
