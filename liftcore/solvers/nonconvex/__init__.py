"""Restoration with exponents that may lie below 1, to a stationary point and with no bound.

Both solvers lower a smoothed energy through linear systems, which conjugate gradients solve with a
diagonal preconditioner. See docs/theory/nonconvex.md; Chan and Liang, "Half-Quadratic Algorithm for
lp-lq Problems with Applications to TV-l1 Image Restoration and Compressive Sensing" (2014); and
Hintermüller and Wu, "A Smoothing Descent Method for Nonconvex TV^q-Models" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.nonconvex.half_quadratic import HalfQuadratic
from liftcore.solvers.nonconvex.reweighted import SmoothedResult
from liftcore.solvers.nonconvex.self_test import DOCTOR, problem
from liftcore.solvers.nonconvex.smoothing_newton import SmoothingNewton

__all__ = ["HalfQuadratic", "SmoothedResult", "SmoothingNewton"]

TRIALS = {name: Trial(SmoothingNewton, problem, options) for name, options in DOCTOR.items()}
TRIALS["half-quadratic"] = Trial(HalfQuadratic, problem, ("p", None))
