import pytest

from tests.labelling.drawn_problems import draw


@pytest.mark.parametrize("seed", range(150))
def test_drawn_problems(seed):
    draw(seed, small=True).check_alone()
