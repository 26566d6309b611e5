import pytest

from tests.labelling.drawn_problems import draw


@pytest.mark.parametrize("seed", range(30))
def test_drawn_problems(seed, world):
    draw(seed, on_ranks=True, small=True).check_on_ranks(world, seed)
