"""The buffers of vector-valued lifting, on either device: see csrc/vector_lifting/problem.hpp."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import struct_type, written_by
from liftcore.runtime.arrays import joined_parts
from liftcore.runtime.buffers import Buffer, host_copy
from liftcore.runtime.device import Device
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.vector_lifting.cuda import CudaPasses
from liftcore.solvers.vector_lifting.problem import (
    ChannelProblem,
    Labels,
    WorkingUnits,
)

VectorState = struct_type("vector_lifting/problem.hpp", "VectorState")
VectorStep = struct_type("vector_lifting/problem.hpp", "VectorStep")

FIRST_ATOMS = 8
ATOM_WORDS = 4


@written_by("vector_lifting/problem.hpp")
class VectorSums(NamedTuple):
    bound: float
    relaxed: float
    dual_slack: float
    size: float
    overshoot: float
    crowded: float


class Rounding(NamedTuple):
    labels: Labels
    crossings: NDArray[np.float32]
    boxes: NDArray[np.uint8]


def plane_count(axes: int, relaxes: bool) -> int:
    return max(2 * axes, (axes + 3) * relaxes)


def atom_bytes(channels: int, atoms: int) -> int:
    """For one pixel."""
    return 4 * atoms * (ATOM_WORDS + channels)


def bytes_per_pixel(counts: Sequence[int], axes: int, joint: bool, relaxes: bool) -> int:
    """Without the costs."""
    channels = len(counts)
    words = plane_count(axes, relaxes) * sum(counts) + 2 * axes + channels * (5 + 3 * axes) + 2
    return 4 * words + joint * atom_bytes(channels, FIRST_ATOMS)


class VectorBuffers:
    def __init__(self, device: Device, problem: ChannelProblem, units: WorkingUnits) -> None:
        self._device, self._joint, self._slab = device, problem.joint, problem.slab
        self._pixels, self._channels = pixels, channels = problem.pixels, len(problem.values)
        self.problem = problem.struct(device, units)
        self._state = VectorState(radius=units.radius, softening=units.softening)
        self._buffers: dict[str, Buffer] = {}
        planes = plane_count(len(problem.axes), problem.relaxes)
        self._lines = planes, channels * problem.directions
        self._allocate("planes", (planes, pixels, self.problem.line), "f4")
        self._allocate("labels", (pixels, channels), "i4")
        for name in "radii", "excess", "centres":
            self._allocate(name, (channels, problem.directions, pixels), "f4")
        self._allocate("means", (channels, pixels), "f4")
        self._allocate("crossings", (pixels, channels), "f4")
        self._allocate("boxes", (pixels,), "u1")
        self._passes: Any  # takes a pass's name, the three structs, and for steps their number
        if device.on_gpu:
            self._passes = CudaPasses(device, self.problem, self._state)
            self._parts = self._passes.warps
        else:
            self._passes = device.kernels("vector_lifting/vector")
            self._parts = pixels // problem.lengths[0]
            self._state.period = 3  # any above 2 puts no pixel at an end
        self._allocate("sums", (self._parts, len(VectorSums._fields)), "f8")

    @property
    def most_atoms(self) -> int:
        return int(self._state.most_atoms)

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        require = partial(self._device.require_memory, needed, what, advice)
        require() if self._slab is None else self._slab.ranks.agree_on_memory(require)

    def _exchange(self) -> AbstractContextManager[None]:
        """Renew the halo, while the block runs."""
        if self._slab is None:
            return nullcontext()
        counts = dict.fromkeys(("atoms", "atom_labels", "atom_counts"), 1)
        counts |= dict.fromkeys(("radii", "excess", "centres"), self._lines[1])
        counts |= {"planes": self._lines[0], "means": self._channels}
        return self._slab.exchange(
            [
                buffer.reshape(-1)[i * (size := buffer.size // counts[name]) : (i + 1) * size]
                for name, buffer in self._buffers.items()
                for i in range(counts.get(name, 0))
            ]
        )

    def _allocate(self, name: str, shape: tuple[int, ...], dtype: str) -> None:
        self._buffers[name] = self._device.zeros(shape, dtype)
        setattr(self._state, name, self._buffers[name])

    def _view(self, name: str) -> NDArray[Any]:
        """It stays on the device, and the next pass may change it."""
        return self._device.view(self._buffers[name])

    def _run(self, name: str, *iterations: int, **step: Any) -> None:
        self._passes.launch(name, self.problem, self._state, VectorStep(**step), *iterations)

    def _sums(self) -> VectorSums:
        maximum_at = VectorSums._fields.index("overshoot")
        parts = VectorSums(*joined_parts(self._device, self._buffers["sums"], maximum_at))
        totals = VectorSums(*map(math.fsum, parts))  # type: ignore[arg-type]
        # Each part is added up in order, and so is a line.
        additions = 4 * self.problem.line + 2 * (self._pixels // self._parts) + 64
        bound = totals.bound - additions * 2.0**-52 * totals.size
        overshoot = float(np.max(parts.overshoot))
        if self._slab is not None:
            overshoot = max(self._slab.ranks.gather(overshoot))
            totals = VectorSums._make(self._slab.ranks.totals(totals._replace(bound=bound)))
            bound = totals.bound
        # The bound is concave in the duals, and 0 without them.
        return totals._replace(bound=bound / (1 + overshoot), overshoot=overshoot)

    def pass_messages(self, momenta: Sequence[float]) -> Labels:
        """Return the labels that the last sweep's beliefs favour."""
        for number, momentum in enumerate(momenta, 1):
            self._run("vector_send", momentum=momentum)
            self._run("vector_send", backward=True, decide=number == len(momenta))
            renew(self._exchange())
        return self._view("labels")

    def message_bound(self) -> float:
        self._run("vector_certify_messages")
        return self._sums().bound

    def choose(self, tilt: float, signs: int) -> Labels:
        self._run("vector_choose", tilt=tilt, signs=signs)
        return self._view("labels")

    def start_relaxation(
        self, labels: Labels, radius: float, radius_damping: float, price_step_ratio: float
    ) -> None:
        """The messages become duals. Whatever an interruption leaves of them is a fair start."""
        self._state.radius_damping, self._state.price_step_ratio = radius_damping, price_step_ratio
        self._view("labels")[...] = labels
        if self._joint and not self.most_atoms:
            self._allocate("atom_counts", (self._pixels,), "i4")
            self.make_room(FIRST_ATOMS)
        self._run("vector_start_duals", threshold=radius)
        self._run("vector_start_columns")

    def make_room(self, atoms: int) -> None:
        state, buffers = self._state.replaced(), dict(self._buffers)
        for name, words in ("atoms", ATOM_WORDS), ("atom_labels", self._channels):
            buffers[name] = self._device.zeros((self._pixels, atoms, words), "i4")
            setattr(state, name, buffers[name])
            if name in self._buffers:
                self._device.view(buffers[name])[:, : self.most_atoms] = self._view(name)
        state.most_atoms = atoms
        self._state, self._buffers = state, buffers

    def step(self, iterations: int, step_ratio: float, relaxation: float) -> None:
        run = partial(self._run, "vector_step", step_ratio=step_ratio, relaxation=relaxation)
        if self._slab is None:
            return run(iterations)
        # The halo's last row lacks its edges ahead, and is wrong from the first step on.
        for count in self._slab.spans(iterations, unusable_rows=1):
            with self._exchange():
                self.problem.own.zone = Zone.INTERIOR
                run(count)
            self.problem.own.zone = Zone.RIM
            run(count)

    def certify(self, dearest: float, trim: float) -> VectorSums:
        """In the relaxed energy, no label costs more than `dearest` plus twice its price."""
        renew(self._exchange())
        self._run("vector_settle", threshold=trim)
        self._run("vector_certify", threshold=dearest)
        return self._sums()

    def round(self, threshold: float) -> Rounding:
        self._run("vector_round", threshold=threshold)
        return Rounding(*(self._view(name) for name in Rounding._fields))

    def settled_columns(self) -> NDArray[np.float32]:
        """Return (pixel, line): the share of each channel's labels from each one upwards."""
        plane = self.problem.axes + 1
        return host_copy(self._buffers["planes"][plane : plane + 1]).reshape(self._pixels, -1)

    def received(self, problem: ChannelProblem) -> NDArray[np.float64]:
        """Return (pixel, line): the sum of the messages to each pixel.

        An edge keeps only its latest message, so the forward ones come from a sweep that is undone.
        """
        planes, period = self._buffers["planes"], self._state.period
        backward = host_copy(planes)
        try:
            self._run("vector_send")
            forward = host_copy(planes[: len(problem.axes)])
        finally:
            planes[:] = backward
        # See VectorSite::edge. On a GPU, a sweep takes the edges from the last colour backwards.
        colours = np.indices(problem.lengths[::-1]).sum(0).ravel() + self.problem.own.origin
        turned = (self._device.on_gpu & (colours % period == period - 1))[:, None]
        total = np.zeros(backward.shape[1:])
        for axis, back, forth in zip(problem.axes, backward, forward, strict=False):
            total += np.where(turned, forth, back)
            total[axis.stride :] += np.where(turned, back, forth)[: len(total) - axis.stride]
        return total
