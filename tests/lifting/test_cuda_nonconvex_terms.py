"""Potts, truncated and tabulated terms on the GPU."""

import pytest

from tests.labelling.oracles import SMALL
from tests.lifting import nonconvex_oracles as oracles
from tests.lifting.nonconvex_oracles import KINDS, nonconvex_case


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_bound_and_energy_hold_against_enumeration(seed, kind):
    oracles.check_against_enumeration(seed, kind, "cuda")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_it_agrees_with_the_cpu(seed, kind):
    case = nonconvex_case(seed, *SMALL[seed], kind)
    on_cpu, on_gpu = (case.solver(device=device).solve() for device in ("cpu", "cuda"))
    assert on_gpu.energy == pytest.approx(case.energy(on_gpu.solution), abs=1e-9)
    assert on_gpu.lower_bound <= oracles.relaxation_optimum(case) + 1e-7
    assert on_gpu.status == "converged" and on_gpu.gap < 1.5 * on_cpu.gap + 2e-3


def test_a_wide_parabola_on_many_labels():
    oracles.check_wide_parabolas(400, "cuda")
