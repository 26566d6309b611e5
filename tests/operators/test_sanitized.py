import numpy as np

from bench.catalogue import noise
from liftcore import operators
from tests.runtime.sanitizers import on_pictures


@on_pictures
def test_radon(grid):
    angles = [0, 45, 90, 135, 180, 200.5, -44.9, 91]
    for detectors, center in (None, None), (1, 0), (5, 4), (90, 0.3), (90, 89):
        radon = operators.Radon((2, *grid), angles, detectors, center=center)
        for kind in np.float32, np.float64:
            image = noise(radon.shape).astype(kind)
            data = radon.forward(image)
            assert np.isclose(np.vdot(data, data), np.vdot(image, radon.adjoint(data)), rtol=1e-4)
