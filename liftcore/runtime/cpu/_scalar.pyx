# distutils: language = c++
# The kernels that are built once, for any processor: see setup.py.
include "calls.pxi"
include "shape.pxi"
include "incumbent.pxi"
