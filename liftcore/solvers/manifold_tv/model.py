"""The energy of ManifoldTV: its checks, and its working units.

In those, the usual weight and the finest spacing are 1, tensors are about 1 in size, and
translations lie around 0.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs, rounding
from liftcore.core.row_layout import RowLayout
from liftcore.solvers.manifold_tv.buffers import Kind, ManifoldProblem
from liftcore.solvers.manifold_tv.embedding import Array, Embedding

# float32 steps serve up to this, and down to its inverse.
WIDEST_RANGE = 1e12
LARGEST_VALUE = 1e30


class ManifoldModel:
    """The user's channels are `unit * channels + offset`. The energy's unit is `energy_unit`."""

    def __init__(
        self, field: NDArray[Any], embedding: Embedding, layout: RowLayout, second_order: bool
    ) -> None:
        self._field, self._embedding, self._layout = field, embedding, layout
        self._second_order = second_order

    def weigh(
        self, weight: object, confidence: object, mask: object, metric: Array | None
    ) -> ManifoldProblem:
        embedding, layout = self._embedding, self._layout
        weights = layout.plane("weight", weight) / layout.finest ** (1 + self._second_order)
        trust = layout.plane("confidence", 1 if confidence is None else confidence)
        given = grid_inputs.grid_mask(mask, layout.grid)
        self._inside = np.ones((1, 1, 1), bool) if given is None else given.reshape(layout.shape)
        self._pixels = self._field.reshape(*layout.shape, *embedding.item)
        self.known = self._known_pixels(self._inside & (trust > 0))
        embedding.check_layout(self._field)
        trust = trust * self.known
        self.radius = self._choose_units()
        gain = 1.0 if metric is None else float(np.linalg.eigvalsh(metric)[0])
        trust, weights = trust * (gain * self.unit**2), weights * self.unit
        self.energy_unit = _usual(weights) or _usual(trust) or 1.0
        self.energy_unit = max(self.energy_unit, _usual(trust) / WIDEST_RANGE)
        with np.errstate(over="ignore"):
            trust, weights = trust / self.energy_unit, weights / self.energy_unit
        if not (max(trust.max(), weights.max()) < LARGEST_VALUE and self.energy_unit < math.inf):
            raise ValueError("confidence and weight must each lie within 1e18 of their median")
        free = embedding.first_free < embedding.channels
        self.complete = bool(np.all(self.known | ~self._inside))
        # Only first differences keep a pixel without data among its neighbours' values.
        self.bounded = self.complete or not (free and self._second_order)
        return ManifoldProblem(
            *(embedding.kind, embedding.rows, embedding.columns, embedding.channels),
            self._second_order,
            np.broadcast_to(self._inside, layout.shape),
            layout.inverse_spacing,
            trust,
            weights,
            1e100 if self._second_order else self.radius,
            None if metric is None else metric / gain,
        )

    def _known_pixels(self, trusted: NDArray[np.bool_]) -> NDArray[np.bool_]:
        pixels, item_axes = self._pixels, tuple(range(3, self._pixels.ndim))
        if not max(float(pixels.max()), -float(pixels.min())) < LARGEST_VALUE:
            wild = np.abs(pixels) >= np.float64(LARGEST_VALUE)
            wild &= trusted.reshape(trusted.shape + (1,) * len(item_axes))
            rule = f"NaN or below {LARGEST_VALUE:g} in size"
            checks.refuse("field", self._field, wild.reshape(self._field.shape), rule)
            trusted = trusted & ~np.isnan(pixels).any(item_axes)
        if self._inside.any() and not trusted.any():
            raise ValueError("field must have a value that is not NaN, with a confidence above 0")
        return trusted

    def _choose_units(self) -> float:
        """Return the length, in them, that no tensor or translation of the data exceeds."""
        embedding, self.unit = self._embedding, 1.0
        self.offset = np.zeros(embedding.channels)
        if embedding.first_free == embedding.channels or not self.known.any():
            return 0.0
        known = ... if self.known.all() else self.known
        if embedding.kind is Kind.TENSORS:
            free = self._pixels[known].reshape(-1, embedding.rows**2).astype(np.float64)
        else:
            n = embedding.rows
            free = self._pixels[..., :n, n][known].reshape(-1, n).astype(np.float64)
            self.offset[-n:] = np.median(free[:: len(free) // 10_000 + 1], 0)
            free -= self.offset[-n:]
        largest = float(max(free.max(), -free.min())) or 1.0
        free /= largest
        lengths = largest * np.sqrt(np.einsum("ij,ij->i", free, free))
        if embedding.kind is Kind.TENSORS:
            self.unit = max(_usual(lengths), largest / WIDEST_RANGE, 1e-100)
        elif largest > WIDEST_RANGE:
            raise ValueError(f"field must have translations within {WIDEST_RANGE:g} of each other")
        return rounding.grown(float(lengths.max()) / self.unit, 5000)

    def load(self, planes: Array) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            self._embedding.pack(self._pixels, planes)
        if not self.known.all():
            planes[:, np.broadcast_to(~self.known, self._layout.shape)] = self.offset[:, None]
        for channel in range(self._embedding.first_free, len(planes)):
            planes[channel] -= self.offset[channel]
            planes[channel] /= self.unit
        del self._field, self._pixels

    def solution_of(self, planes: Array) -> Array:
        """It is NaN outside the mask."""
        field = self._embedding.unpack(planes, self.unit, self.offset)
        if not self._inside.all():
            field[~np.broadcast_to(self._inside, self._layout.shape)] = np.nan
        return field.reshape(*self._layout.grid, *self._embedding.item)


def _usual(values: Array) -> float:
    positive = values[values > 0]
    return float(np.median(positive[:: positive.size // 10_000 + 1])) if positive.size else 0.0
