"""A fit to data through an operator: its energy, its proximal step and its conjugate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from liftcore.operators.base import Array
from liftcore.runtime.arrays import numbers
from liftcore.runtime.device import Device


def _in_precision(array: Array, real: np.dtype[np.floating]) -> Array:
    return array.astype(np.result_type(real, np.complex64) if np.iscomplexobj(array) else real)


class DataFit(NamedTuple):
    """confidence * cost(m), for a measured value m that lies within `margin` of the data f.

    The cost is |m - f|^2 / 2 for "l2", |m - f| for "l1", and m - f + f log(f / m) for "poisson".
    For "joint-l1" it is the length of m - f over the channels that count, which share a confidence.
    """

    kind: str
    data: Array
    confidence: Array
    margin: Array | None

    @property
    def counts(self) -> Array:
        """True where the data takes part."""
        return (self.confidence > 0) | (self.margin is not None and self.margin < np.inf)

    def on(self, device: Device) -> DataFit:
        margin = None if self.margin is None else device.resident(self.margin)
        return DataFit(
            self.kind, device.placed(self.data), device.resident(self.confidence), margin
        )

    def in_precision(self, real: np.dtype[np.floating]) -> DataFit:
        data, confidence = _in_precision(self.data, real), self.confidence.astype(real)
        return DataFit(
            self.kind, data, confidence, None if self.margin is None else self.margin.astype(real)
        )

    def _sizes(self, values: Array) -> Array:
        if self.kind != "joint-l1":
            return np.abs(values)
        return np.sqrt((np.abs(values) ** 2 * self.counts).sum(0))[None]

    def energy(self, measured: Array) -> float:
        if self.kind == "poisson":
            # A transform leaves rounding errors of either sign where the exact result is 0.
            floor = 1e-14 * np.abs(measured).max() + 1e-300
            means = np.maximum(measured, floor)
            costs = means - self.data + self.data * np.log(np.maximum(self.data, 1e-300) / means)
            impossible = np.any((measured < -floor) & self.counts)
            return float(np.where(impossible, np.inf, np.sum(self.confidence * costs)))
        costs = self._sizes(measured - self.data)
        if self.kind == "joint-l1":
            return float(np.sum(self.confidence.max(0) * costs))
        return float(np.sum(self.confidence * (costs**2 / 2 if self.kind == "l2" else costs)))

    def broken_share(self, measured: Array) -> float:
        """Return how far the margin is broken, as a share of the data's norm."""
        assert self.margin is not None
        beyond = np.maximum(np.abs(measured - self.data) - self.margin, 0)
        broken, whole = numbers([np.linalg.norm(beyond), np.linalg.norm(self.data)])
        return broken / (whole or 1)

    def nearest(self, measured: Array, step: float | Array) -> Array:
        """Return the proximal point's difference to the data."""
        pull = step * self.confidence
        if self.kind == "poisson":
            half = (measured - pull) * 0.5
            root = np.sqrt(half * half + pull * self.data)
            root += half
            np.copyto(root, measured, where=pull == 0)
            return root - self.data
        apart = measured - self.data
        if self.kind == "l2" and self.margin is None:
            return apart * (1 / (1 + pull))
        distance = self._sizes(apart)
        kept = distance / (1 + pull) if self.kind == "l2" else np.maximum(distance - pull, 0)
        kept = kept if self.margin is None else np.minimum(kept, self.margin)
        return apart * np.divide(kept, distance, out=np.ones_like(kept), where=distance > 0)

    def _slopes(self, lengths: Array) -> Array:
        return lengths / np.maximum(self.confidence, 1e-300 + 1e-200 * np.abs(lengths))

    def overshoot(self, dual: Array) -> float:
        """Return the share by which `dual` is too long for the conjugate to be finite."""
        if self.kind == "l2":
            return 0.0
        excess = (
            self._slopes(dual if self.kind == "poisson" else self._sizes(dual) * self.counts) - 1
        )
        return float(np.max(excess * (self.margin is None or self.margin == np.inf), initial=0))

    def conjugate(self, dual: Array) -> tuple[float, float]:
        """Return its value at a dual without overshoot, and the size of the terms in that."""
        if self.kind == "poisson":
            terms = -self.confidence * self.data * np.log1p(-self._slopes(dual))
            return float(terms.sum()), float(np.abs(terms).sum())
        length, margin = np.abs(dual), np.inf if self.margin is None else self.margin
        if self.kind == "l2":
            distance = np.minimum(np.minimum(self._slopes(length), 1e100), margin)
            gained = (length - self.confidence * distance / 2) * distance
        else:
            gained = np.maximum(length - self.confidence, 0) * np.where(margin < np.inf, margin, 0)
        paired, total = (dual.conj() * self.data).real, float(gained.sum())
        return float(paired.sum()) + total, float(np.abs(paired).sum()) + total

    def largest_measured(self, energy: float) -> Array:
        """Return how large each value that counts can be, in an answer with at most this energy."""
        each = energy / np.maximum(self.confidence, 1e-200 * energy)
        if self.kind == "poisson":
            return 2 * (self.data + each) * self.counts
        reach = np.sqrt(2 * each) if self.kind == "l2" else each
        reach = reach if self.margin is None else np.minimum(reach, self.margin)
        return (np.abs(self.data) + reach) * self.counts
