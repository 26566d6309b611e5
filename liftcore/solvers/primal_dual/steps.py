"""Chooses between the two kinds of step sizes."""

from __future__ import annotations

from liftcore.core.pdhg_steps import AcceleratedSteps, BalancedSteps
from liftcore.solvers.primal_dual.buffers import Fit, RestorationProblem


def _stencil(problem: RestorationProblem, power: int) -> float:
    lengths = problem.shape[:0:-1]
    pairs = zip(problem.inverse_spacing, lengths, strict=False)
    return max(sum(scale**power for scale, length in pairs if length > 1), 1.0)


def steps_for(problem: RestorationProblem) -> AcceleratedSteps | BalancedSteps:
    if problem.fit is Fit.SQUARES and problem.second_weight is None:
        assert problem.confidence is not None
        least, most = float(problem.confidence.min()), float(problem.confidence.max())
        if least > 0.01 * most:
            largest = max(1e-30, *(float(weight.max()) for weight in problem.weights))
            norm = 4 * _stencil(problem, 2)
            return AcceleratedSteps(norm, max(least, 1e-20), problem.epsilon / largest)
    pull = 1.0
    if problem.confidence is not None and problem.limits is None:
        pull = float(problem.confidence.max()) * max(problem.shape)
    slopes = problem.second_weight is not None
    return BalancedSteps(2 * _stencil(problem, 1), len(problem.weights), pull, slopes)
