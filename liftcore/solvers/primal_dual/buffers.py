"""The buffers of the primal-dual method, on either device: see csrc/primal_dual/problem.hpp."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.regularizers import COUPLINGS
from liftcore.runtime.buffers import Constants
from liftcore.solvers.primal_dual.structs import (
    Fit,
    PixelField,
    Restoration,
    RestorationKernels,
    RestorationSums,
)

Planes = NDArray[Any]  # broadcasts to (channel, z, y, x)

MARGIN = 32

# Infinite limits stand at this, and the kernels take 1e30 or more as no limit.
NO_LIMIT = 1e35


@dataclass(frozen=True, eq=False)
class RestorationProblem:
    """In working units. The lists are for the axes x, y and perhaps z."""

    shape: tuple[int, ...]  # (channel, z, y, x)
    inverse_spacing: list[float]
    weights: list[Planes]
    second_weight: Planes | None
    isotropic: bool
    coupling: str
    epsilon: float
    fit: Fit = Fit.ON_HOST
    data: Planes | None = None
    confidence: Planes | None = None
    limits: tuple[Planes, Planes] | None = None
    hull: NDArray[np.float64] | None = None


def slot_count(axes: int, second_order: bool) -> int:
    return 2 + axes + second_order * (2 * axes + axes * (axes + 1) // 2)


def pitch_of(width: int, lanes: int) -> int:
    """A gap that no lane writes keeps the rows' ends apart."""
    return width + -width % lanes + lanes


class RestorationBuffers:
    def __init__(
        self, kernels: RestorationKernels, problem: RestorationProblem, real_bytes: int
    ) -> None:
        self._kernels, self._problem, self.real = kernels, problem, np.dtype(f"f{real_bytes}")
        self._keep, arena = Constants(kernels.arena), kernels.arena
        channels, depth, height, width = problem.shape
        axes, second_order = len(problem.weights), problem.second_weight is not None
        self._pitch = pitch = pitch_of(width, kernels.lanes)
        self._layout = depth, height, channels, slot_count(axes, second_order), pitch
        self._state = arena.zeros(math.prod(self._layout) + 2 * MARGIN, self.real)
        edges = np.pad(np.arange(pitch) < width - 1, MARGIN).astype(self.real)
        self._struct = struct = Restoration(
            *(real_bytes, axes, channels, second_order, problem.isotropic),
            *(problem.limits is not None, COUPLINGS.index(problem.coupling), problem.fit),
            *((width, height, depth), pitch, tuple(problem.inverse_spacing), problem.epsilon),
            state=self._state.pointer + MARGIN * real_bytes,
            x_edges=self._keep(edges) + MARGIN * real_bytes,
        )
        shared = {id(weight): weight for weight in problem.weights}
        fields = {key: self._field(weight) for key, weight in shared.items()}
        struct.weight = tuple(fields[id(weight)] for weight in problem.weights)
        names = "second_weight", "data", "confidence", "lower", "upper"
        arrays = problem.second_weight, problem.data, problem.confidence, *(problem.limits or ())
        for name, array in zip(names, arrays, strict=False):
            if array is not None:
                setattr(struct, name, self._field(array))
        if problem.fit is Fit.ON_HOST:
            self._exchange = arena.zeros(problem.shape, self.real)
            self._divergence = arena.zeros(problem.shape, np.float64)
            struct.exchange, struct.divergence = self._exchange.pointer, self._divergence.pointer
        else:
            assert problem.hull is not None
            struct.hull = self._keep(problem.hull.clip(-NO_LIMIT, NO_LIMIT))
        self._sums = arena.zeros((kernels.prepare(struct), len(RestorationSums._fields)), "f8")
        struct.sums = self._sums.pointer

    def _field(self, values: Planes) -> PixelField:
        channels, *grid = values.shape
        rows = math.prod(self._problem.shape[1:3]) if math.prod(grid) > 1 else 1
        width, pitch, arena = self._problem.shape[3], self._pitch, self._kernels.arena
        pointers = {}
        for real in {self.real, np.dtype("f8")}:
            buffer = self._keep.buffer(arena.zeros(channels * rows * pitch + MARGIN, real))
            with buffer.opened() as flat:
                padded = flat[:-MARGIN].reshape(
                    channels, *(grid[:2] if rows > 1 else (1, 1)), pitch
                )
                np.clip(values, -NO_LIMIT, NO_LIMIT, out=padded[..., :width])
            pointers[real] = buffer.pointer
        strides = pitch * (rows > 1), rows * pitch * (channels > 1)
        return PixelField(pointers[self.real], pointers[np.dtype("f8")], *strides)

    def _slots(self, flat: NDArray[Any]) -> NDArray[Any]:
        """View the state as (slot, channel, z, y, x)."""
        return (
            flat[MARGIN:-MARGIN]
            .reshape(self._layout)
            .transpose(3, 2, 0, 1, 4)[..., : self._problem.shape[3]]
        )

    def slots(self) -> NDArray[Any]:
        """Return the state (slot, channel, z, y, x), which the next step may change."""
        return self._slots(self._state.peek())

    def start(self, slots: Iterable[ArrayLike]) -> None:
        """Set the first slots."""
        with self._state.opened() as flat:
            for target, planes in zip(self._slots(flat), slots, strict=False):
                target[...] = planes

    def step(self, steps: NDArray[np.float64]) -> None:
        self._kernels.step(self._struct, steps)

    def step_through(self, step: NDArray[np.float64], fitted: Callable[[Planes], None]) -> None:
        """Take one step. `fitted` turns the proposed image into the next one, in place."""
        self._kernels.propose(self._struct, float(step[0]))
        with self._exchange.opened() as image:
            fitted(image)
        self._kernels.step(self._struct, step[None])

    def certify(self) -> RestorationSums:
        self._kernels.certify(self._struct)
        parts = self._sums.peek().T
        return RestorationSums(*map(math.fsum, parts))._replace(overshoot=float(parts[-1].max()))

    def divergence(self) -> NDArray[np.float64]:
        """Of the flows that the last certificate is about."""
        return self._divergence.peek()
