import pytest

from tests.labelling import marginal_checks as checks
from tests.lifting.nonconvex_oracles import KINDS


@pytest.mark.parametrize("name", checks.SOLVERS)
def test_they_favour_the_answer_and_leave_the_solve_alone(name, simd):
    checks.check_they_favour_the_answer(name, "cpu")


def test_sublabels_give_the_shares_of_their_intervals():
    checks.check_the_shares_of_intervals("cpu")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_min_marginals_of_chains_are_exact(seed, kind, tiles):
    checks.check_chains_are_exact(seed, kind, "cpu")


@pytest.mark.parametrize("joint", [False, True])
def test_min_marginals_of_vector_chains_are_exact(joint):
    checks.check_vector_chains_are_exact(joint, "cpu")


def test_messages_along_every_axis_count(tiles):
    checks.check_every_axis_counts("cpu")
