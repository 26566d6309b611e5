"""Convex restoration: a fit to data, perhaps through a linear operator, plus TV, Huber or TGV.

The primal-dual hybrid gradient method (PDHG) solves it, and its dual point gives the bound. See
docs/theory/primal-dual.md, and Bredies, "Recovering Piecewise Smooth Multichannel Images by
Minimization of Convex Functionals with Total Generalized Variation Penalty" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.primal_dual.memory import memory_need
from liftcore.solvers.primal_dual.self_test import DOCTOR, problem
from liftcore.solvers.primal_dual.solver import PrimalDual

__all__ = ["PrimalDual", "memory_need"]

TRIALS = {name: Trial(PrimalDual, problem, options) for name, options in DOCTOR.items()}
