"""An operator of each kind, for the solvers' trials: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from liftcore.core.self_test import terraces
from liftcore.operators.base import Operator, Shape
from liftcore.operators.convolution import Convolution
from liftcore.operators.fourier import Fourier
from liftcore.operators.radon import Radon
from liftcore.operators.sampling import Downsampling


def _scanner(shape: Shape) -> Fourier:
    mask = np.random.default_rng(0).random(shape) < 0.5
    mask.flat[0] = True
    return Fourier(mask, real=True, centered=False)


SAMPLE_OPERATORS: dict[type, Callable[[Shape], Operator]] = {
    Convolution: lambda shape: Convolution(np.full((3,) * len(shape), 3.0 ** -len(shape)), shape),
    Downsampling: lambda shape: Downsampling(shape, 2),
    Fourier: _scanner,
    Radon: lambda shape: Radon(shape, np.arange(0, 180, 9)),
}


def measured_terraces(size: int, axes: int, kind: type | None) -> dict[str, Any]:
    """Return a solver's arguments for the data, through such an operator if it has a sample."""
    image = terraces(size, axes)[..., 0]
    if kind not in SAMPLE_OPERATORS:
        return {"data": image, "channel_axis": None}
    image = image[(slice(len(image) % 2, None),) * axes]
    operator = SAMPLE_OPERATORS[kind](image.shape)
    return {"data": operator.forward(image), "operator": operator}
