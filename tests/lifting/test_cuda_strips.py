import pytest

import liftcore as lc
from tests.lifting.test_strips import after_passes, in_strips, scene


@pytest.mark.parametrize("term", [lc.TV(2, False), lc.Huber(2, 2, False)])
def test_strips_on_the_gpu_pass_messages_across_their_seams(term):
    cost = scene((150, 20), 24)
    whole = lc.Lifting(cost, term, device="cpu").solve(1e-4)
    solver = in_strips(lambda **memory: lc.Lifting(cost, term, device="cuda", **memory))
    first, later = after_passes(solver, 1, 2e-3), after_passes(solver, 2, 2e-3)
    assert later.device.startswith("cuda") and later.gap < first.gap / 2
    assert later.lower_bound <= whole.energy and whole.lower_bound <= later.energy
