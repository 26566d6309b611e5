"""The primal and dual variables of a relaxation, on either device.

With a slab they are iterated on the halo too, which is renewed once it is stale. What is returned
is about the whole grid, so a method runs as it does in one process.
"""

from __future__ import annotations

import copy
from functools import partial

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cuda.device import WARP
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.marginals import shares_of_level_sets
from liftcore.solvers.labelling.problem import Answer
from liftcore.solvers.labelling.relaxed_problem import (
    PATCH_ROWS,
    RelaxationSums,
    RelaxedProblem,
    tiled_edge_weights,
    untiled,
)
from liftcore.solvers.labelling.shared_grid import Zone

IteratesStruct = struct_type("labelling/relaxation_math.hpp", "Iterates")


class Iterates:
    def __init__(self, backend: LabellingBackend, source: RelaxedProblem, real_bytes: int) -> None:
        self._backend, self._device = backend, backend.device
        self.source, self.real_bytes, real = source, real_bytes, f"f{real_bytes}"
        device, problem = backend.device, source.problem
        self.layout = layout = source.layout(device.lanes)
        self.kernels = device.kernels(source.model.unit, AXES=layout.axes, REAL_BYTES=real_bytes)
        self._tables = source.tables(device, layout, real_bytes) if source.tables else [None]
        buffers = layout.buffers(real_bytes, problem.uniform).allocate(device)
        self.data, self.parts, self._total = (
            buffers["data"],
            buffers.pop("parts"),
            buffers.pop("total"),
        )
        buffers["edge_weight"][:] = tiled_edge_weights(source, layout, real)
        buffers["steps"][:], buffers["ends"][:] = source.steps, source.ends
        self._problem = backend.struct(problem)
        self._struct = IteratesStruct(
            real_bytes=real_bytes,
            isotropic=problem.isotropic,
            shared_rows=problem.uniform,
            slots=layout.slots,
            levels=layout.levels,
            **buffers,
            tables=self._tables[0],
            unit=source.unit,
            ceiling=source.ceiling,
            slope_unit=source.slope_unit,
        )

    def launch(self, kernel: str, *arguments: Argument) -> None:
        """Run a kernel that takes the problem and these buffers first."""
        threads = self.layout.blocks * WARP * PATCH_ROWS
        self.kernels.launch(kernel, self._problem, self._struct, *arguments, threads=threads)

    def summed_parts(self) -> RelaxationSums:
        """Add up what a GPU's blocks wrote to `parts`."""
        self.kernels.launch("finish_iterates", self.parts, self.layout.blocks, self._total)
        return RelaxationSums(*on_host(self._total).tolist())

    def start(self, answer: Answer) -> None:
        self.launch("load_iterates", self._backend.on_device(answer))

    def resume(self, narrower: Iterates) -> None:
        """Go on from the state of buffers in float32."""
        data = self.data
        if self._device.on_gpu:
            self.kernels.launch("widen_iterates", narrower.data, data, data.size, threads=data.size)
        else:
            data[:] = narrower.data
        self.launch("load_iterates", None)

    def run(self, iterations: int, parts: int, step_ratio: float, relaxation: float) -> None:
        """Each iteration steps the spatial duals `parts` times. The last is not over-relaxed."""
        if (slab := self._backend.slab) is None:
            return self._step(iterations, parts, step_ratio, relaxation)
        for count in slab.spans(iterations):
            with slab.exchange([self.data]):
                self._problem.own.zone = Zone.INTERIOR
                self._step(count, parts, step_ratio, relaxation)
            self._problem.own.zone = Zone.RIM
            self._step(count, parts, step_ratio, relaxation)

    def _step(self, iterations: int, parts: int, step_ratio: float, relaxation: float) -> None:
        if not self._device.on_gpu:
            return self.launch("step_iterates", iterations, parts, step_ratio, relaxation)
        for iteration in range(iterations):
            self._problem.own.pair, last = iteration, iteration + 1 == iterations
            for part in range(parts):
                for kernel in "step_columns", "step_duals":
                    self.launch(kernel, step_ratio, 1.0 if last else relaxation, part, parts)

    def twin(self) -> Iterates:
        """Return buffers for the same problem, whose state is to be set by `blend`."""
        twin = copy.copy(self)
        twin.data = self._device.zeros(self.data.size, self.data.dtype)
        twin._struct = self._struct.replaced(data=twin.data)
        return twin

    def blend(self, latest: Iterates, kept: float) -> None:
        """Move towards the state of `latest`, and leave the share `kept` of the difference."""
        size = self.data.size
        self.kernels.launch("blend_iterates", self._struct, latest.data, size, kept, threads=size)

    def certify(self) -> RelaxationSums:
        """Return sums in working units, with no allowance for rounding."""
        if (slab := self._backend.slab) is not None:
            renew(slab.exchange([self.data]))
        if self._device.on_gpu:
            self.launch("settle_iterates")
            self.launch("certify_iterates", self.parts)
            sums = self.summed_parts()
        else:
            self.launch("certify_iterates", self._total)
            sums = RelaxationSums(*on_host(self._total).tolist())
        return sums if slab is None else RelaxationSums._make(slab.ranks.totals(sums))

    def round(self, threshold: float, answer: Answer) -> None:
        """Must follow `certify`."""
        self._backend.written(answer, partial(self.launch, "round_iterates", threshold))
        if self._backend.slab is not None:
            self._backend.slab.refreshed(answer)

    def shares(self) -> NDArray[np.float64]:
        """Return (pixel, label), or for sublabels (pixel, interval) after a first column of 0."""
        model, layout = self.source.model, self.layout
        slots = model.first_settled + np.arange(layout.levels) * (
            model.slots_per_level + layout.axes
        )
        tiles = on_host(self.data).reshape(layout.shape)[:, :, slots]
        return shares_of_level_sets(untiled(self.source.problem, tiles))
