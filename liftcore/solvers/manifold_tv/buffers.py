"""The buffers of a field on a manifold: see csrc/manifold_tv/manifold_math.hpp."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.memory import MemoryNeed
from liftcore.core.rows import Rows, axes_of, plane_size
from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.device import Device

Manifold = struct_type("manifold_tv/manifold_math.hpp", "Manifold")
PdhgStep = struct_type("common/pdhg_step.hpp", "PdhgStep")


class Kind(enum.IntEnum):
    ROTATIONS = 0
    FRAMES = 1
    TENSORS = 2


class ManifoldSums(NamedTuple):
    fit: float
    term: float
    slack: float  # the term, less the duals' product with the differences
    bound: float
    size: float  # of the numbers that the bound was added up from
    overshoot: float  # the most by which a dual is beyond its weight, as a share of that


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


def memory_need(
    shape: tuple[int, ...], channels: int, entries: int, second_order: bool, holed: bool
) -> MemoryNeed:
    """`shape` is (z, y, x), and a pixel of the user's field has `entries` numbers."""
    on_device = state_bytes(shape, channels, second_order) + (24 * channels + 20) * plane_size(
        shape
    )
    filling = holed * 20 * channels  # takes a pyramid
    return MemoryNeed(on_device, (8 * entries + filling) * math.prod(shape))


class ManifoldBuffers:
    """`load` writes the data's planes (channel, z, y, x)."""

    def __init__(
        self, device: Device, problem: ManifoldProblem, load: Callable[[NDArray[Any]], None]
    ) -> None:
        self._device, self._channels = device, problem.channels
        terms = term_count(problem.inside.shape, problem.second_order)
        scratch = max(terms, 3) * problem.channels + (3 * problem.rows + 1) * problem.columns
        self._rows = rows = Rows(
            device, problem.inside.shape, axes_of(problem.inside.shape), scratch
        )
        rows.connect(problem.inside, problem.inverse_spacing)
        self._data, self._latest, self._best = (rows.zeros(self._channels, "f8") for _ in range(3))
        with rows.opened(self._data) as planes:
            load(planes)
        self._shares = rows.filled([problem.confidence * problem.inside, problem.weight], "f8")
        self._struct = struct = Manifold(
            grid=rows.grid,
            kind=problem.kind,
            rows=problem.rows,
            columns=problem.columns,
            channels=problem.channels,
            second_order=problem.second_order,
            terms=terms,
            stiffness=1.0,
            radius=problem.radius,
            data=self._data,
            shares=self._shares,
        )
        if problem.metric is not None:
            both = np.stack([problem.metric, np.linalg.inv(problem.metric)])
            struct.metric = device.upload(both)
            struct.stiffness = np.linalg.eigvalsh(problem.metric)[-1]
        self._state = rows.zeros(self._channels * (2 + terms), "f4")
        struct.state = self._state

    @property
    def real_bytes(self) -> int:
        return int(self._struct.grid.real_bytes)

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        macros = {
            "AXES": self._rows.axes,
            "REAL_BYTES": self.real_bytes,
            "ORDER": 1 + self._struct.second_order,
        }
        kernels = self._device.kernels("manifold_tv/manifold", **macros)
        self._rows.launch(kernels, kernel, self._struct, *arguments)

    def widen(self) -> None:
        wide = self._rows.zeros(self._state.shape[1], "f8")
        self._device.view(wide)[...] = self._device.view(self._state)
        self._state, self._struct.state, self._struct.grid.real_bytes = wide, wide, 8

    def data(self) -> NDArray[np.float64]:
        return self._rows.peek(self._data)

    def slots(self) -> NDArray[Any]:
        """Return the state (slot, channel, z, y, x), which the next step may change."""
        planes = self._rows.view(self._state)
        return planes.reshape(self._channels, -1, *planes.shape[1:]).swapaxes(0, 1)

    def start(self, planes: NDArray[np.float64] | None) -> ManifoldSums:
        """Start from the nearest field on the manifold: by default, nearest to the data."""
        self._struct.start = self._data if planes is None else self._latest
        if planes is not None:
            with self._rows.opened(self._latest) as view:
                view[...] = planes
        return self._certify("manifold_start")

    def step(self, steps: NDArray[np.float64]) -> ManifoldSums:
        if self._device.on_gpu:
            for sizes in map(PdhgStep.from_buffer_copy, steps):
                self._launch("manifold_primal", sizes)
                self._launch("manifold_dual", sizes)
        else:
            self._struct.steps = steps
            self._launch("manifold_step", len(steps))
        return self._certify("manifold_settle")

    def _certify(self, first: str) -> ManifoldSums:
        self._struct.answer = self._latest
        self._launch(first)
        self._launch("manifold_certify")
        sums = self._rows.sums()
        return ManifoldSums._make([*sums[:5], sums[-1]])

    def keep(self) -> None:
        """Make the field of the last sums the answer."""
        self._best, self._latest = self._latest, self._best

    def answer(self) -> NDArray[np.float64]:
        return self._rows.peek(self._best)
