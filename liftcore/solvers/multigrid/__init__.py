"""Poisson's equation on a grid, with a varying coefficient and a mask if need be.

Geometric multigrid V-cycles solve it, alone or as the preconditioner of conjugate gradients. See
docs/theory/multigrid.md, and Köstler, Feichtinger, Rüde and Aoki, "A Geometric Multigrid Solver on
Tsubame 2.0" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.multigrid.self_test import DOCTOR, problem
from liftcore.solvers.multigrid.solver import Multigrid

__all__ = ["Multigrid"]

TRIALS = {name: Trial(Multigrid, problem, options) for name, options in DOCTOR.items()}
