"""The buffers of PDHG, on either device: see csrc/primal_dual/problem.hpp."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.regularizers import COUPLINGS
from liftcore.core.rows import pitch_of
from liftcore.runtime.arguments import Argument, Struct, struct_type, written_by
from liftcore.runtime.arrays import joined_parts
from liftcore.runtime.buffers import on_host, opened
from liftcore.runtime.cuda.device import WARP, striding_warps
from liftcore.runtime.device import Device

Planes = NDArray[Any]  # broadcasts to (channel, z, y, x)

Restoration = struct_type("primal_dual/problem.hpp", "Restoration")
PixelField = struct_type("primal_dual/problem.hpp", "PixelField")
PdhgStep = struct_type("common/pdhg_step.hpp", "PdhgStep")

MARGIN = 32

# Infinite limits stand at this, and the kernels take 1e30 or more as no limit.
NO_LIMIT = 1e35


class Fit(enum.IntEnum):
    THROUGH_OPERATOR = 0
    SQUARES = 1
    DISTANCES = 2
    POISSON = 3


@written_by("primal_dual/problem.hpp")
class RestorationSums(NamedTuple):
    fit: float
    term: float
    conjugate: float
    slack: float
    bound: float
    size: float
    overshoot: float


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
    fit: Fit = Fit.THROUGH_OPERATOR
    data: Planes | None = None
    confidence: Planes | None = None
    limits: tuple[Planes, Planes] | None = None
    hull: NDArray[np.float64] | None = None


def slot_count(axes: int, second_order: bool) -> int:
    return 2 + axes + second_order * (2 * axes + axes * (axes + 1) // 2)


class RestorationBuffers:
    def __init__(self, device: Device, problem: RestorationProblem, real_bytes: int) -> None:
        self.device, self._problem, self.real = device, problem, np.dtype(f"f{real_bytes}")
        channels, depth, height, width = problem.shape
        axes, second_order = len(problem.weights), problem.second_weight is not None
        self._kernels = device.kernels("primal_dual/restoration", AXES=axes, REAL_BYTES=real_bytes)
        self._pitch = pitch = pitch_of(width, device.lanes)
        self._layout = depth, height, channels, slot_count(axes, second_order), pitch
        self._state = device.zeros(math.prod(self._layout) + 2 * MARGIN, self.real)
        edges = np.pad(np.arange(pitch) < width - 1, MARGIN).astype(self.real)
        self._struct = struct = Restoration(
            real_bytes=real_bytes,
            axes=axes,
            channels=channels,
            second_order=second_order,
            isotropic=problem.isotropic,
            bounded=problem.limits is not None,
            coupling=COUPLINGS.index(problem.coupling),
            fit=problem.fit,
            shape=(width, height, depth),
            pitch=pitch,
            inverse_spacing=problem.inverse_spacing,
            epsilon=problem.epsilon,
            state=self._state[MARGIN:],
            x_edges=device.upload(edges)[MARGIN:],
        )
        shared = {id(weight): weight for weight in problem.weights}
        fields = {key: self._field(weight) for key, weight in shared.items()}
        struct.weight = [fields[id(weight)] for weight in problem.weights]
        names = "second_weight", "data", "confidence", "lower", "upper"
        arrays = problem.second_weight, problem.data, problem.confidence, *(problem.limits or ())
        for name, array in zip(names, arrays, strict=False):
            if array is not None:
                setattr(struct, name, self._field(array))
        if problem.fit is Fit.THROUGH_OPERATOR:
            struct.exchange = self._exchange = device.zeros(problem.shape, self.real)
            struct.divergence = self._divergence = device.zeros(problem.shape, np.float64)
        else:
            assert problem.hull is not None
            struct.hull = device.upload(problem.hull.clip(-NO_LIMIT, NO_LIMIT))
        self._workers = depth * height  # rows on the CPU, and warps on a GPU
        if device.on_gpu:
            each = 8 * WARP * (10 * channels + 32)  # see Restoration::scratch_size
            self._workers = striding_warps(self._workers * -(-width // WARP), each)
            struct.scratch = device.zeros(self._workers * each, "u1")
        self._slots = self._as_slots(device.view(self._state))
        struct.sums = self._sums = device.zeros((self._workers, len(RestorationSums._fields)), "f8")

    def _field(self, values: Planes) -> Struct:
        channels, *grid = values.shape
        rows = math.prod(self._problem.shape[1:3]) if math.prod(grid) > 1 else 1
        width, pitch, buffers = self._problem.shape[3], self._pitch, {}
        for real in {self.real, np.dtype("f8")}:
            buffers[real] = self.device.zeros(channels * rows * pitch + MARGIN, real)
            with opened(buffers[real]) as flat:
                padded = flat[:-MARGIN].reshape(
                    channels, *(grid[:2] if rows > 1 else (1, 1)), pitch
                )
                np.clip(values, -NO_LIMIT, NO_LIMIT, out=padded[..., :width])
        return PixelField(
            working=buffers[self.real],
            exact=buffers[np.dtype("f8")],
            row_stride=pitch * (rows > 1),
            channel_stride=rows * pitch * (channels > 1),
        )

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._kernels.launch(kernel, self._struct, *arguments, threads=WARP * self._workers)

    def _as_slots(self, flat: NDArray[Any]) -> NDArray[Any]:
        """View the state as (slot, channel, z, y, x)."""
        return (
            flat[MARGIN:-MARGIN]
            .reshape(self._layout)
            .transpose(3, 2, 0, 1, 4)[..., : self._problem.shape[3]]
        )

    def slots(self) -> NDArray[Any]:
        """Return the state (slot, channel, z, y, x), which the next step may change."""
        return self._slots

    def start(self, slots: Iterable[ArrayLike]) -> None:
        """Set the first slots."""
        for target, planes in zip(self._slots, slots, strict=False):
            target[...] = planes

    def step(self, steps: NDArray[np.float64]) -> None:
        """Each row of `steps` is a PdhgStep."""
        if not self.device.on_gpu:
            return self._launch("step_restoration", steps, len(steps))
        for sizes in map(PdhgStep.from_buffer_copy, steps):
            self._launch("restore_primal", sizes, 0)
            self._launch("restore_dual", sizes)

    def step_through(self, step: NDArray[np.float64], fitted: Callable[[Planes], None]) -> None:
        """Take one step. `fitted` turns the proposed image into the next one, in place."""
        self._propose(step[0])
        fitted(self.device.view(self._exchange))
        self.step(step[None])

    def step_towards(self, target: Planes, attraction: float, steps: NDArray[np.float64]) -> Planes:
        """Take steps on the regulariser plus attraction * |u - target|^2 / 2.

        Returns the image, which the next step may change.
        """
        image = self.device.view(self._exchange)
        image[...], self._struct.attraction = target, attraction
        self.step(steps)
        self._propose(0.0)
        return image

    def _propose(self, size: float) -> None:
        if self.device.on_gpu:
            self._launch("restore_primal", PdhgStep(image=size), 1)
        else:
            self._launch("propose_image", size)

    def certify(self) -> RestorationSums:
        self._launch("restore_certify")
        parts = joined_parts(self.device, self._sums)
        return RestorationSums(*map(math.fsum, parts))._replace(overshoot=float(parts[-1].max()))

    def divergence(self) -> NDArray[np.float64]:
        """Of the duals that the last certificate is about."""
        return on_host(self._divergence)
