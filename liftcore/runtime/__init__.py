"""Where kernels run: devices, their buffers, the launch of a kernel, and MPI ranks.

A solver gets a `device.Device`, allocates from it, and launches the kernels that `csrc` declares.
Nothing here knows a solver.
"""
