"""What the restoration solvers are given: data, how far to trust it, and how it was measured."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, devices, grid_inputs
from liftcore.core.memory import MemoryNeed
from liftcore.core.row_layout import RowLayout
from liftcore.core.self_test import Trial
from liftcore.operators.base import Array, Operator, grid_shape
from liftcore.operators.matrices import Matrix, user_matrix
from liftcore.operators.sampling import Identity, Mask
from liftcore.runtime import machine
from liftcore.runtime.device import Device

# What a step through an operator holds, for a real value of the data.
OPERATOR_BYTES = 76

ADVICE = "use a smaller image"


def _channel_axis(data: Array, axis: object, operator: object) -> int | None:
    if isinstance(axis, str):
        checks.choice("channel_axis", axis, ["auto"])
        if isinstance(operator, Operator):
            return -1 if data.ndim == len(operator.data_shape) + 1 else None
        rows = getattr(operator, "shape", [None])[0]
        if operator is not None:
            return -1 if data.ndim > 1 and rows == math.prod(data.shape[:-1]) != data.size else None
    return grid_inputs.channel_axis(data.shape, axis)


class Sizes(NamedTuple):
    """All that the memory of a restoration depends on, besides the solver's options."""

    shape: tuple[int, ...]  # of the image's planes (channel, z, y, x)
    axes: int  # without those of length one
    data_values: int
    operator_bytes: int  # 0 for a fit at each pixel
    uneven_trust: bool  # whether the confidence varies, or values are missing

    @classmethod
    def of(
        cls,
        channels: int,
        data_shape: tuple[int, ...],
        operator: Operator | None,
        uneven_trust: bool,
    ) -> Sizes:
        layout = RowLayout(data_shape if operator is None else operator.shape, None)
        values, planes, operator_bytes = channels * math.prod(data_shape), channels, 0
        if operator is not None:
            planes *= 1 + operator._complex_image
            operator_bytes = OPERATOR_BYTES * values * (1 + operator._complex_data)
        return cls(
            (planes, *layout.shape), len(layout.long_axes), values, operator_bytes, uneven_trust
        )

    @property
    def values(self) -> int:
        return math.prod(self.shape)

    @property
    def data_bytes(self) -> int:
        """Of a Measurement that is loaded."""
        return 16 * self.data_values


