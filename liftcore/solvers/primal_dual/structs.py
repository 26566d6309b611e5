"""The twins of the structs and enumerations in csrc/restoration, and what a back end offers."""

from __future__ import annotations

import ctypes
import enum
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Kernels, fields


class Fit(enum.IntEnum):
    ON_HOST = 0
    SQUARES = 1
    DISTANCES = 2


class DiffusionPass(enum.IntEnum):
    TURN = 0
    FIND_FLUX = 1
    MULTIPLY = 2
    ADVANCE = 3


class RestorationSums(NamedTuple):
    fit: float
    term: float
    conjugate: float
    slack: float
    bound: float
    size: float
    overshoot: float


class PixelField(ctypes.Structure):
    _fields_ = (*fields(c_void_p, "working exact"), *fields(c_int64, "row_stride channel_stride"))


class Restoration(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "real_bytes axes channels second_order isotropic bounded coupling fit"),
        ("shape", c_int64 * 3),
        ("pitch", c_int64),
        ("inverse_spacing", c_double * 3),
        ("epsilon", c_double),
        *fields(c_void_p, "state x_edges"),
        ("weight", PixelField * 3),
        *fields(PixelField, "second_weight data confidence lower upper"),
        *fields(c_void_p, "hull exchange divergence scratch sums"),
    )


class RestorationStep(ctypes.Structure):
    _fields_ = tuple(fields(c_double, "image slope flow stress extrapolation relaxation"))


class Diffusion(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "axes channels"),
        ("stride", c_int64 * 3),
        *fields(c_int64, "length pitch"),
        *fields(c_void_p, "reach stiffness left right flux mass preconditioner applied"),
        *fields(c_void_p, "solution residual direction product sums"),
    )


class RestorationKernels(Kernels, Protocol):
    def prepare(self, problem: Restoration) -> int:
        """Set the scratch memory. Return how many sums a certificate has."""

    def step(self, problem: Restoration, steps: NDArray[np.float64]) -> None:
        """Each row of `steps` is a RestorationStep."""

    def propose(self, problem: Restoration, size: float) -> None: ...

    def certify(self, problem: Restoration) -> None: ...

    def diffusion_sums(self, length: int) -> int: ...

    def diffuse(self, system: Diffusion, which: DiffusionPass, factor: float) -> None: ...
