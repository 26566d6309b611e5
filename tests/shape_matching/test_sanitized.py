import numpy as np

import liftcore as lc
from bench.animals import ball
from liftcore.meshes.decimation import decimated
from liftcore.meshes.likeness import Blocks, most_alike
from liftcore.meshes.projection import Projector
from liftcore.meshes.similarity import Features
from liftcore.meshes.surface import Surface


def test_projection():
    points, faces = ball(60)
    for count in range(1, 70):
        found = Projector(points, faces[:count])(points, np.zeros(60, np.intp))[1]
        np.testing.assert_allclose(found.sum(1), 1)


def test_likeness():
    for count in range(1, 12):
        features = Features(np.eye(count), np.zeros((count, 1)), np.zeros((count, 1)))
        blocks = Blocks.of([np.arange(count)])
        for found in most_alike([features] * 2, [blocks] * 2, np.zeros((count, count))):
            np.testing.assert_array_equal(found.places, np.arange(count))


def test_meshes():
    assert len(decimated(Surface(*ball(60)), 30)[0].faces) == 30
    assert lc.ShapeMatching(ball(7), ball(8, 1), descriptors=0).solve().status == "converged"
