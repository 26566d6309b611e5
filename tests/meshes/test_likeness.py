"""The search for the most alike vertices, against the whole matrix in float64."""

import numpy as np
import pytest

from liftcore.meshes.likeness import Blocks, most_alike
from liftcore.meshes.similarity import Features, dissimilarity


def random_features(rng, vertices, values, frame):
    return Features(*(rng.normal(size=(vertices, count)) for count in (values, frame, frame)))


def assert_least(found, first, costs):
    entries = slice(first, first + len(costs))
    np.testing.assert_array_equal(found.places[entries], costs.argmin(1))
    np.testing.assert_allclose(found.costs[entries], costs.min(1), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("values", "frame"), [(1, 2), (4, 3), (7, 6)])
def test_blocks_of_any_size(values, frame, simd):
    rng = np.random.default_rng(values)
    sides = [random_features(rng, 50, values, frame) for _ in range(2)]
    sizes = (1, 16, 37, 2, 9), (5, 1, 50, 2, 18)
    lists = [[rng.permutation(50)[:size] for size in side] for side in sizes]
    blocks = list(map(Blocks.of, lists))
    forward, backward = most_alike(sides, blocks, threads=2)
    whole = dissimilarity(*sides)
    for number, (own, other) in enumerate(zip(*lists, strict=True)):
        assert_least(forward, blocks[0].first[number], whole[np.ix_(own, other)])
        assert_least(backward, blocks[1].first[number], whole[np.ix_(own, other)].T)


def test_a_further_cost_counts_and_the_first_of_equals_wins(simd):
    rng = np.random.default_rng(0)
    sides = [random_features(rng, count, 3, 4) for count in (19, 7)]
    extra = 9 * rng.random((19, 7))
    blocks = [Blocks.of([np.tile(np.arange(count), 2)]) for count in extra.shape]
    forward, backward = most_alike(sides, blocks, np.tile(extra, (2, 2)))
    costs = np.tile(dissimilarity(*sides) + extra, (2, 2))
    assert_least(forward, 0, costs)
    assert_least(backward, 0, costs.T)
