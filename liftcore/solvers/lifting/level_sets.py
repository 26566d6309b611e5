"""The relaxed level sets of isotropic TV and their duals: see csrc/lifting/level_set_tiles.hpp."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from liftcore.core import rounding
from liftcore.runtime.arguments import Argument, Struct, struct_type, written_by
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.cpu_layouts import kernels_for
from liftcore.solvers.lifting.layouts import level_set_layout
from liftcore.solvers.lifting.messages import Messages

LevelSetsStruct = struct_type("lifting/level_set_tiles.hpp", "LevelSets")


@written_by("lifting/level_set_bound.hpp")
class LevelSetTotals(NamedTuple):
    relaxed_energy: float
    bound: float
    primal_slack: float
    dual_slack: float
    window_slack: float
    active_cells: float
    shrinkage: float

    @classmethod
    def joined(cls, parts: Sequence[LevelSetTotals]) -> LevelSetTotals:
        """Duals cross between the parts, so all of them must shrink alike."""
        most = max(part.shrinkage for part in parts)
        bound = rounding.sum_below(part.bound * part.shrinkage for part in parts) / most
        totals = cls._make(map(math.fsum, zip(*parts, strict=True)))
        return totals._replace(bound=bound, shrinkage=most)


class LevelSets(ABC):
    """With a slab they are iterated on the halo too, and their totals are the whole grid's."""

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, unit: float, real_bytes: int
    ) -> None:
        self._backend, self._problem = backend, backend.struct(problem)
        self.layout: Any = level_set_layout(backend.device, problem.lengths, len(problem.values))
        self.buffers = self.layout.buffers(real_bytes).allocate(backend.device)
        # The first of each is the present state. A GPU writes the next one into a second.
        self.cells, self.windows = self.buffers["cells"], self.buffers["windows"]
        self.unit, self.real_bytes = unit, real_bytes
        self._widest_step = float(np.diff(problem.values).max())

    def _struct(self) -> Struct:
        return LevelSetsStruct(
            lanes=self.layout.lanes,
            real_bytes=self.real_bytes,
            unit=self.unit,
            widest_step=self._widest_step,
            cells=self.cells[0],
            windows=self.windows[0],
        )

    @abstractmethod
    def _start(self, labelling: Labelling, messages: Struct | None) -> None: ...

    @abstractmethod
    def _resume(self, narrower: LevelSets) -> None: ...

    @abstractmethod
    def _step(self, iterations: int, step_ratio: float) -> None: ...

    @abstractmethod
    def _certify(self, threshold: float, margin: float, labelling: Labelling) -> list[float]: ...

    def _renew_halo(self) -> None:
        if (slab := self._backend.slab) is not None:
            renew(slab.exchange([*self.cells, self.windows[0]]))

    def start(self, labelling: Labelling, messages: Messages | None) -> None:
        """Load the problem, with columns from `labelling` and duals from any 16-bit `messages`."""
        self._start(self._backend.on_device(labelling), messages.struct() if messages else None)
        self._renew_halo()

    def resume(self, narrower: LevelSets) -> None:
        """Load the problem, with the columns and duals of buffers that have the same unit."""
        self._resume(narrower)
        self._renew_halo()

    def run(self, iterations: int, step_ratio: float) -> None:
        slab = self._backend.slab
        for count in [iterations] if slab is None else slab.spans(iterations):
            self._step(count, step_ratio)
            self._renew_halo()

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> LevelSetTotals:
        backend = self._backend
        own = LevelSetTotals(*backend.written(labelling, partial(self._certify, threshold, margin)))
        self._renew_halo()  # the windows have moved
        return LevelSetTotals.joined(backend.slab.ranks.gather(own)) if backend.slab else own


class CpuLevelSets(LevelSets):
    def _launch(self, kernel: str, *arguments: Argument) -> None:
        kernels = kernels_for(self._backend.device, self.layout.lanes)
        kernels.launch(kernel, self._problem, self._struct(), *arguments)

    def _start(self, labelling: Labelling, messages: Struct | None) -> None:
        self._launch("load_level_sets", labelling, messages)

    def _resume(self, narrower: LevelSets) -> None:
        self.cells[0][:], self.windows[0][:] = narrower.cells[0], narrower.windows[0]
        self._launch("load_level_sets", None, None)

    def _step(self, iterations: int, step_ratio: float) -> None:
        self._launch("step_level_sets", iterations, step_ratio)

    def _certify(self, threshold: float, margin: float, labelling: Labelling) -> list[float]:
        totals = np.empty(len(LevelSetTotals._fields))
        self._launch("certify_level_sets", threshold, margin, labelling, totals)
        return list(totals.tolist())
