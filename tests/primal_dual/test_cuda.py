import numpy as np
import pytest

import liftcore as lc
from tests.nonconvex.test_nonconvex import build
from tests.primal_dual.test_primal_dual import check_against_cvxpy, solver_of


@pytest.mark.parametrize(
    "name",
    [
        "wide",
        "spectral",
        "tgv margin",
        "tgv wide",
        "tgv volume",
        "blur l1",
        "zoom tgv",
        "poisson",
        "poisson tgv",
        "radon tgv",
    ],
)
def test_steps_and_certificates_agree(name, must_launch):
    """To 1e-5 after 8 steps in float32, which a GPU fuses in its own way."""
    must_launch("primal_dual/restoration")
    on_cpu, on_gpu = (solver_of(name, device=d).solve(0, max_iter=8) for d in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0"
    np.testing.assert_allclose(on_gpu.solution, on_cpu.solution, atol=1e-5)
    assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=1e-5)
    assert (on_gpu.lower_bound or 0) == pytest.approx(on_cpu.lower_bound or 0, rel=1e-4)


def test_a_solve_in_float64_matches_cvxpy():
    check_against_cvxpy("far from 0", device="cuda")


def test_memory_is_freed(emulation):
    before = emulation.bytes("allocated")
    with solver_of("tv", device="cuda"), build(lc.HalfQuadratic, 0, device="cuda"):
        assert emulation.bytes("allocated") > before
    assert emulation.bytes("allocated") == before
