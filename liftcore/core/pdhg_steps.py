"""The step sizes of the primal-dual hybrid gradient method (PDHG), which it finds by itself.

All is in working units. A row of steps is a PdhgStep: see csrc/common/pdhg_step.hpp.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arrays import gpu_of, numbers

Array = NDArray[Any]

# These were measured on denoising, inpainting, deblurring, zooming and tomography.
FIRST_RATIO, BIAS, RELAXATION = 0.03, 0.5, 1.8
EPOCH_GROWTH, MOST_SLOPES = 1.3, 2


class AcceleratedSteps:
    """For a strongly convex fit: Chambolle and Pock's shrinking primal step."""

    def __init__(self, norm: float, convexity: float, softness: float = 0) -> None:
        """`norm` is the differences' squared norm, and `softness` a Huber term's epsilon."""
        self._norm, self._convexity, self._size = norm, convexity / 2, 1 / convexity
        # Under a Huber term the dual is strongly convex too, and one step size is then the best.
        self._least = math.sqrt(softness / convexity / norm)

    def next(self, count: int) -> NDArray[np.float64]:
        steps = np.zeros((count, 6))
        for step in steps:
            size = self._size
            self._size = min(
                max(size / math.sqrt(1 + 2 * self._convexity * size), self._least), size
            )
            step[:] = size, 0, 1 / (self._norm * self._size), 0, self._size / size, 1
        return steps

    def observe(self, iterations: int, slots: Array) -> None:
        """Nothing depends on the iterates."""


class BalancedSteps:
    """Over-relaxed steps, whose ratios follow how far each kind of variable has moved."""

    def __init__(self, edges: float, duals: int, pull: float, slopes: bool = False) -> None:
        """`edges` is half the differences' squared norm or more, and `pull` the fit's on a row."""
        self._edges = edges
        self._parts = {"image": slice(1), "dual": slice(2, 2 + duals)}
        # The image's scale against that of the gradient's dual p; the slopes' against the image's;
        # and that of the stress against p's. Under a stiff term, p is no longer
        # than the pull.
        self._ratio = FIRST_RATIO / min(max(pull, 1e-12), 1)
        self._slopes, self._stress = 0.5 * slopes, 1.0
        if slopes:
            self._parts |= {
                "slope": slice(2 + duals, 2 + 2 * duals),
                "stress": slice(2 + 3 * duals, None),
            }
        self._origins: dict[str, Array] = {}
        self._marks: dict[str, Array] = {}
        self._epoch_end = 0

    def next(self, count: int) -> NDArray[np.float64]:
        """These are Pock and Chambolle's diagonal steps, for variables in those scales."""
        ratio, slopes, stress = self._ratio, self._slopes, self._stress
        steps = np.zeros((count, 6))
        steps[:] = (
            ratio / self._edges,
            ratio * slopes / (1 + stress * self._edges),
            1 / (ratio * (2 + slopes)),
            stress / (2 * ratio * slopes) if slopes else 0,
            1,
            RELAXATION,
        )
        steps[-1, -1] = 1  # leaves the iterates within their limits
        return steps

    def observe(self, iterations: int, slots: Array) -> None:
        if iterations < self._epoch_end:
            return
        stride = max(slots[0].size // 2**15, 1) | 1
        marks = {name: _sample(slots[part], stride) for name, part in self._parts.items()}
        self._origins = self._origins or marks
        # The last epoch alone misleads: short steps move little, which asks for shorter ones.
        courses = [(marks[name], last, self._origins[name]) for name, last in self._marks.items()]
        moved = dict(zip(self._marks, ways_moved(courses), strict=True))
        self._marks, self._epoch_end = marks, round(EPOCH_GROWTH * iterations)
        if not moved or not min(moved.values()) > 0:
            return
        if self._slopes:
            # A stiff fit pins the image. The slopes share its scale, and must not freeze with it.
            moved["image"] = max(moved["image"], moved["slope"] / MOST_SLOPES)
        self._ratio = towards(self._ratio, BIAS * moved["image"] / moved["dual"], 1e-9, 1e12)
        if self._slopes:
            wanted = moved["slope"] / moved["image"]
            self._slopes = towards(self._slopes, wanted, 0.05, MOST_SLOPES)
            self._stress = towards(self._stress, moved["stress"] / moved["dual"], 0.3, 10)


def _sample(values: Array, stride: int) -> Array:
    """Return ``values.flat[::stride]``, which is far slower for a view with gaps."""
    if gpu_of(values):
        return values.reshape(-1)[::stride].copy()
    return np.asarray(values[np.unravel_index(np.arange(0, values.size, stride), values.shape)])


def ways_moved(courses: Sequence[tuple[Array, Array, Array]]) -> list[float]:
    """For each (now, last, first), return the geometric mean of the two distances from now."""
    squares = numbers(
        [
            np.sum(np.square(np.abs(now - then), dtype=np.float64))
            for now, *earlier in courses
            for then in earlier
        ]
    )
    return [(a**0.5 * b**0.5) ** 0.5 for a, b in zip(squares[::2], squares[1::2], strict=True)]


def towards(value: float, wanted: float, least: float, most: float) -> float:
    return min(max(value * math.sqrt(min(max(wanted / value, 1e-2), 1e2)), least), most)
