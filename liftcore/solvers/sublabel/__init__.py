"""Continuous values with any cost and total variation, from a few intervals of labels.

The cost is replaced by its convex envelope on each interval, and a primal-dual method (PDHG) solves
that relaxation. See docs/theory/sublabel.md, and Möllenhoff, Laude, Moeller, Lellmann and Cremers,
"Sublabel-Accurate Relaxation of Nonconvex Energies" (2016).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.sublabel.pieces import QuadraticPieces
from liftcore.solvers.sublabel.self_test import DOCTOR, problem
from liftcore.solvers.sublabel.solver import SublabelLifting

__all__ = ["QuadraticPieces", "SublabelLifting"]

TRIALS = {name: Trial(SublabelLifting, problem, options) for name, options in DOCTOR.items()}
