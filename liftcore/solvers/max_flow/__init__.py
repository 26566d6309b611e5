"""Labelling with total variation, as a continuous maximum flow.

An augmented Lagrangian method maximises the flow through the layers between the labels, and its
multipliers are the relaxed labelling. See docs/theory/max-flow.md, and Bae, Yuan, Tai and Boykov,
"A Fast Continuous Max-Flow Approach to Non-Convex Multi-Labeling Problems" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.max_flow.self_test import DOCTOR, problem
from liftcore.solvers.max_flow.solver import ContinuousMaxFlow, peak_bytes

__all__ = ["ContinuousMaxFlow", "peak_bytes"]

TRIALS = {name: Trial(ContinuousMaxFlow, problem, options) for name, options in DOCTOR.items()}
