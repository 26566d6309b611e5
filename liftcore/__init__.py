"""Variational problems of computer vision, solved with a bound on the distance to the optimum.

The names below are the public interface. Of the submodules, only `operators` is public.
"""

from liftcore import operators
from liftcore.core.regularizers import TGV, TV, Huber, Lipschitz, Quadratic
from liftcore.core.result import ConvergenceWarning, Result
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.manifold_tv.solver import ManifoldTV
from liftcore.solvers.max_flow.solver import ContinuousMaxFlow
from liftcore.solvers.mean_curvature.solver import MeanCurvature
from liftcore.solvers.multigrid.solver import Multigrid
from liftcore.solvers.nonconvex.half_quadratic import HalfQuadratic
from liftcore.solvers.nonconvex.reweighted import SmoothedResult
from liftcore.solvers.nonconvex.smoothing_newton import SmoothingNewton
from liftcore.solvers.primal_dual.solver import PrimalDual
from liftcore.solvers.shape_matching.product_solver import MatchResult
from liftcore.solvers.shape_matching.solver import MeshRepairWarning, ShapeMatching
from liftcore.solvers.sublabel.pieces import QuadraticPieces
from liftcore.solvers.sublabel.solver import SublabelLifting
from liftcore.solvers.vector_lifting.solver import VectorLifting, VectorResult
from liftcore.tasks.flow.task import FlowResult, optical_flow
from liftcore.tasks.focus.task import FocusResult, depth_from_focus
from liftcore.tasks.restoration.degradations import deblur, dequantize, inpaint, zoom
from liftcore.tasks.restoration.denoising import DenoiseResult, denoise
from liftcore.tasks.restoration.priors import RestoreResult
from liftcore.tasks.restoration.reconstruction import reconstruct
from liftcore.tasks.segment.task import SegmentResult, segment
from liftcore.tasks.shapes.match import match_shapes
from liftcore.tasks.shapes.morph import interpolate_shapes
from liftcore.tasks.stereo.task import StereoResult, stereo
from liftcore.tasks.tensors.task import TensorResult, fit_tensors
from liftcore.tasks.tonemap.task import ToneResult, tonemap
from liftcore.tasks.unwrap.task import PhaseResult, unwrap_phase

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