class Measurement:
    """Images are held as real planes (channel, z, y, x), without the axes of length one.

    A complex channel is two planes. Data is (channel, *data_shape).
    """

    def __init__(
        self, data: object, operator: Any, shape: object, channel_axis: object, spacing: object
    ) -> None:
        if isinstance(operator, list | tuple):
            operator = checks.number_array("operator", operator)
        given = checks.holed_array("data", checks.true_colours(data), may_be_complex=True)
        self._axis = _channel_axis(given, channel_axis, operator)
        self._view = view = self._channels_first(given)
        asked = None if shape is None else grid_shape(shape)
        if operator is not None and not isinstance(operator, Operator):
            operator = user_matrix(operator, asked, view.shape[1:])
        self.grid = view.shape[1:] if operator is None else operator.shape
        if not (given.size and 1 <= len(self.grid) <= 3):
            raise ValueError(
                "data must have one to three axes besides its channels, none of them empty, got "
                f"shape {given.shape}"
            )
        if operator is not None and operator.data_shape != view.shape[1:]:
            raise ValueError(
                f"data must have the operator's shape {operator.data_shape}, and perhaps channels, "
                f"got {given.shape}"
            )
        if asked not in (None, self.grid):
            raise ValueError(f"shape is {asked}, but the images have shape {self.grid}")
        if operator is None or not operator._complex_data:
            checks.real_array("data", given)
        self.checked_arguments = given, operator, self._axis
        self._measured = None if operator is None else operator._measured
        self.operator: Operator | None = None if isinstance(operator, Mask) else operator
        self.operator_kind = None if self.operator is None else type(self.operator)
        self._complex = self.operator is not None and self.operator._complex_image

        self.layout = layout = RowLayout(self.grid, spacing)
        self.long_axes, self.spacing = layout.long_axes, layout.spacing
        self.shape = (len(view) * (1 + self._complex), *layout.shape)
        self.what = f"restoring shape {self.grid} with {len(view)} channels"

    def name_the_identity(self) -> None:
        """Treat a fit at each pixel as one through an operator."""
        self.operator = self.operator or Identity(self.grid)

    def _channels_first(self, array: Array) -> Array:
        return array[None] if self._axis is None else np.moveaxis(array, self._axis, 0)

    def sizes(self, confidence: object) -> Sizes:
        """Missing values are told from a sample."""
        masked = self._measured is not None and self.operator_kind is None
        given = checks.real_array("confidence", 1 if confidence is None else confidence)
        uneven = masked or given.ndim > 0 or grid_inputs.seems_holed(self._view)
        return Sizes.of(len(self._view), self._view.shape[1:], self.operator, uneven)

    def open_device(self, device: str, threads: int, need: MemoryNeed, trial: Trial) -> Device:
        cells, seconds = math.prod(self.shape), 5e-7 if self.operator is None else 1e-5
        if self.operator is not None and self.operator._needs_host:
            cells = 0  # a GPU would only wait for it
        # A GPU holds what the host would, and temporaries and cuFFT's work areas besides.
        values = cells + self._view.size * (self.operator is not None)
        on_gpu = 3 * need.peak // 2 + min(8 * (10 * self.shape[0] + 32) * values, 2**28)
        demand = devices.Demand(self.what, cells, on_gpu, trial, None, seconds, bool(self.operator))
        machine.require_memory(need.peak, self.what, ADVICE)
        return devices.as_device(devices.fitting_gpu(device, demand, ADVICE), threads)

    def load(self, confidence: object) -> None:
        """Copy the data. What is NaN, left out or not measured becomes 0, with no confidence."""
        is_complex = self.operator is not None and self.operator._complex_data
        self.data = self._view.astype(complex if is_complex else float, order="C")
        self.confidence = self.beside_data("confidence", 1 if confidence is None else confidence)
        checks.weights("confidence", 1 if confidence is None else confidence)
        if self._measured is not None:
            unmeasured = np.nan if self.operator_kind is None else 0
            self.data = np.where(self._measured, self.data, unmeasured)
        if not self.confidence.all():
            # A no-data value must not set the start or the units. A channel needs some value.
            trusted = self.confidence * ~np.isnan(self.data) > 0
            any_trusted = trusted.any(tuple(range(1, trusted.ndim)), keepdims=True)
            self.data[~trusted & any_trusted] = np.nan
        self.known: Array = np.ones((1,) * self.data.ndim, bool)
        if not np.abs(self.data).max() < 1e100:
            known = checks.known_values("data", self._as_given(self.data), self._axis)
            self.known = self._channels_first(known)
            self.data[~self.known] = 0
            self.confidence = self.confidence * self.known
        del self._view, self.checked_arguments
        if isinstance(self.operator, Matrix):
            self._check_matrix()

    def _check_matrix(self) -> None:
        """A wrong transpose would make the bound false."""
        image = np.random.default_rng(0).normal(size=self.shape)
        try:
            data = self.forward(image)
            back = self.adjoint(data)
        except (NotImplementedError, TypeError):  # SciPy raises either
            raise ValueError("operator must have an rmatvec, which applies its transpose") from None
        size, again = float(np.vdot(data, data).real), float(np.vdot(image, back))
        if not abs(size - again) <= 1e-4 * size:
            raise ValueError(
                f"operator must have its transpose as rmatvec, but |Kx|^2 is {size:g} and x.K'Kx "
                f"is {again:g}"
            )

    def _as_given(self, array: Array) -> Array:
        return array[0] if self._axis is None else np.moveaxis(array, 0, self._axis)

    def _beside(
        self, name: str, value: object, shape: tuple[int, ...], may_be_complex: bool = False
    ) -> Array:
        """Return a number, or one for each pixel, or one for each channel too, channels first."""
        array = checks.number_array(name, value, may_be_complex)
        whole = self._as_given(np.broadcast_to(0, (len(self.data), *shape))).shape
        if array.shape not in ((), shape, whole):
            shapes = " or ".join(map(str, dict.fromkeys([shape, whole])))
            raise ValueError(f"{name} must be a number or have shape {shapes}, got {array.shape}")
        array = array.astype(np.result_type(array.dtype, float))
        if array.shape == whole:
            return self._channels_first(array)
        return np.reshape(array, (1, *(array.shape or (1,) * len(shape))))

    def beside_data(self, name: str, value: object) -> Array:
        return self._beside(name, value, self.data.shape[1:])

    def as_planes(self, array: Array) -> Array:
        """Reshape what has channels, or one for all, and then the grid or one value for it."""
        return array.reshape(len(array), *(self.shape[1:] if array[0].size > 1 else (1, 1, 1)))

    def require_real(self, name: str) -> None:
        if self._complex:
            raise ValueError(f"{name} needs a real image, and the operator's is complex")

    def limit(self, name: str, value: object) -> Array:
        self.require_real(name)
        return self.as_planes(self._beside(name, value, self.grid))

    def planes_of(self, image: Array) -> Array:
        """`image` is (channel, *grid)."""
        parts = np.stack([image.real, image.imag], 1) if self._complex else image
        return np.reshape(parts, self.shape)

    def image_of(self, planes: Array) -> Array:
        image = planes[0::2] + 1j * planes[1::2] if self._complex else planes
        return image.reshape(-1, *self.grid)

    def solution_of(self, planes: Array) -> NDArray[Any]:
        """Return a new array, on the device of `planes`."""
        image = self.image_of(planes)
        if self._axis is None:
            return image[0].copy()
        last = self._axis in (-1, self.data.ndim - 1)
        return np.moveaxis(
            image, 0, -1 if last else min(self._axis % self.data.ndim, image.ndim - 1)
        ).copy()

    def forward(self, planes: Array) -> Array:
        image = self.image_of(planes)
        return image if self.operator is None else self.operator._forward(image)

    def adjoint(self, data: Array) -> Array:
        return self.planes_of(data if self.operator is None else self.operator._adjoint(data))

    def normal(self, planes: Array) -> Array:
        assert self.operator is not None
        return self.planes_of(self.operator._normal(self.image_of(planes)))

    def mean_gain(self) -> float:
        """Estimate the mean of the diagonal of K'K."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.shape)
        probe -= probe.mean() * (probe.size > 1)  # patterns of 0 and 1 respond hugely to a constant
        return float(np.sum(np.abs(self.forward(probe)) ** 2)) / probe.size

    def first_guess(self, initial: object) -> Array:
        """Return planes that explain the data roughly, unless `initial` gives them."""
        if initial is not None:
            checks.finite_array("initial", initial, self._complex)
            image = self._beside("initial", initial, self.grid, self._complex)
            return self.planes_of(np.array(np.broadcast_to(image, (len(self.data), *self.grid))))
        data = self.data
        if not self.known.all():
            axes = tuple(range(1, data.ndim))
            data = np.where(self.known, data, np.mean(data, axes, keepdims=True, where=self.known))
        guess = data if self.operator is None else self.operator._first_guess(data)
        if guess is not None:
            return self.planes_of(guess)
        back = self.adjoint(data)
        size = float(np.linalg.norm(self.forward(back)))
        return np.asarray(back * (np.linalg.norm(back) / size) ** 2 if size else back)
