"""The continuous matching of two triangle meshes that keeps their orientation.

It is an integer programme on the product of the meshes. Column generation with primal-dual steps
(PDHG) solves its linear relaxation, and small integer programmes round that. See
docs/theory/shape-matching.md, and Schmidt, Windheuser, Schlickewei and Cremers, "Dense Elastic 3D
Shape Matching" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.shape_matching.product_solver import MatchResult
from liftcore.solvers.shape_matching.self_test import DOCTOR, problem
from liftcore.solvers.shape_matching.solver import MeshRepairWarning, ShapeMatching

__all__ = ["MatchResult", "MeshRepairWarning", "ShapeMatching"]

TRIALS = {name: Trial(ShapeMatching, problem, options) for name, options in DOCTOR.items()}
