"""What all operators share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.runtime.arrays import beside

Array = NDArray[Any]
Shape = tuple[int, ...]

# solve(g, shift) is (K'K + shift)^-1 g, for a g in the range of K'. The shift may be 0.
NormalSolve = Callable[[Array, float], Array]

# Below this share of the largest, an eigenvalue of K'K counts as 0.
NEGLIGIBLE_GAIN = 1e-13


def grid_shape(shape: object, name: str = "shape") -> Shape:
    lengths = shape if isinstance(shape, list | tuple) else [shape]
    if not 1 <= len(lengths) <= 3:
        raise ValueError(f"{name} must have one to three axes, got {shape!r}")
    return tuple(checks.integer(name, length, least=1) for length in lengths)


def damped_inverse(gains: Array, shift: float, like: Array) -> Array:
    """Return 1 / (gains + shift) in the precision of `like`, and 0 where there is no gain."""
    gains = beside(like, gains).astype(np.float64)
    counts = gains > NEGLIGIBLE_GAIN * gains.max()
    return (counts / np.where(counts, gains + shift, 1)).astype(like.real.dtype)


class Spectrum(NamedTuple):
    """Gains that are at least those of K'K, in a basis that has a fast transform."""

    gains: Array
    basis: str  # "cosines", as from dctn; "waves", as from rfftn; or "any", for one gain
    response: Array | None = None  # K itself, if it is diagonal in waves too


class Operator(ABC):
    """A linear map from images of `shape` to data of `data_shape`.

    Both directions take any further axes first, and treat those as separate images. For an
    operator of your own, give a solver a matrix or a SciPy LinearOperator.

    Examples
    --------
    >>> operator = lc.operators.Downsampling((4,), 2)
    >>> operator.shape, operator.data_shape
    ((4,), (2,))
    >>> operator.adjoint([2, 6])
    array([1., 1., 3., 3.])
    """

    shape: Shape
    data_shape: Shape

    _complex_image = _complex_data = False
    _needs_host = False  # even for an image on a GPU
    _measured: Array | None = None  # where the data counts, if not everywhere
    _row_gain: float | None = None  # c, if K K' = c I

    def forward(self, image: ArrayLike) -> Array:
        """Return the data that `image` gives."""
        return self._forward(_checked("image", image, self.shape, self._complex_image))

    def adjoint(self, data: ArrayLike) -> Array:
        """Apply the transpose; for complex numbers, the conjugate transpose."""
        return self._adjoint(_checked("data", data, self.data_shape, self._complex_data))

    @abstractmethod
    def _forward(self, image: Array) -> Array:
        """The result is a new array, in the input's precision and on its device."""

    @abstractmethod
    def _adjoint(self, data: Array) -> Array: ...

    def _normal(self, image: Array) -> Array:
        return self._adjoint(self._forward(image))

    def _normal_solve(self) -> NormalSolve | None:
        """Return a direct solver, if there is a quick one."""
        gain = self._row_gain
        return None if gain is None else lambda g, shift: g / (gain + shift)

    def _spectrum(self) -> Spectrum | None:
        """Return a preconditioner, or None if only the norm serves, and is not known."""
        return None

    def _first_guess(self, data: Array) -> Array | None:
        """Return a better start than the multiple of the adjoint that fits best."""
        return None

    @property
    def _axes(self) -> Shape:
        return tuple(range(-len(self.shape), 0))


def _checked(name: str, value: object, shape: Shape, may_be_complex: bool) -> Array:
    array = checks.number_array(name, value) if may_be_complex else checks.real_array(name, value)
    if array.shape[max(array.ndim - len(shape), 0) :] != shape:
        raise ValueError(f"{name} must end in the axes {shape}, got shape {array.shape}")
    return array.astype(
        np.result_type(array.dtype, np.float32 if array.dtype.kind in "fc" else float)
    )


def largest_gain(apply: Callable[[Array], Array], start: Array, iterations: int) -> float:
    """Return a little more than the largest eigenvalue: power iteration comes from below."""
    image, gain = start, 0.0
    for _ in range(iterations):
        image = apply(image / np.linalg.norm(image))
        if not (gain := float(np.linalg.norm(image))):
            return 1.0
    return 1.1 * gain
