"""Tunes the primal-dual method from how its gap is made up, so that nobody else has to."""

from __future__ import annotations

from liftcore.solvers.labelling.problem import SurfaceTotals

# The primal slack over the dual one when the steps are at their best, and the ratio of steps that
# usually gives it. Both were measured on stereo, segmentation and random volumes.
BEST_SLACK_RATIO = 0.8
FIRST_BALANCE = 1.3

FIRST_MARGIN = 0.003


class Balance:
    """The dual step over the primal one, steered towards a given primal slack over the dual one.

    It changes only at the end of an epoch, and epochs grow: the iterates oscillate, and a ratio
    that followed them closely would pump the oscillation up.
    """

    def __init__(self, first: float, slack_ratio: float, least_share: float = 1e-9) -> None:
        self.value, self._slack_ratio = first, slack_ratio
        self._least, self._most = least_share * first, 1e6 * first
        self._iterations = self._epoch_start = 0
        self._primal_slack = self._dual_slack = 0.0

    def observe(self, primal_slack: float, dual_slack: float, iterations: int) -> None:
        self._iterations += iterations
        self._primal_slack += primal_slack
        self._dual_slack += dual_slack
        if self._iterations - self._epoch_start < max(12, self._iterations / 5):
            return
        if self._primal_slack > 0 and self._dual_slack > 0:
            # The side that holds too much of the gap gets the longer step.
            excess = self._primal_slack / self._dual_slack / self._slack_ratio
            self.value *= min(max(excess, 0.02), 50) ** -0.3
            self.value = min(max(self.value, self._least), self._most)
        self._epoch_start, self._primal_slack, self._dual_slack = self._iterations, 0.0, 0.0


class StepControl:
    """For isotropic TV: the ratio of the steps, and the margin by which labels leave a window."""

    def __init__(self) -> None:
        self.balance, self.margin = Balance(FIRST_BALANCE, BEST_SLACK_RATIO), 0.0

    def observe(self, totals: SurfaceTotals, iterations: int) -> None:
        if totals.window_slack > totals.primal_slack + totals.dual_slack:
            # The windows hold the iteration back.
            self.margin = min(3 * self.margin + FIRST_MARGIN, 1e3)
        else:
            self.margin *= 0.8
        self.balance.observe(totals.primal_slack, totals.dual_slack, iterations)
