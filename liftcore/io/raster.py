"""An image or a volume, with all that its file says about it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import warn_caller
from liftcore.io import colours

SPACE, SEPARATE = "ZYX", "TC"
AXES = "TCZYXSQ"

# In pixels. Headers hold float32, and a NIfTI quaternion rounds more still.
SAME_PLACE = 0.05

# The entries of a header that say what the values mean, and not where they lie.
ABOUT_VALUES = {"scaling", "stored_type", "chromaticities", "premultiplied", "exr"}


def plain_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array as the tasks take them."""
    colour = grid_inputs.channel_axis(shape, "auto") is not None
    count = len(shape) - colour
    return (SPACE + "Q" * count)[max(3 - count, 0) :][:count] + "S" * colour


@dataclass(frozen=True, eq=False)
class Raster:
    """An image or a volume, with what its file says about it.

    It can be given to a task like an array, in which the missing values are then NaN. One with time
    points or channels needs `apply`.

    Attributes
    ----------
    values
        The array, as it is stored.
    axes
        A letter for each axis: X, Y and Z for space, T for time, C for separate channels, a last S
        for the colours of a pixel, and Q for an unknown axis. By default, those of a bare array.
    spacing, unit
        The size of a pixel along each axis of space, in their order, and its unit, such as "um".
    missing
        The value that marks a pixel without data.
    affine
        The 4 by 4 matrix from a pixel's indices in space to the world position of its centre.
    alpha
        The opacity, with the shape of `values` but for the colours.
    header
        What only the file's own format can hold. It is private.

    Examples
    --------
    >>> stack = lc.io.Raster(np.zeros((2, 8, 8), "uint8"), "ZYX", spacing=(2, 1, 1), unit="um")
    >>> lc.io.write("stack.tif", stack)
    >>> lc.io.read("stack.tif").spacing
    (2.0, 1.0, 1.0)
    """

    values: NDArray[Any] = field(repr=False)
    axes: str = ""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    missing: float | None = None
    affine: NDArray[np.float64] | None = field(default=None, repr=False)
    alpha: NDArray[Any] | None = field(default=None, repr=False)
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        values = checks.holed_array("values", self.values, may_be_complex=True)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "axes", axes := self.axes or plain_axes(values.shape))
        named = axes.replace("Q", "")
        known = set(axes) <= set(AXES) and len(set(named)) == len(named) and "S" not in axes[:-1]
        if len(axes) != values.ndim or not known or not values.size or not self.space:
            raise ValueError(
                f"axes must have one of the letters {AXES} for each axis, S last and one for "
                f"space, and none may be empty, got {axes!r} for shape {values.shape}"
            )
        if self.spacing is not None:
            sizes = checks.weights("spacing", self.spacing)
            if sizes.shape != (len(self.space),) or not sizes.all():
                raise ValueError(
                    f"spacing must have a size above 0 for each of {len(self.space)} axes of "
                    f"space, got {self.spacing}"
                )
            object.__setattr__(self, "spacing", tuple(map(float, sizes)))
        if self.affine is not None:
            object.__setattr__(self, "affine", matrix := checks.finite_array("affine", self.affine))
            if matrix.shape != (4, 4):
                raise ValueError(f"affine must be 4 by 4, got shape {matrix.shape}")
        if self.alpha is not None and np.shape(self.alpha) != self.grid:
            raise ValueError(f"alpha must have shape {self.grid}, got {np.shape(self.alpha)}")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `values`."""
        return self.values.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of `values`."""
        return self.values.dtype

    @property
    def has_colour(self) -> bool:
        """Whether the last axis holds the colours of a pixel."""
        return self.axes.endswith("S")

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape without the colours."""
        return self.shape[: len(self.shape) - self.has_colour]

    @property
    def space(self) -> tuple[int, ...]:
        """The shape of the axes of space."""
        return tuple(n for n, axis in zip(self.shape, self.axes, strict=False) if axis in SPACE)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        values = self.values
        if self.missing is not None and (holes := self._holes()).any():
            values = values.astype(np.result_type(values.dtype, np.float32))
            values[holes] = np.nan
        return np.array(values, dtype) if copy else np.asarray(values, dtype)

    def _holes(self) -> NDArray[np.bool_]:
        """A mark such as 0 may well be one of a pixel's colours, so all of them must have it."""
        assert self.missing is not None
        with np.errstate(over="ignore"):
            value = self.dtype.type(self.missing) if self.dtype.kind == "f" else self.missing
        holes = np.asarray(np.isnan(self.values) if np.isnan(value) else self.values == value)
        if self.has_colour and 0 <= self.missing < 2**16:
            holes = np.broadcast_to(holes.all(-1, keepdims=True), self.shape)
        return holes

    def _why_not_one_image(self) -> str | None:
        """The tasks ask this, so that they never take time or channels for space."""
        if not self._separate():
            return None
        return (
            f"has the axes {self.axes}: use its `apply` to solve each time point and channel alone"
        )

    def _warn_of_other_grids(self, own_name: str, arguments: Mapping[str, Any]) -> None:
        """A task matches its arrays by index, which is wrong if their files lie differently."""
        for name, other in arguments.items():
            if self.affine is None or not isinstance(other, Raster) or other.affine is None:
                continue
            if other.space == self.space and not self._shares_grid(other, in_any_plane=True):
                warn_caller(
                    f"{name} has another orientation or position than {own_name}, but their pixels "
                    "are matched by index: resample it, or pass its .values",
                    UserWarning,
                )

    def _to_indices_of(self, other: Raster) -> NDArray[np.float64] | None:
        """Return the matrix from its indices to those of `other`, if both lie in one space."""
        if self.affine is None or other.affine is None or np.linalg.matrix_rank(other.affine) < 4:
            return None
        systems = {raster.header.get("system") for raster in (self, other)} - {None}
        if len(systems) > 1 or ("geo" in self.header) != ("geo" in other.header):
            return None
        return np.linalg.solve(other.affine, self.affine).astype(np.float64)

    def _shares_grid(self, other: Raster, in_any_plane: bool) -> bool:
        """With `in_any_plane`, a picture may be a parallel slice, as the frames of a stack are."""
        if other.space != self.space or (to_other := self._to_indices_of(other)) is None:
            return False
        count = len(self.space)
        extent = np.r_[np.array(self.space) - 1, [0] * (3 - count), 1]
        errors = np.abs(to_other - np.eye(4))[: count if in_any_plane else 3]
        return bool(np.max(errors @ extent) <= SAME_PLACE)

    def _separate(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes) if axis in SEPARATE]

    def _parts(self) -> Iterator[NDArray[Any]]:
        separate = self._separate()
        values = np.moveaxis(np.asarray(self), separate, range(len(separate)))
        return (values[index] for index in np.ndindex(*values.shape[: len(separate)]))

    def _part_count(self) -> int:
        return int(np.prod([self.shape[k] for k in self._separate()]))

    def apply(self, task: Callable[..., Any], *arguments: Any, **options: Any) -> Raster:
        """Call ``task(image, *arguments, **options)`` on each time point and channel.

        The task returns a Result or an array. The answers come back as one Raster, as from `like`.
        """
        self._warn_of_other_grids("the image", options)
        found = (task(part, *arguments, **options) for part in self._parts())
        answers = np.stack([getattr(each, "solution", each) for each in found])
        separate = self._separate()
        answers = answers.reshape(*(self.shape[k] for k in separate), *answers.shape[1:])
        return self.like(np.moveaxis(answers, range(len(separate)), separate))

    def like(self, values: ArrayLike) -> Raster:
        """Return other values in the same place. They may be finer, and lack or add the colours."""
        array = checks.holed_array("values", getattr(values, "solution", values), True)
        names = self.axes.rstrip("S")
        factors = np.divide(array.shape[: len(names)], self.grid[: array.ndim])
        finer = [k for k, axis in enumerate(names) if axis in SPACE]
        if (
            array.ndim - len(names) not in (0, 1)
            or np.any(factors % 1)
            or np.any(np.delete(factors, finer) != 1)
        ):
            raise ValueError(
                f"values must have shape {self.grid}, or whole multiples of it in space, got "
                f"{array.shape}"
            )
        changes: dict[str, Any] = {"values": array, "axes": names + "S" * (array.ndim > len(names))}
        if np.any(factors != 1):
            changes |= self._refined(factors, factors[finer])
        return dataclasses.replace(self, **changes)

    def _refined(self, factors: NDArray[Any], in_space: NDArray[Any]) -> dict[str, Any]:
        to_old, alpha = np.eye(4), self.alpha
        for axis, factor in enumerate(in_space):
            to_old[axis, [axis, 3]] = 1 / factor, (1 / factor - 1) / 2
        for axis, factor in enumerate(factors):
            alpha = None if alpha is None else alpha.repeat(int(factor), axis)
        return {
            "spacing": self.spacing and tuple(self.spacing / in_space),
            "affine": None if self.affine is None else self.affine @ to_old,
            "alpha": alpha,
            # From the new pixels' indices to those that the header is about.
            "header": {
                **self.header,
                "to_stored": self.header.get("to_stored", np.eye(4)) @ to_old,
            },
        }

    def _arranged(self, order: str) -> Raster:
        """Sort the axes by this order, in which one "*" stands for space, as it is."""
        ranks = [order.index("*" if axis in SPACE else axis) for axis in self.axes]
        return self._transposed(np.argsort(ranks, kind="stable"))

    def _transposed(self, places: NDArray[np.intp]) -> Raster:
        alpha = None if self.alpha is None else self.alpha.transpose(places[: self.alpha.ndim])
        axes = "".join(self.axes[k] for k in places)
        return dataclasses.replace(
            self, values=self.values.transpose(places), axes=axes, alpha=alpha
        )

    def _with_space(self, count: int) -> Raster:
        """Add or drop a last axis of space of length one: NIfTI may store a slice either way."""
        if self.axes == "XY" and count == 3:
            return dataclasses.replace(
                self, values=self.values[..., None], axes="XYZ", spacing=None
            )
        if self.axes in ("XYZ", "ZYX") and self.shape[2] == 1 and count == 2:
            spacing = self.spacing and self.spacing[:2]
            return dataclasses.replace(
                self,
                values=self.values[..., 0],
                axes=self.axes[:2] if self.axes[0] == "X" else "YX",
                spacing=spacing,
            )
        return self

    def _derived(self, values: ArrayLike, missing: float | None = None) -> Raster:
        """Return a map of another quantity on this grid, such as classes."""
        header = {key: self.header[key] for key in self.header.keys() - ABOUT_VALUES}
        return dataclasses.replace(self.like(values), missing=missing, alpha=None, header=header)

    def _premultiplied(self, wanted: bool) -> Raster:
        """Multiply or divide the colours by alpha, if their file had them the other way."""
        if self.alpha is None or self.header.get("premultiplied", wanted) == wanted:
            return self
        values = colours.with_association(np.asarray(self), self.alpha, wanted)
        header = {**self.header, "premultiplied": wanted}
        return dataclasses.replace(self, values=values, header=header)

    def _for_display(self) -> Raster:
        """Return linear colours in sRGB's primaries, with alpha not multiplied in."""
        straight = self._premultiplied(False)
        header = dict(straight.header)
        if not (primaries := header.pop("chromaticities", None)) or not self.has_colour:
            return straight
        values = colours.in_standard_primaries(np.asarray(straight), primaries)
        return dataclasses.replace(straight, values=values, header=header)


def with_alpha_apart(values: NDArray[Any], axes: str, premultiplied: bool, **facts: Any) -> Raster:
    """For a last axis S of 2 or 4 values. An alpha that is opaque everywhere says nothing."""
    if not axes.endswith("S") or (bands := values.shape[-1]) not in (2, 4):
        return Raster(values, axes, **facts)
    if np.any((alpha := values[..., -1]) != colours.white_of(values.dtype)):
        header = facts.get("header", {}) | {"premultiplied": premultiplied}
        facts |= {"alpha": alpha, "header": header}
    shown, axes = (values[..., :3], axes) if bands == 4 else (values[..., 0], axes[:-1])
    return Raster(shown, axes, **facts)
