# The kernels as built for one instruction set: see setup.py.
include "calls.pxi"
