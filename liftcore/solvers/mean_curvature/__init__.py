"""Denoising that penalises the mean curvature of the image's graph. It has no bound.

An augmented Lagrangian method splits the energy into pointwise steps and screened Poisson
equations. See docs/theory/curvature.md, and Zhu, Tai and Chan, "A Fast Algorithm for a Mean
Curvature Based Image Denoising Model Using Augmented Lagrangian Method" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.mean_curvature.self_test import DOCTOR, problem
from liftcore.solvers.mean_curvature.solver import MeanCurvature, memory_need

__all__ = ["MeanCurvature", "memory_need"]

TRIALS = {name: Trial(MeanCurvature, problem, options) for name, options in DOCTOR.items()}
