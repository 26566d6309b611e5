"""The buffers of vector-valued lifting, on either device: see csrc/vector_lifting/problem.hpp."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.memory import BufferList
from liftcore.core.precision import can_widen
from liftcore.runtime.arguments import struct_type, written_by
from liftcore.runtime.arrays import joined_parts
from liftcore.runtime.buffers import host_copy
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.vector_lifting.cuda import CudaPasses
from liftcore.solvers.vector_lifting.problem import (
    ChannelProblem,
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


def atom_buffers(pixels: int, channels: int, atoms: int) -> BufferList:
    return BufferList(
        atoms=((pixels, atoms, ATOM_WORDS), "i4"), atom_labels=((pixels, atoms, channels), "i4")
    )


def buffer_list(
    pixels: int, counts: Sequence[int], axes: int, joint: bool, relaxes: bool, directions: int = 3
) -> BufferList:
    """Return all but the costs. By default a channel has a variation for each axis."""
    channels = len(counts)
    variations = (channels, min(directions, axes), pixels), "f4"
    return BufferList(
        atom_buffers(pixels, channels, FIRST_ATOMS * joint),
        atom_counts=(pixels * joint, "i4"),
        planes=((max(2 * axes, (axes + 3) * relaxes), pixels, sum(counts)), "f4"),
        labels=((pixels, channels), "i4"),
        radii=variations,
        excess=variations,
        centres=variations,
        means=((channels, pixels), "f4"),
        crossings=((pixels, channels), "f4"),
        boxes=(pixels, "u1"),
    )


class VectorBuffers:
    def __init__(
        self, backend: LabellingBackend, problem: ChannelProblem, units: WorkingUnits
    ) -> None:
        device, pixels = backend.device, problem.pixels
        self._backend, self._device, self._slab, self._pixels = (
            backend,
            device,
            problem.slab,
            pixels,
        )
        self.problem = problem.struct(backend.uploaded, units)
        shape = len(problem.axes), problem.joint, problem.relaxes, problem.directions
        self.buffers = buffer_list(pixels, problem.counts, *shape).allocate(device)
        self._state = VectorState(
            radius=units.radius, softening=units.softening, most_atoms=FIRST_ATOMS * problem.joint
        ).replaced(**self.buffers)
        self._relaxing = False
        self._passes: Any  # takes a pass's name, the three structs, and for steps their number
        if device.on_gpu:
            self._passes = CudaPasses(device, self.problem, self._state)
            self._parts = self._passes.warps
        else:
            self._passes = device.kernels("vector_lifting/vector")
            self._parts = pixels // problem.lengths[0]
            self._state.period = 3  # any above 2 puts no pixel at an end
        self._state.sums = self._sum_parts = device.zeros(
            (self._parts, len(VectorSums._fields)), "f8"
        )

    def _exchange(self) -> AbstractContextManager[None]:
        """Renew the halo, while the block runs."""
        if self._slab is None:
            return nullcontext()
        # For each buffer, how many of its axes come before that of the pixels.
        leading = {"planes": 1, "radii": 2, "excess": 2, "centres": 2, "means": 1}
        if self._relaxing and self._state.most_atoms:
            leading |= {"atoms": 0, "atom_labels": 0, "atom_counts": 0}
        layers = []
        for name, axes in leading.items():
            count = math.prod((buffer := self.buffers[name]).shape[:axes])
            layers += [buffer.reshape(count, -1)[i : i + 1] for i in range(count)]
        return self._slab.exchange(layers)

    def _run(self, name: str, *iterations: int, **step: Any) -> None:
        self._passes.launch(name, self.problem, self._state, VectorStep(**step), *iterations)

    def _sums(self) -> VectorSums:
        maximum_at = VectorSums._fields.index("overshoot")
        parts = VectorSums(*joined_parts(self._device, self._sum_parts, maximum_at))
        totals = VectorSums(*map(math.fsum, parts))  # type: ignore[arg-type]
        # Each part is added up in order, and so is a line.
        additions = 4 * self.problem.line + 2 * (self._pixels // self._parts) + 64
        bound = totals.bound - rounding.error(totals.size, additions)
        overshoot = float(np.max(parts.overshoot))
        if self._slab is not None:
            overshoot = max(self._slab.ranks.gather(overshoot))
            totals = VectorSums._make(self._slab.ranks.totals(totals._replace(bound=bound)))
            bound = totals.bound
        # The bound is concave in the duals, and 0 without them.
        return totals._replace(bound=bound / (1 + overshoot), overshoot=overshoot)

    def pass_messages(self, momenta: Sequence[float]) -> float:
        """Return the bound, and leave in `labels` those that the last sweep's beliefs favour."""
        for number, momentum in enumerate(momenta, 1):
            self._run("vector_send", momentum=momentum)
            self._run("vector_send", backward=True, decide=number == len(momenta))
            renew(self._exchange())
        self._run("vector_certify_messages")
        return self._sums().bound

    def labels(self) -> Labelling:
        """Return the latest pass's, where the incumbent can read them."""
        return self._backend.at_home(self.buffers["labels"])

    def choose(self, tilt: float, signs: int) -> Labelling:
        self._run("vector_choose", tilt=tilt, signs=signs)
        return self.labels()

    def start_relaxation(
        self, labels: Labelling, radius: float, radius_damping: float, price_step_ratio: float
    ) -> None:
        """The messages become duals. Whatever an interruption leaves of them is a fair start."""
        self._state.radius_damping, self._state.price_step_ratio = radius_damping, price_step_ratio
        self.buffers["labels"][:], self._relaxing = labels, True
        self._run("vector_start_duals", threshold=radius)
        self._run("vector_start_columns")

    def make_room(self) -> None:
        """Double the atoms that a pixel can have, if they fit into memory."""
        atoms = self._state.most_atoms
        wanted = atom_buffers(self._pixels, self.problem.channels, 2 * atoms)
        if can_widen(self._backend, 2 * wanted.nbytes):
            larger, view = wanted.allocate(self._device), self._device.view
            for name, buffer in larger.items():
                view(buffer)[:, :atoms] = view(self.buffers[name])
            state = self._state.replaced(**larger, most_atoms=2 * atoms)
            self._state, self.buffers = state, self.buffers | larger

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

    def round(self, threshold: float) -> Labelling:
        """It also fills `crossings` and `boxes`."""
        self._run("vector_round", threshold=threshold)
        return self.labels()

    def settled_columns(self) -> NDArray[np.float32]:
        """Return (pixel, line): the share of each channel's labels from each one upwards."""
        plane = self.problem.axes + 1
        return host_copy(self.buffers["planes"][plane : plane + 1]).reshape(self._pixels, -1)

    def received(self, problem: ChannelProblem) -> NDArray[np.float64]:
        """Return (pixel, line): the sum of the messages to each pixel.

        An edge keeps only its latest message, so the forward ones come from a sweep that is undone.
        """
        planes, period = self.buffers["planes"], self._state.period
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
