"""The buffers of a field on a manifold: see csrc/manifold_tv/manifold_math.hpp."""

from __future__ import annotations

import ctypes
import enum
from collections.abc import Callable
from ctypes import c_double, c_int, c_void_p
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.rows import Pass, RowGrid, RowKernels, Rows, axes_of, plane_size
from liftcore.runtime.buffers import fields

STEP = Pass(0, ("manifold_primal", "manifold_dual"))
START = Pass(1, ("manifold_start",))
SETTLE = Pass(2, ("manifold_settle",))
CERTIFY = Pass(3, ("manifold_certify",))

MOST_STEPS = 256


class Kind(enum.IntEnum):
    ROTATIONS = 0
    FRAMES = 1
    TENSORS = 2


class Manifold(ctypes.Structure):
    _fields_ = (
        ("grid", RowGrid),
        *fields(c_int, "kind rows columns channels second_order terms"),
        *fields(c_double, "stiffness radius"),
        *fields(c_void_p, "metric data shares start answer state steps"),
    )


class ManifoldSums(NamedTuple):
    fit: float
    term: float
    slack: float  # the term, less the flows' product with the differences
    bound: float
    size: float  # of the numbers that the bound was added up from
    overshoot: float  # the most by which a flow is beyond its weight, as a share of that


@dataclass(frozen=True, eq=False)
class ManifoldProblem:
    """In working units. Arrays broadcast to (z, y, x)."""

    kind: Kind
    rows: int
    columns: int
    channels: int
    second_order: bool
    inside: NDArray[np.bool_]
    inverse_spacing: list[float]
    confidence: NDArray[np.float64]
    weight: NDArray[np.float64]
    radius: float
    metric: NDArray[np.float64] | None


def term_count(shape: tuple[int, ...], second_order: bool) -> int:
    axes = axes_of(shape)
    return axes * (axes + 1) // 2 if second_order else axes


def state_bytes(shape: tuple[int, ...], channels: int, second_order: bool) -> int:
    """In float32."""
    return 4 * channels * (2 + term_count(shape, second_order)) * plane_size(shape)


def other_bytes(shape: tuple[int, ...], channels: int) -> int:
    return (24 * channels + 20) * plane_size(shape)


class ManifoldBuffers:
    """`load` writes the data's planes (channel, z, y, x)."""

    def __init__(
        self, kernels: RowKernels, problem: ManifoldProblem, load: Callable[[NDArray[Any]], None]
    ) -> None:
        self._kernels, self._channels = kernels, problem.channels
        terms = term_count(problem.inside.shape, problem.second_order)
        scratch = max(terms, 3) * problem.channels + (3 * problem.rows + 1) * problem.columns
        self._rows = rows = Rows(
            kernels, problem.inside.shape, axes_of(problem.inside.shape), scratch
        )
        rows.connect(problem.inside, problem.inverse_spacing)
        self._data, self._latest, self._best = (rows.zeros(self._channels, "f8") for _ in range(3))
        with rows.opened(self._data) as planes:
            load(planes)
        self._shares = rows.filled([problem.confidence * problem.inside, problem.weight], "f8")
        self._steps = kernels.arena.zeros((MOST_STEPS, 6), "f8")
        self._struct = struct = Manifold(
            *(rows.grid, problem.kind, problem.rows, problem.columns, problem.channels),
            *(problem.second_order, terms, 1.0, problem.radius),
            data=self._data.pointer,
            shares=self._shares.pointer,
            steps=self._steps.pointer,
        )
        if problem.metric is not None:
            both = np.stack([problem.metric, np.linalg.inv(problem.metric)])
            self._metric = kernels.arena.upload(both)
            struct.metric = self._metric.pointer
            struct.stiffness = np.linalg.eigvalsh(problem.metric)[-1]
        self._state = rows.zeros(self._channels * (2 + terms), "f4")
        struct.state = self._state.pointer

    @property
    def real_bytes(self) -> int:
        return int(self._struct.grid.real_bytes)

    def widen(self) -> None:
        wide = self._rows.filled(self._rows.peek(self._state), "f8")
        self._state, self._struct.state, self._struct.grid.real_bytes = wide, wide.pointer, 8

    def data(self) -> NDArray[np.float64]:
        return self._rows.peek(self._data)

    def slots(self) -> NDArray[Any]:
        """Return the state (slot, channel, z, y, x), which the next step may change."""
        planes = self._rows.peek(self._state)
        return planes.reshape(self._channels, -1, *planes.shape[1:]).swapaxes(0, 1)

    def start(self, planes: NDArray[np.float64] | None) -> ManifoldSums:
        """Start from the nearest field on the manifold: by default, nearest to the data."""
        self._struct.start = (self._data if planes is None else self._latest).pointer
        if planes is not None:
            with self._rows.opened(self._latest) as view:
                view[...] = planes
        return self._certify(START)

    def step(self, steps: NDArray[np.float64]) -> ManifoldSums:
        with self._steps.opened() as table:
            table[: len(steps)] = steps
        self._kernels.run(self._struct, STEP, len(steps))
        return self._certify(SETTLE)

    def _certify(self, first: Pass) -> ManifoldSums:
        self._struct.answer = self._latest.pointer
        self._kernels.run(self._struct, first)
        self._kernels.run(self._struct, CERTIFY)
        sums = self._rows.sums()
        return ManifoldSums._make([*sums[:5], sums[-1]])

    def keep(self) -> None:
        """Make the field of the last sums the answer."""
        self._best, self._latest = self._latest, self._best

    def answer(self) -> NDArray[np.float64]:
        return self._rows.peek(self._best)
