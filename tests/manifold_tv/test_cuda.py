import numpy as np
import pytest

import liftcore as lc
from bench.geometry_scenes import diffusion_scan, fibres
from liftcore.runtime.cuda import rows
from tests.manifold_tv.test_manifold_tv import check_against_cvxpy
from tests.mean_curvature.test_mean_curvature import steps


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
    must_launch(rows.manifold_variant(len(shape) - 2, 4, 1 + (prior == "hessian")))
    field = np.eye(*shape[-2:]) + np.random.default_rng(0).normal(0, 0.4, shape)
    agree(
        lambda d: lc.ManifoldTV(field, 0.1, manifold, prior=prior, device=d).solve(0, max_iter=4),
        1e-5,
    )


def test_tensor_fits_agree():
    scan = diffusion_scan(fibres(4)[0], 4, 8)
    agree(lambda device: lc.fit_tensors(*scan, 100, max_iter=4, device=device), 1e-8)


def test_a_solve_in_float64_matches_cvxpy():
    check_against_cvxpy(0, device="cuda")


def test_curvature_agrees(must_launch):
    must_launch(rows.curvature_variant(3))
    image = steps((2, 3, 35))
    for method in "gauss-seidel", "fft":
        options = {"method": method, "scale": 0.3}
        agree(
            lambda d, o=options: lc.MeanCurvature(image, 0.2, device=d, **o).solve(0, max_iter=4),
            1e-4,
        )
