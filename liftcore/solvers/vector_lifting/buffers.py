"""The buffers of vector-valued lifting, on either device: see csrc/vector_lifting/problem.hpp."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Buffer, Constants, Kernels
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels, WorkingUnits
from liftcore.solvers.vector_lifting.structs import (
    Pass,
    VectorProblem,
    VectorState,
    VectorStep,
    VectorSums,
)

FIRST_ATOMS = 8
ATOM_WORDS = 4


class VectorKernels(Kernels, Protocol):
    def prepare(self, problem: VectorProblem, state: VectorState) -> int:
        """Set the state's period and scratch memory. Return how many sums a pass writes."""

    def run(
        self, problem: VectorProblem, state: VectorState, step: VectorStep, which: Pass, count: int
    ) -> None:
        """STEP_COLUMNS stands for `count` whole steps, of which the last is not over-relaxed."""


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
    def __init__(
        self, kernels: VectorKernels, problem: ChannelProblem, units: WorkingUnits
    ) -> None:
        self.kernels, self._joint, self._slab = kernels, problem.joint, problem.slab
        self._pixels, self._channels = pixels, channels = problem.pixels, len(problem.values)
        self._constants = Constants(kernels.arena)
        self._problem = problem.struct(self._constants, units)
        self._state = VectorState(radius=units.radius, softening=units.softening)
        self._buffers: dict[str, Buffer] = {}
        planes = plane_count(len(problem.axes), problem.relaxes)
        self._lines = planes, channels * problem.directions
        self._allocate("planes", (planes, pixels, self._problem.line), "f4")
        self._allocate("labels", (pixels, channels), "i4")
        for name in "radii", "excess", "centres":
            self._allocate(name, (channels, problem.directions, pixels), "f4")
        self._allocate("means", (channels, pixels), "f4")
        self._allocate("crossings", (pixels, channels), "f4")
        self._allocate("boxes", (pixels,), "u1")
        self._parts = kernels.prepare(self._problem, self._state)
        self._allocate("sums", (self._parts, len(VectorSums._fields)), "f8")

    @property
    def most_atoms(self) -> int:
        return int(self._state.most_atoms)

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        require = partial(self.kernels.require_memory, needed, what, advice)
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
                buffer.part(i * (size := buffer.size // counts[name]), (i + 1) * size)
                for name, buffer in self._buffers.items()
                for i in range(counts.get(name, 0))
            ]
        )

    def _allocate(self, name: str, shape: tuple[int, ...], dtype: str) -> None:
        self._buffers[name] = self.kernels.arena.zeros(shape, dtype)
        setattr(self._state, name, self._buffers[name].pointer)

    def _run(self, which: Pass, count: int = 1, **step: Any) -> None:
        self.kernels.run(self._problem, self._state, VectorStep(**step), which, count)

    def _sums(self) -> VectorSums:
        parts = VectorSums(*self._buffers["sums"].download().T)
        totals = VectorSums(*map(math.fsum, parts))  # type: ignore[arg-type]
        # Each part is added up in order, and so is a line.
        additions = 4 * self._problem.line + 2 * (self._pixels // self._parts) + 64
        bound = totals.bound - additions * 2.0**-52 * totals.size
        overshoot = float(np.max(parts.overshoot))
        if self._slab is not None:
            overshoot = max(self._slab.ranks.gather(overshoot))
            totals = VectorSums._make(self._slab.ranks.totals(totals._replace(bound=bound)))
            bound = totals.bound
        # The bound is concave in the flows, and 0 without them.
        return totals._replace(bound=bound / (1 + overshoot), overshoot=overshoot)

    def pass_messages(self, momenta: Sequence[float]) -> Labels:
        """Return the labels that the last sweep's beliefs favour."""
        for number, momentum in enumerate(momenta, 1):
            self._run(Pass.SEND, momentum=momentum)
            self._run(Pass.SEND, backward=True, decide=number == len(momenta))
            renew(self._exchange())
        return self._buffers["labels"].download()

    def message_bound(self) -> float:
        self._run(Pass.CERTIFY_MESSAGES)
        return self._sums().bound

    def choose(self, tilt: float, signs: int) -> Labels:
        self._run(Pass.CHOOSE, tilt=tilt, signs=signs)
        return self._buffers["labels"].download()

    def start_relaxation(self, labels: Labels, radius: float, inertia: float, haste: float) -> None:
        """The messages become flows. Whatever an interruption leaves of them is a fair start."""
        self._state.inertia, self._state.haste = inertia, haste
        self._buffers["labels"].overwrite(labels)
        if self._joint and not self.most_atoms:
            self._allocate("atom_counts", (self._pixels,), "i4")
            self.make_room(FIRST_ATOMS)
        self._run(Pass.START_FLOWS, threshold=radius)
        self._run(Pass.START_COLUMNS)

    def make_room(self, atoms: int) -> None:
        state, buffers = VectorState.from_buffer_copy(self._state), dict(self._buffers)
        for name, words in ("atoms", ATOM_WORDS), ("atom_labels", self._channels):
            buffers[name] = self.kernels.arena.zeros((self._pixels, atoms, words), "i4")
            setattr(state, name, buffers[name].pointer)
            if name in self._buffers:
                more = [(0, 0), (0, atoms - self.most_atoms), (0, 0)]
                buffers[name].overwrite(np.pad(self._buffers[name].download(), more))
        state.most_atoms = atoms
        self._state, self._buffers = state, buffers

    def step(self, iterations: int, balance: float, relaxation: float) -> None:
        run = partial(self._run, Pass.STEP_COLUMNS, balance=balance, relaxation=relaxation)
        if self._slab is None:
            return run(iterations)
        # The halo's last row lacks its edges ahead, and is wrong from the first step on.
        for count in self._slab.spans(iterations, unusable_rows=1):
            with self._exchange():
                self._problem.own.zone = Zone.INTERIOR
                run(count)
            self._problem.own.zone = Zone.RIM
            run(count)

    def certify(self, dearest: float, trim: float) -> VectorSums:
        """In the relaxed energy, no label costs more than `dearest` plus twice its price."""
        renew(self._exchange())
        self._run(Pass.SETTLE, threshold=trim)
        self._run(Pass.CERTIFY, threshold=dearest)
        return self._sums()

    def round(self, threshold: float) -> Rounding:
        self._run(Pass.ROUND, threshold=threshold)
        return Rounding(*(self._buffers[name].download() for name in Rounding._fields))
