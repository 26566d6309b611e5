"""A test double of the CUDA driver, which runs kernels on the CPU: see docs/guide/cuda.md."""
