"""Variational problems of computer vision, solved with a bound on the distance to the optimum.

The names below are the public interface. Of the submodules, only `operators` is public.
"""

from liftcore import operators
from liftcore.pieces import QuadraticPieces
from liftcore.regularizers import TGV, TV, Huber, Lipschitz, Quadratic
from liftcore.result import ConvergenceWarning, Result
from liftcore.solvers.half_quadratic import HalfQuadratic
from liftcore.solvers.lifting import Lifting
from liftcore.solvers.manifold_tv import ManifoldTV
from liftcore.solvers.max_flow import ContinuousMaxFlow
from liftcore.solvers.mean_curvature import MeanCurvature
from liftcore.solvers.multigrid import Multigrid
from liftcore.solvers.primal_dual import PrimalDual
from liftcore.solvers.product_solver import MatchResult
from liftcore.solvers.reweighted import SmoothedResult
from liftcore.solvers.shape_matching import MeshRepairWarning, ShapeMatching
from liftcore.solvers.smoothing_newton import SmoothingNewton
from liftcore.solvers.sublabel import SublabelLifting
from liftcore.solvers.vector_lifting import VectorLifting, VectorResult
from liftcore.tasks.denoise import DenoiseResult, denoise
from liftcore.tasks.flow import FlowResult, optical_flow
from liftcore.tasks.focus import FocusResult, depth_from_focus
from liftcore.tasks.match import match_shapes
from liftcore.tasks.morph import interpolate_shapes
from liftcore.tasks.priors import RestoreResult
from liftcore.tasks.reconstruct import reconstruct
from liftcore.tasks.restore import deblur, dequantize, inpaint, zoom
from liftcore.tasks.segment import SegmentResult, segment
from liftcore.tasks.stereo import StereoResult, stereo
from liftcore.tasks.tensors import TensorResult, fit_tensors
from liftcore.tasks.tonemap import ToneResult, tonemap
from liftcore.tasks.unwrap import PhaseResult, unwrap_phase

__version__ = "0.1.0"
__all__ = [
    "TGV",
    "TV",
    "ContinuousMaxFlow",
    "ConvergenceWarning",
    "DenoiseResult",
    "FlowResult",
    "FocusResult",
    "HalfQuadratic",
    "Huber",
    "Lifting",
    "Lipschitz",
    "ManifoldTV",
    "MatchResult",
    "MeanCurvature",
    "MeshRepairWarning",
    "Multigrid",
    "PhaseResult",
    "PrimalDual",
    "Quadratic",
    "QuadraticPieces",
    "RestoreResult",
    "Result",
    "SegmentResult",
    "ShapeMatching",
    "SmoothedResult",
    "SmoothingNewton",
    "StereoResult",
    "SublabelLifting",
    "TensorResult",
    "ToneResult",
    "VectorLifting",
    "VectorResult",
    "deblur",
    "denoise",
    "depth_from_focus",
    "dequantize",
    "fit_tensors",
    "inpaint",
    "interpolate_shapes",
    "match_shapes",
    "operators",
    "optical_flow",
    "reconstruct",
    "segment",
    "stereo",
    "tonemap",
    "unwrap_phase",
    "zoom",
]
