"""Turns matrices or angles into channels whose Euclidean norm is the energy's, and back."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.solvers.manifold_tv.buffers import Kind

Array = NDArray[np.float64]

MANIFOLDS = ("SO", "SE", "SPD", "Stiefel", "angle")
SHAPES = {
    "SO": "(n, n)",
    "SE": "(n + 1, n + 1) or (n, n + 1)",
    "SPD": "(n, n)",
    "Stiefel": "(n, k) with k at most n",
}


def symmetric_basis(n: int) -> Array:
    """Return an orthonormal basis (channel, n, n): the diagonal, and then the entries above it."""
    rows, columns = (np.concatenate([np.arange(n), above]) for above in np.triu_indices(n, 1))
    basis, channels = np.zeros((len(rows), n, n)), np.arange(len(rows))
    sizes = np.where(rows == columns, 1, math.sqrt(0.5))
    basis[channels, rows, columns] = basis[channels, columns, rows] = sizes
    return basis


class Embedding:
    """The channels from `first_free` on range over a convex set."""

    def __init__(self, manifold: str, shape: tuple[int, ...], period: float = 2 * math.pi) -> None:
        self._manifold, self._period, self._radians = manifold, period, 2 * math.pi / period
        self.item = () if manifold == "angle" else shape[-2:]
        self.grid = shape[: len(shape) - len(self.item)]
        rows, columns = (*self.item, 0, 0)[:2] if manifold != "angle" else (2, 1)
        fits = {"SE": columns > 1 and rows <= columns <= rows + 1, "Stiefel": columns <= rows}
        if not (1 <= len(self.grid) <= 3 and min(shape) > 0) or not (
            manifold == "angle" or fits.get(manifold, rows == columns)
        ):
            then = f" and then {SHAPES[manifold]}" if manifold in SHAPES else ""
            raise ValueError(
                f"field must have one to three grid axes{then} for manifold={manifold!r}, none of "
                f"them empty, got shape {shape}"
            )
        if manifold == "SE":
            rows = columns = columns - 1
        self.rows, self.columns = rows, columns
        kinds = {"SO": Kind.ROTATIONS, "SE": Kind.ROTATIONS, "SPD": Kind.TENSORS}
        self.kind = kinds.get(manifold, Kind.FRAMES)
        self.first_free = 0 if manifold == "SPD" else rows * columns
        more = {"SPD": rows * (rows + 1) // 2, "SE": rows}
        self.channels = self.first_free + more.get(manifold, 0)

    def _basis(self) -> Array:
        """Return (channel, entry of a matrix). A product with it also transposes, and quickly."""
        if self._manifold == "SPD":
            return symmetric_basis(self.rows).reshape(self.channels, -1)
        entries = np.arange(math.prod(self.item)).reshape(self.item)[: self.rows]
        chosen = np.append(entries[:, : self.columns], entries[:, self.columns :])
        return np.eye(math.prod(self.item))[chosen]

    def check_layout(self, field: NDArray[Any]) -> None:
        n = self.rows
        homogeneous = self._manifold == "SE" and field.shape[-2] > n
        if homogeneous and not field[(0,) * len(self.grid)][:n, n].any():
            below, beside = (np.nan_to_num(part) for part in (field[..., n, :n], field[..., :n, n]))
            if not beside.any() and np.abs(below).max() > 1e-6:
                raise ValueError(
                    "field must have its translations in the last column, and seems to have them "
                    "in the last row: swap its last two axes"
                )

    def pack(self, field: NDArray[Any], out: Array) -> None:
        """`field` is (z, y, x, item), and `out` (channel, z, y, x)."""
        if self._manifold == "angle":
            turned = field.astype(np.float64)
            if self._radians != 1:  # whole turns come off exactly, and would take digits here
                np.fmod(turned, self._period, out=turned)
                turned *= self._radians
            out[0], out[1] = np.cos(turned), np.sin(turned)
            return
        entries = np.ascontiguousarray(field, np.float64).reshape(*field.shape[:3], -1)
        np.matmul(self._basis(), entries.swapaxes(2, 3), out=np.moveaxis(out, 0, 2))

    def unpack(self, planes: Array, unit: float, offset: Array) -> Array:
        if self._manifold == "angle":
            return np.asarray(np.arctan2(planes[1], planes[0]) / self._radians)
        field = np.moveaxis(planes, 0, -1) @ (unit * self._basis())
        field = field.reshape(*planes.shape[1:], *self.item)
        if self._manifold == "SE":
            last = np.append(offset[-self.rows :], 1)
            for row in range(self.item[0]):
                field[..., row, -1] += last[row]
        return np.asarray(field)


def check_period(period: object, manifold: str) -> float:
    if period is None:
        return 2 * math.pi
    if manifold != "angle" or not checks.weight("period", period) > 1e-100:
        raise ValueError(f"period must be above 0, and go with manifold='angle', got {period}")
    return checks.weight("period", period)


def smoothly_filled(planes: Array, trust: Array) -> Array:
    """Fill planes (channel, z, y, x) where `trust` is 0, from means over ever larger blocks."""
    if trust.all() or trust.size == 1:
        return planes
    sums, total = planes * trust, trust
    for axis in -3, -2, -1:
        starts = np.arange(0, trust.shape[axis], 2)
        sums, total = (np.add.reduceat(array, starts, axis) for array in (sums, total))
    coarse = smoothly_filled(sums / np.where(total > 0, total, 1), total)
    for axis in -3, -2, -1:
        places, last = np.arange(trust.shape[axis]), coarse.shape[axis] - 1
        others = (places // 2 + 2 * (places % 2) - 1).clip(0, last)
        coarse = 0.75 * coarse.take(places // 2, axis) + 0.25 * coarse.take(others, axis)
    return np.where(trust > 0, planes, coarse)
