import numpy as np
import pytest

import liftcore as lc
from tests.manifold_tv.test_manifold_tv import check_against_cvxpy


def agree(solve, atol):
    on_cpu, on_gpu = solve("cpu"), solve("cuda")
    assert on_gpu.device == "cuda:0"
    np.testing.assert_allclose(on_gpu.solution, on_cpu.solution, atol=atol)
    assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=1e-5)
    assert (on_gpu.lower_bound or 0) == pytest.approx(on_cpu.lower_bound or 0, rel=1e-4)


@pytest.mark.parametrize(
    "manifold, shape, prior",
    [
        ("SE", (3, 35, 3, 4), "gradient"),
        ("Stiefel", (2, 5, 4, 2), "gradient"),
        ("SO", (3, 3, 4, 2, 2), "hessian"),
    ],
)
def test_fields_agree(manifold, shape, prior, must_launch):
    must_launch("manifold_tv/manifold")
    field = np.eye(*shape[-2:]) + np.random.default_rng(0).normal(0, 0.4, shape)
    agree(
        lambda d: lc.ManifoldTV(field, 0.1, manifold, prior=prior, device=d).solve(0, max_iter=4),
        1e-5,
    )


def test_a_solve_in_float64_matches_cvxpy():
    check_against_cvxpy(0, device="cuda")
