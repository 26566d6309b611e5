import pytest

from liftcore.solvers.sublabel import stages
from tests.sublabel import oracles as sublabel_oracles
from tests.sublabel.test_cells import check_against_max_flow
from tests.sublabel.test_strips import check_against_the_whole_array


@pytest.mark.parametrize("pieces", [False, True])
def test_sublabel_encloses_the_cone_programme(pieces):
    case = sublabel_oracles.sublabel_case(4, (5, 11), 4 if pieces else 13, pieces, isotropic=True)
    result = case.solver(device="cuda").solve(1e-4)
    assert result.lower_bound <= sublabel_oracles.relaxation_optimum(case) <= result.relaxed_energy
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_cost_in_strips(seed, monkeypatch):
    check_against_the_whole_array(seed, seed == 2, monkeypatch, device="cuda")


@pytest.mark.parametrize("seed", [0, 8, 15])
def test_cells(seed, monkeypatch):
    monkeypatch.setattr(stages, "RELAXED_BELOW_CELLS", 0)
    check_against_max_flow(seed, monkeypatch, device="cuda")
