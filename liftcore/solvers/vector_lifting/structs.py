"""The twins of the structs and enumerations in csrc/vector."""

from __future__ import annotations

import ctypes
import enum
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from liftcore.runtime.buffers import fields
from liftcore.solvers.labelling.shared_grid import OwnRows

# The position is the TableType. Matches come after them.
TABLE_TYPES = tuple(map(np.dtype, ("u1", "u2", "f4", "f8")))


class Pass(enum.IntEnum):
    SEND = 0
    CHOOSE = 1
    CERTIFY_MESSAGES = 2
    START_FLOWS = 3
    START_COLUMNS = 4
    STEP_COLUMNS = 5
    MEASURE_EXCESS = 6
    STEP_RADII = 7
    STEP_FLOWS = 8
    SETTLE = 9
    CERTIFY = 10
    ROUND = 11


class VectorSums(NamedTuple):
    bound: float
    relaxed: float
    dual_slack: float
    size: float
    overshoot: float
    crowded: float


class Matches(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "first second"),
        *fields(c_int64, "height width reach_y reach_x"),
        *fields(c_int, "most_each out_of_view"),
    )


class VectorProblem(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "axes channels joint isotropic level_sets table_type penalty coupling"),
        *fields(c_int64 * 3, "shape stride"),
        ("pixels", c_int64),
        *fields(c_int, "line padded_line widest rows cells"),
        *fields(c_void_p, "first padded_first row_labels exact_positions exact_steps"),
        *fields(c_void_p, "positions steps cost"),
        ("matches", Matches),
        *fields(c_void_p, "least mask reach softness"),
        *fields(c_double, "inverse_unit ceiling"),
        ("own", OwnRows),
    )


class VectorState(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "planes labels radii excess centres means"),
        ("most_atoms", c_int),
        *fields(c_void_p, "atom_counts atoms atom_labels crossings boxes sums scratch"),
        ("period", c_int64),
        *fields(c_double, "radius softening inertia haste"),
    )


class VectorStep(ctypes.Structure):
    _fields_ = (
        *fields(c_double, "momentum tilt balance relaxation threshold"),
        *fields(c_int, "backward decide signs"),
        ("rank", c_int64),
    )


class VectorEnergy(ctypes.Structure):
    _fields_ = (
        ("problem", VectorProblem),
        ("values", c_void_p),
        ("weight", c_void_p * 3),
        ("weight_stride", c_int64 * 3),
        ("inverse_spacing", c_double * 3),
        ("epsilon", c_double),
    )
