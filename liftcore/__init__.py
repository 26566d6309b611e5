"""Variational problems of computer vision, solved with a bound on the distance to the optimum.

The names below are the public interface. Of the submodules, only `io` and `operators` are public.
"""

from liftcore import _former_paths, io as io, operators as operators
from liftcore.core.regularizers import (
    TGV as TGV,
    TV as TV,
    Huber as Huber,
    Lipschitz as Lipschitz,
    Pairwise as Pairwise,
    Potts as Potts,
    Quadratic as Quadratic,
    TruncatedLinear as TruncatedLinear,
    TruncatedQuadratic as TruncatedQuadratic,
)
from liftcore.core.result import ConvergenceWarning as ConvergenceWarning, Result as Result
from liftcore.io.calibration import Calibration as Calibration
from liftcore.meshes.surface_points import SurfaceMap as SurfaceMap
from liftcore.solvers.labelling.marginals import Marginals as Marginals
from liftcore.solvers.lifting import CostStrips as CostStrips, Lifting as Lifting
from liftcore.solvers.manifold_tv import ManifoldTV as ManifoldTV
from liftcore.solvers.max_flow import ContinuousMaxFlow as ContinuousMaxFlow
from liftcore.solvers.mean_curvature import MeanCurvature as MeanCurvature
from liftcore.solvers.multigrid import Multigrid as Multigrid
from liftcore.solvers.nonconvex import (
    HalfQuadratic as HalfQuadratic,
    SmoothedResult as SmoothedResult,
    SmoothingNewton as SmoothingNewton,
)
from liftcore.solvers.primal_dual import PrimalDual as PrimalDual
from liftcore.solvers.shape_matching import (
    MatchResult as MatchResult,
    MeshRepairWarning as MeshRepairWarning,
    ShapeMatching as ShapeMatching,
)
from liftcore.solvers.sublabel import (
    QuadraticPieces as QuadraticPieces,
    SublabelLifting as SublabelLifting,
)
from liftcore.solvers.vector_lifting import (
    VectorLifting as VectorLifting,
    VectorResult as VectorResult,
)
from liftcore.tasks.flow import FlowResult as FlowResult, optical_flow as optical_flow, warp as warp
from liftcore.tasks.focus import FocusResult as FocusResult, depth_from_focus as depth_from_focus
from liftcore.tasks.restoration import (
    DenoiseResult as DenoiseResult,
    RestoreResult as RestoreResult,
    deblur as deblur,
    denoise as denoise,
    dequantize as dequantize,
    inpaint as inpaint,
    reconstruct as reconstruct,
    zoom as zoom,
)
from liftcore.tasks.segment import SegmentResult as SegmentResult, segment as segment
from liftcore.tasks.shapes import (
    interpolate_shapes as interpolate_shapes,
    match_shapes as match_shapes,
)
from liftcore.tasks.stereo import (
    StereoMatcher as StereoMatcher,
    StereoResult as StereoResult,
    stereo as stereo,
)
from liftcore.tasks.tensors import TensorResult as TensorResult, fit_tensors as fit_tensors
from liftcore.tasks.tonemap import ToneResult as ToneResult, tonemap as tonemap
from liftcore.tasks.unwrap import PhaseResult as PhaseResult, unwrap_phase as unwrap_phase

__version__ = "0.1.0"
__all__ = sorted(["io", "operators", *(name for name, entry in vars().items() if callable(entry))])

_former_paths.register({name: globals()[name] for name in __all__})
