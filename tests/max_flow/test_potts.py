import pytest

from tests.max_flow import potts_oracles


@pytest.mark.parametrize("seed", range(16))
def test_the_bound_holds_against_enumeration(seed, simd):
    potts_oracles.check_against_enumeration(seed, "cpu")


@pytest.mark.parametrize("seed", range(9))
def test_it_matches_the_cone_programme(seed, simd):
    potts_oracles.check_relaxation(seed, "cpu")
