"""Tunes the ratio of the primal and the dual step, from how the gap is made up."""

from __future__ import annotations


class StepRatio:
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
