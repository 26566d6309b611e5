"""Labelling with any cost: to the global optimum under a convex regulariser, and else with a bound.

Anisotropic terms are solved by sequential tree-reweighted message passing (TRW-S), and where they
are not convex, graph cuts improve its labelling. Isotropic ones are relaxed over the level sets of
the labelling, and solved by a primal-dual method (PDHG). See docs/theory/level-sets.md,
docs/theory/trws.md, and Pock, Cremers, Bischof and Chambolle, "Global Solutions of Variational
Models with Convex Regularization" (2010).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.lifting.candidates import CandidateLifting, trial_problem
from liftcore.solvers.lifting.inputs import peak_bytes
from liftcore.solvers.lifting.self_test import DOCTOR, graph_problem, problem
from liftcore.solvers.lifting.solver import Lifting

__all__ = ["CostStrips", "Lifting", "peak_bytes"]

TRIALS = {name: Trial(Lifting, problem, options) for name, options in DOCTOR.items()}
TRIALS["optical flow's candidates"] = Trial(CandidateLifting, trial_problem)
TRIALS["Lifting, 8 neighbours"] = Trial(Lifting, graph_problem, (False,))
TRIALS["Lifting, a graph"] = Trial(Lifting, graph_problem, (True,))
