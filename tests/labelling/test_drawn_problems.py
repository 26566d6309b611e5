import pytest

from tests.labelling.drawn_problems import draw


@pytest.mark.parametrize("seed", range(300))
def test_the_energy_is_that_of_the_solution_under_any_options(seed):
    draw(seed).check_alone()
