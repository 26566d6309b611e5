import numpy as np
import pytest

import liftcore as lc
from tests.vector_lifting import oracles


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("term", oracles.TRUNCATED)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_bound_and_energy_hold_against_enumeration(seed, term, joint, simd):
    oracles.check_truncated(seed, term, joint, "cpu")


@pytest.mark.parametrize(
    "term", [lc.Potts(0.2), lc.TruncatedLinear(0.05, 6), lc.TruncatedQuadratic(0.02, 5)]
)
def test_separate_channels_agree_with_lifting(term, simd):
    """They have more labels than a register has lanes."""
    rng = np.random.default_rng(0)
    truths = 30 * (np.indices((12, 14)) // 5 % 2) + rng.normal(4, 2, (2, 12, 14))
    costs = [np.abs(truth[..., None] - np.arange(40)).clip(0, 8) / 8 for truth in truths]
    together = lc.VectorLifting(costs, term, spacing=(1, 2)).solve(1e-4)
    apart = [lc.Lifting(cost, term, spacing=(1, 2)).solve(1e-4) for cost in costs]
    assert together.lower_bound <= sum(each.energy for each in apart)
    assert together.lower_bound == pytest.approx(sum(r.lower_bound for r in apart), rel=2e-3)
    assert together.energy == pytest.approx(sum(each.energy for each in apart), rel=1e-2)


def test_a_table_is_refused():
    with pytest.raises(TypeError, match="regularizer"):
        lc.VectorLifting(np.zeros((4, 4, 2, 2)), lc.Pairwise(1, np.eye(2)))


def test_a_limit_far_below_a_step_is_potts():
    cost = np.random.default_rng(1).random((2, 20, 3))
    terms = lc.Potts(0.3), lc.TruncatedLinear(3e11, 1e-12), lc.TruncatedQuadratic(6e17, 1e-9)
    results = [lc.VectorLifting(list(cost), term).solve(1e-5) for term in terms]
    assert [r.lower_bound for r in results] == pytest.approx([results[0].energy] * 3, rel=1e-4)
