"""What the buffers of Lifting's two methods offer, on either device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type, written_by
from liftcore.runtime.buffers import Buffer
from liftcore.solvers.labelling.problem import Labelling, LabelProblem

ScaleStruct = struct_type("lifting/message_units.hpp", "MessageScale")


class MessageScale(NamedTuple):
    """How costs and weights become the messages' numbers: see csrc/lifting/message_units.hpp."""

    entry_bytes: int
    unit: float
    limit: int
    weight_cap: float
    step: float
    even_steps: bool
    ceiling: float = math.inf

    def struct(self) -> Struct:
        return ScaleStruct(**self._asdict())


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
        most, bounds = max(p.shrinkage for p in parts), [p.bound * p.shrinkage for p in parts]
        bound = (math.fsum(bounds) - 1e-15 * sum(map(abs, bounds))) / most
        totals = cls._make(map(math.fsum, zip(*parts, strict=True)))
        return totals._replace(bound=bound, shrinkage=most)


class Messages(Protocol):
    """Costs and messages for TRW-S."""

    scale: MessageScale
    current: list[Any]

    def run(self, momentum: Sequence[int], labelling: Labelling, tilt: float = 0) -> list[float]:
        """Run one iteration for each `momentum`, in 32nds. Return their bounds, in units.

        The last one rounds into `labelling`, unless that is None.
        """

    def received(self, problem: LabelProblem) -> NDArray[np.float64]:
        """Return the sum of the messages to each own pixel, for each label and in units."""

    def from_next(self, problem: LabelProblem, pixels: range, axis: int) -> NDArray[np.float64]:
        """Return what some pixels receive from their next neighbours along an axis, in units."""

    def keep_only_current(self) -> None:
        """Free what a successor does not read. No iteration may follow."""


class LevelSets(Protocol):
    """The relaxed level sets of isotropic TV, and their duals."""

    lanes: int
    unit: float
    real_bytes: int

    def start(self, labelling: Labelling, messages: Any) -> None:
        """Load the problem, with columns from `labelling` and duals from any 16-bit `messages`."""

    def resume(self, narrower: Any) -> None:
        """Load the problem, with the columns and duals of buffers that have the same unit."""

    def run(self, iterations: int, step_ratio: float) -> None: ...

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> LevelSetTotals: ...

    def shared(self) -> list[Buffer]:
        """Return the buffers whose halo ranks exchange: first the cells."""


def momentum(iteration: int, convex: bool = True) -> int:
    """Return the momentum in 32nds, for an iteration counted from the last restart.

    Other terms than convex ones round better with less, and their bound settles soon anyway. What
    is left after many iterations is flow that must cross wide areas, for which more is better.
    """
    if iteration < 2 or not convex:
        return 25 * (iteration >= 2)
    return 28 if iteration < 48 else 30 if iteration < 80 else 31
