"""A back end for one rank's slab, over that of a device: see backends.lifting.LiftingBackend.

What it returns is about the whole grid, so the methods run as they do in one process. Answers stay
on the host. The first-order methods iterate on their halo too, and renew it once it is stale.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from liftcore.runtime.cuda.foreign import on_host
from liftcore.runtime.mpi.slabs import Slab, renew
from liftcore.solvers.labelling.problem import LabelProblem, MessageScale, SurfaceTotals
from liftcore.solvers.labelling.relaxed_problem import CellProblem, CellSums, CostKind
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.labelling.slab_incumbent import SlabIncumbent
from liftcore.solvers.lifting import seam
from liftcore.solvers.lifting.buffers import LiftingBackend
from liftcore.solvers.lifting.cpu import CpuLifting

Host = NDArray[Any]


class SlabLifting:
    def __init__(self, inner: LiftingBackend, slab: Slab, threads: int) -> None:
        self.inner, self.slab, self._host = inner, slab, CpuLifting(threads)
        self._cost: Any = None
        self._seams: seam.Seams | None = None
        slab.ranks.require_same(device=(inner.device.partition(":")[0], f"{inner.lanes} lanes"))

    def __getattr__(self, name: str) -> Any:
        """Sizes and layouts are the device's, and all that concerns answers is the host's."""
        on_host = ["reads_in_place", "place_cost", "first_look", "upload", "new_labelling"]
        return getattr(self._host if name in on_host else self.inner, name)

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self.slab.ranks.agree_on_memory(lambda: self.inner.require_memory(needed, what, advice))

    def download(self, array: Any) -> Host:
        return on_host(array)

    def close(self) -> None:
        self._cost = self._seams = None
        self.inner.close()

    def incumbent(self, problem: LabelProblem, cheapest: Host) -> SlabIncumbent:
        return SlabIncumbent(self._host, problem, cheapest)

    def _on_device(self, problem: LabelProblem, first_row: int = 0) -> LabelProblem:
        """`problem` may be some rows of the first one that came."""
        if self.inner.device == "cpu":
            return problem
        if self._cost is None:
            whole = problem.cost if problem.cost.base is None else problem.cost.base
            self._cost = self.inner.upload(whole)
        start = first_row * problem.cost[0].size
        cost = self._cost.part(start, start + problem.cost.size)
        cost.shape = problem.cost.shape
        return dataclasses.replace(problem, cost=cost)

    def written(self, answer: Host, write: Callable[[Any], Any]) -> Any:
        """Let a kernel of the device change an answer."""
        twin = self.inner.upload(answer)
        outcome = write(twin)
        if twin is not answer:
            answer[:] = self.inner.download(twin)
        return outcome

    def messages(
        self,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[Any] | None = None,
        inherited_factor: int = 1,
    ) -> Any:
        if problem.slab is None:
            return LoneMessages(self, self.inner.messages(self._on_device(problem), scale))
        lean, resumed = seam.lean_problem(problem), bool(inherited)
        on_device = self._on_device(lean, self.slab.own.start)
        inner: Any = self.inner.messages(on_device, scale, inherited, inherited_factor)
        narrower, self._seams = self._seams, seam.Seams(self.slab, lean, inner)
        if resumed and narrower is not None:
            self._seams.inherit(narrower, inherited_factor)
        return SlabMessages(self, inner, self._seams)

    def surfaces(self, problem: LabelProblem, unit: float, real_bytes: int) -> SlabSurfaces:
        return SlabSurfaces(self, self.inner.surfaces(self._on_device(problem), unit, real_bytes))

    def cells(self, source: CellProblem, real_bytes: int) -> SlabCells:
        self._seams = None
        on_device = dataclasses.replace(source, problem=self._on_device(source.problem))
        return SlabCells(self, self.inner.cells(on_device, real_bytes))


class _Wrapper:
    def __init__(self, backend: SlabLifting, inner: Any) -> None:
        self._backend, self._slab, self.inner = backend, backend.slab, inner

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["inner"], name)

    def _renew(self) -> None:
        renew(self._slab.exchange(self.inner.shared()))


class LoneMessages(_Wrapper):
    """On the widened slab, with no word from the other ranks: a start, and no bound."""

    def run(self, momentum: Sequence[int], labelling: Host, tilt: float = 0) -> list[float]:
        self._backend.written(labelling, lambda twin: self.inner.run(momentum, twin, tilt))
        return [0.0]


class SlabMessages(_Wrapper):
    def __init__(self, backend: SlabLifting, inner: Any, seams: seam.Seams) -> None:
        super().__init__(backend, inner)
        self._seams = seams

    def run(self, momentum: Sequence[int], labelling: Host, tilt: float = 0) -> list[float]:
        rows = labelling.reshape(self._slab.wide_rows, -1)[seam.lean_rows(self._slab)].reshape(-1)
        parts = []
        for number, amount in enumerate(momentum, 1):
            added = self._seams.split(amount)
            if number < len(momentum):
                (bound,) = self.inner.run([amount], None)
            else:
                (bound,) = self._backend.written(
                    rows, lambda to: self.inner.run(momentum[-1:], to, tilt)
                )
            parts.append((bound, added))
            self._seams.balance()
        return [
            seam.total_bound(each) for each in zip(*self._slab.ranks.gather(parts), strict=True)
        ]


class SlabSurfaces(_Wrapper):
    def start(self, labelling: Host, messages: LoneMessages | None) -> None:
        self.inner.start(self._backend.inner.upload(labelling), messages and messages.inner)
        self._renew()

    def resume(self, narrower: SlabSurfaces) -> None:
        self.inner.resume(narrower.inner)
        self._renew()

    def run(self, iterations: int, balance: float) -> None:
        for count in self._slab.spans(iterations):
            self.inner.run(count, balance)
            self._renew()

    def certify(self, threshold: float, margin: float, labelling: Host) -> SurfaceTotals:
        own = self._backend.written(labelling, lambda to: self.inner.certify(threshold, margin, to))
        self._renew()  # the windows have moved
        return SurfaceTotals.joined(self._slab.ranks.gather(own))


class SlabCells(_Wrapper):
    def start(self, answer: Host) -> None:
        self.inner.start(self._backend.inner.upload(answer))

    def resume(self, narrower: SlabCells) -> None:
        self.inner.resume(narrower.inner)

    def run(self, iterations: int, parts: int, balance: float, relaxation: float) -> None:
        for count in self._slab.spans(iterations):
            with self._slab.exchange(self.inner.shared()):
                self.inner.run(count, parts, balance, relaxation, Zone.INTERIOR)
            self.inner.run(count, parts, balance, relaxation, Zone.RIM)

    def twin(self) -> SlabCells:
        return SlabCells(self._backend, self.inner.twin())

    def blend(self, latest: SlabCells, kept: float) -> None:
        self.inner.blend(latest.inner, kept)

    def certify(self) -> CellSums:
        self._renew()
        return CellSums._make(self._slab.ranks.totals(self.inner.certify()))

    def round(self, threshold: float, answer: Host) -> None:
        self._backend.written(answer, lambda twin: self.inner.round(threshold, twin))
        self._slab.refreshed(answer)

    def value_energy(self, kind: CostKind, candidate: Host, known: Host) -> float:
        allowed = self._backend.inner.upload(known)
        own = self._backend.written(
            candidate, lambda to: self.inner.value_energy(kind, to, allowed)
        )
        return self._slab.ranks.totals([own])[0]
