# The module that is built for each instruction set.
include "calls.pxi"

import ctypes

from liftcore.runtime.cpu import aligned_zeros


cdef extern from "common/pack.hpp" namespace "liftcore":
    const int kLanes

cdef extern from "common/cpu_features.hpp" namespace "liftcore":
    cpp_bool has_avx2()
    cpp_bool has_avx512()


LANES = kLanes


def supported_levels():
    """The instruction sets that this processor runs, best first."""
    runs = {"avx512": has_avx512(), "avx2": has_avx2(), "portable": True}
    return [level for level in runs if runs[level]]


include "lifting.pxi"
include "cells.pxi"
include "stereo.pxi"
include "vector.pxi"
include "restoration.pxi"
include "rows.pxi"
