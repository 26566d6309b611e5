"""Total variation for fields of rotations, rigid motions, tensors, frames and angles.

A primal-dual method (PDHG) projects onto the manifold in its primal step, and its dual point gives
the bound. See docs/theory/manifolds.md, and Rosman, Wang, Tai, Kimmel and Bruckstein, "Fast
Regularization of Matrix-Valued Images" (2014).
"""

from liftcore.core.self_test import Trial
from liftcore.solvers.manifold_tv.buffers import memory_need
from liftcore.solvers.manifold_tv.self_test import DOCTOR, problem
from liftcore.solvers.manifold_tv.solver import ManifoldTV

__all__ = ["ManifoldTV", "memory_need"]

TRIALS = {name: Trial(ManifoldTV, problem, options) for name, options in DOCTOR.items()}
