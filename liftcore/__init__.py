"""Variational problems of computer vision, solved with a bound on the distance to the optimum.

The names below are the public interface. Everything in the submodules is private.
"""

from liftcore.regularizers import TV
from liftcore.result import ConvergenceWarning, Result
from liftcore.solvers.lifting import Lifting
from liftcore.tasks.stereo import StereoResult, stereo

__version__ = "0.1.0"
__all__ = ["TV", "ConvergenceWarning", "Lifting", "Result", "StereoResult", "stereo"]
