"""Lifting's two methods on one rank's slab, over the buffers of a device.

What they return is about the whole grid, so the methods run as they do in one process.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting import seam
from liftcore.solvers.lifting.buffers import LevelSetTotals

Host = NDArray[Any]


class _Wrapper:
    def __init__(self, backend: LabellingBackend, inner: Any) -> None:
        assert backend.slab is not None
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
    def __init__(self, backend: LabellingBackend, inner: Any, seams: seam.Seams) -> None:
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

    def received(self, problem: LabelProblem) -> Host:
        return self._seams.received()


class SlabLevelSets(_Wrapper):
    def start(self, labelling: Host, messages: LoneMessages | None) -> None:
        self.inner.start(self._backend.on_device(labelling), messages and messages.inner)
        self._renew()

    def resume(self, narrower: SlabLevelSets) -> None:
        self.inner.resume(narrower.inner)
        self._renew()

    def run(self, iterations: int, step_ratio: float) -> None:
        for count in self._slab.spans(iterations):
            self.inner.run(count, step_ratio)
            self._renew()

    def certify(self, threshold: float, margin: float, labelling: Host) -> LevelSetTotals:
        own = self._backend.written(labelling, lambda to: self.inner.certify(threshold, margin, to))
        self._renew()  # the windows have moved
        return LevelSetTotals.joined(self._slab.ranks.gather(own))
