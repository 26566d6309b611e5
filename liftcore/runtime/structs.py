"""The structs that kernels take by value. The compiler checks each against its C++ twin."""

from __future__ import annotations

import ctypes
from ctypes import c_bool, c_double, c_int, c_int64, c_void_p

from liftcore.core.rows import RowGrid
from liftcore.solvers.labelling.shared_grid import OwnRows
from liftcore.solvers.manifold_tv.buffers import Manifold
from liftcore.solvers.mean_curvature.buffers import Curvature
from liftcore.solvers.multigrid.level import MultigridLevel, Taps
from liftcore.solvers.primal_dual.structs import Diffusion, PixelField, Restoration, RestorationStep
from liftcore.solvers.shape_matching.product import Product, Programme
from liftcore.solvers.vector_lifting.structs import Matches, VectorProblem, VectorState, VectorStep


class Problem(ctypes.Structure):
    _fields_ = (
        ("axes", c_int),
        ("shape", c_int64 * 3),
        ("stride", c_int64 * 3),
        ("labels", c_int64),
        ("values", c_void_p),
        ("cost", c_void_p),
        ("cost_type", c_int),
        ("least", c_void_p),
        ("mask", c_void_p),
        ("weight", c_void_p * 3),
        ("weight_stride", c_int64 * 3),
        ("inverse_spacing", c_double * 3),
        ("penalty", c_int),
        ("epsilon", c_double),
        ("own", OwnRows),
    )


class Fusion(ctypes.Structure):
    _fields_ = (
        ("labelling", c_void_p),
        ("candidate", c_void_p),
        ("parent", c_void_p),
        ("change", c_void_p),
        ("hopeless", c_void_p),
        ("energy", c_double),
        ("upwards", c_int),
        ("isotropic", c_int),
    )


class MessageScale(ctypes.Structure):
    _fields_ = (
        ("flow_bytes", c_int),
        ("unit", c_double),
        ("limit", c_int64),
        ("weight_cap", c_double),
        ("step", c_double),
        ("even_steps", c_bool),
        ("ceiling", c_double),
    )


class Stripes(ctypes.Structure):
    _fields_ = (
        ("scale", MessageScale),
        ("period", c_int64),
        ("per_row", c_int64),
        ("per_rank", c_int64),
        ("cost", c_void_p),
        ("capacity", c_void_p),
        ("step_share", c_void_p),
        ("flow", c_void_p * 3),
        ("previous", c_void_p * 3),
        ("pairs", c_void_p),
    )


class Surfaces(ctypes.Structure):
    _fields_ = (
        ("lanes", c_int),
        ("real_bytes", c_int),
        ("unit", c_double),
        ("widest_step", c_double),
        ("cells", c_void_p),
        ("windows", c_void_p),
    )


class Cells(ctypes.Structure):
    _fields_ = (
        ("real_bytes", c_int),
        ("isotropic", c_int),
        ("shared_rows", c_int),
        ("slots", c_int64),
        ("levels", c_int64),
        ("data", c_void_p),
        ("reach", c_void_p),
        ("steps", c_void_p),
        ("ends", c_void_p),
        ("hulls", c_void_p),
        ("unit", c_double),
        ("ceiling", c_double),
        ("slope_unit", c_double),
    )


class Picture(ctypes.Structure):
    _fields_ = (("planes", c_void_p), ("height", c_int64), ("width", c_int64))


BY_NAME: dict[str, type[ctypes.Structure]] = {
    struct.__name__: struct
    for struct in (
        OwnRows,
        Problem,
        Fusion,
        MessageScale,
        Stripes,
        Surfaces,
        Cells,
        Picture,
        Product,
        Programme,
        Matches,
        VectorProblem,
        VectorState,
        VectorStep,
        PixelField,
        Restoration,
        RestorationStep,
        Diffusion,
        RowGrid,
        Manifold,
        Curvature,
        Taps,
        MultigridLevel,
    )
}


def layout_assertions(name: str) -> str:
    """Return C++ that compiles only if the struct of that name is laid out like ours."""
    struct, twin = BY_NAME[name], f"liftcore::{name}"
    claims = [f"sizeof({twin}) == {ctypes.sizeof(struct)}"]
    for field, *_ in struct._fields_:
        member = getattr(struct, field)
        claims.append(f"offsetof({twin}, {field}) == {member.offset}")
        claims.append(f"sizeof({twin}::{field}) == {member.size}")
    return "".join(f"static_assert({claim});\n" for claim in claims)
