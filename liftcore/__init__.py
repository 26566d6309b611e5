"""Variational problems of computer vision, solved with a bound on the distance to the optimum.

The names below are the public interface. Everything in the submodules is private.
"""

from liftcore.pieces import QuadraticPieces
from liftcore.regularizers import TV, Huber, Lipschitz, Quadratic
from liftcore.result import ConvergenceWarning, Result
from liftcore.solvers.lifting import Lifting
from liftcore.solvers.max_flow import ContinuousMaxFlow
from liftcore.solvers.product_solver import MatchResult
from liftcore.solvers.shape_matching import MeshRepairWarning, ShapeMatching
from liftcore.solvers.sublabel import SublabelLifting
from liftcore.solvers.vector_lifting import VectorLifting, VectorResult
from liftcore.tasks.denoise import DenoiseResult, denoise
from liftcore.tasks.flow import FlowResult, optical_flow
from liftcore.tasks.focus import FocusResult, depth_from_focus
from liftcore.tasks.match import match_shapes
from liftcore.tasks.morph import interpolate_shapes
from liftcore.tasks.segment import SegmentResult, segment
from liftcore.tasks.stereo import StereoResult, stereo
from liftcore.tasks.unwrap import PhaseResult, unwrap_phase

__version__ = "0.1.0"
__all__ = [
    "TV",
    "ContinuousMaxFlow",
    "ConvergenceWarning",
    "DenoiseResult",
    "FlowResult",
    "FocusResult",
    "Huber",
    "Lifting",
    "Lipschitz",
    "MatchResult",
    "MeshRepairWarning",
    "PhaseResult",
    "Quadratic",
    "QuadraticPieces",
    "Result",
    "SegmentResult",
    "ShapeMatching",
    "StereoResult",
    "SublabelLifting",
    "VectorLifting",
    "VectorResult",
    "denoise",
    "depth_from_focus",
    "interpolate_shapes",
    "match_shapes",
    "optical_flow",
    "segment",
    "stereo",
    "unwrap_phase",
]
