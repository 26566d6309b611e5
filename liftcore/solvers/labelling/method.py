"""What a labelling solver asks of its method, and methods that run one after another."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.progress import relative_gap
from liftcore.solvers.labelling.marginals import Marginals, shares_of_labels


class Method:
    """Improves an incumbent, and proves `bound` on its energy. Its figures leave out the floor.

    This base class runs no iterations, and so serves where the start is the optimum.
    """

    seconds_per_iteration = math.inf  # the guess until one has been timed
    marginal_bytes = 32  # for each cell, at the peak of `marginals`
    doubtful_gap = 0.05  # a solve that ends on an estimate with a wider one draws a warning
    advice = (  # for a solve that ends with a wide gap
        "The relaxation is loose for this regularizer. Try a lower weight, a convex term, costs "
        "that tell the labels apart more clearly, or fewer forbidden pairs"
    )

    def __init__(self, problem: Any, incumbent: Any) -> None:
        self.problem, self.incumbent, self.bound = problem, incumbent, 0.0
        self._thresholded = False

    def _holds_threshold(self, leads: bool, thresholded: Callable[[], Any]) -> bool:
        """Make the latest relaxed point the answer, if it `leads` all points and labellings so far.

        The best labelling favours the grid's axes, as it must pay for a staircase where a relaxed
        point can blur a diagonal. So nothing may be fused into a threshold, which this tells of.
        """
        if leads and self.problem.thresholds and self.incumbent.take(thresholded()):
            self._thresholded = True
        return self._thresholded

    @property
    def energy(self) -> float:
        return float(self.incumbent.energy)

    def enclosure(self) -> tuple[float, float] | None:
        """Return the energy and the bound of a relaxation that is not tight, if there is one."""
        return (self.energy, self.bound) if self.problem.isotropic else None

    def residual(self, negligible: float = SMALLEST_UNIT) -> float:
        gap = relative_gap(self.energy, self.bound, negligible)
        if (relaxed := self.enclosure()) is None:
            return gap
        return min(gap, relative_gap(max(relaxed), min(relaxed), negligible))

    def batch_size(self, tol: float) -> int:
        return 1

    def advance(self, iterations: int, tol: float) -> int | None:
        """See Solver._advance."""
        return None

    def settled(self, tol: float) -> bool:
        """Tell whether it expects to gain less than `tol`, although its gap is wider."""
        return False

    def obstacle(self) -> str | None:
        return None

    def conclude(self) -> None:
        """Do what lowers the energy, but is too slow for each evaluation."""

    def marginals(self) -> Marginals:
        """Return an array (own pixel, label) for each channel. By default the answer has it all."""
        labels = self.incumbent.indices().reshape(self.problem.pixels, -1)
        channels = zip(self.problem.owned(labels).T, self.problem.counts, strict=True)
        return Marginals("shares", [shares_of_labels(*channel) for channel in channels])

    def relaxed_answer(self) -> tuple[Any, float] | None:
        """Return the thresholded relaxed answer in label indices, and its share of boxes."""
        return None

    def message_from_below(self, pixels: range) -> NDArray[np.float64] | None:
        """Return what a whole row of the grid receives from the next row, if it has messages."""
        return None

    def start_from(self, labels: NDArray[np.int32]) -> None:
        """Offer a labelling in the host's memory. No later answer has a higher energy."""
        incumbent = self.incumbent
        incumbent.start_from(incumbent.pricing.device.upload(self.problem.in_own_order(labels)))

    def inherit(self, earlier: Method) -> None:
        """Take over what helps from the method of the same problem with other costs."""

    def close(self) -> None:
        """Free what is not on the solver's own device."""


class Stages(Method):
    """Runs methods one after another on one incumbent, such as messages and then a relaxation."""

    def __init__(self, problem: Any, first: Method) -> None:
        super().__init__(problem, first.incumbent)
        self.stage = first

    def _successor(self) -> Method | None:
        """Return the next stage, if the present one has done its part."""
        raise NotImplementedError

    def _proven(self) -> float:
        """Return what the present stage's bound proves for the problem itself."""
        return self.stage.bound

    def advance(self, iterations: int, tol: float) -> int | None:
        self.stage = self._successor() or self.stage
        counted = self.stage.advance(iterations, tol)
        self.bound = max(self.bound, self._proven())
        return counted

    def batch_size(self, tol: float) -> int:
        return self.stage.batch_size(tol)

    def enclosure(self) -> tuple[float, float] | None:
        return self.stage.enclosure()

    def marginals(self) -> Marginals:
        return self.stage.marginals()

    def relaxed_answer(self) -> tuple[Any, float] | None:
        return self.stage.relaxed_answer()
