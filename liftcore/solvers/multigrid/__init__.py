"""Poisson's equation on a grid, with a varying coefficient and a mask if need be.

Geometric multigrid V-cycles solve it, alone or as the preconditioner of conjugate gradients. See
docs/multigrid.md, and Köstler, Feichtinger, Rüde and Aoki, "A Geometric Multigrid Solver on Tsubame
2.0" (2014).
"""

from liftcore.solvers.multigrid.self_test import trials_of
from liftcore.solvers.multigrid.solver import Multigrid

__all__ = ["Multigrid"]

TRIALS = trials_of(Multigrid)
