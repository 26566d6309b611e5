import pytest

from tests.max_flow import potts_oracles


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_against_enumeration(seed):
    potts_oracles.check_against_enumeration(seed, "cuda")


@pytest.mark.parametrize("seed", range(2))
def test_it_matches_the_cone_programme(seed):
    potts_oracles.check_relaxation(seed, "cuda")
