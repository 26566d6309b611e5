"""Labelling with several channels, which the cost or the regulariser joins.

Message passing gives a first answer and bound. A primal-dual method (PDHG) then solves the convex
relaxation, with column generation over the tuples of a joint cost. See
docs/theory/vector-lifting.md; Goldstein, Bresson and Osher, "Global Minimization of Markov Random
Fields with Applications to Optical Flow" (2012); and Strekalovskiy, Chambolle and Cremers, "Convex
Relaxation of Vectorial Problems with Coupled Regularization" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.vector_lifting.inputs import peak_bytes
from liftcore.solvers.vector_lifting.self_test import DOCTOR, problem
from liftcore.solvers.vector_lifting.solver import VectorLifting, VectorResult

__all__ = ["VectorLifting", "VectorResult", "peak_bytes"]

TRIALS = {name: Trial(VectorLifting, problem, options) for name, options in DOCTOR.items()}
