import pytest

from tests.vector_lifting import oracles


@pytest.mark.parametrize(("seed", "term"), list(enumerate(oracles.TRUNCATED * 2)))
def test_bound_and_energy_hold_against_enumeration(seed, term):
    oracles.check_truncated(seed, term, seed < 3, "cuda")
