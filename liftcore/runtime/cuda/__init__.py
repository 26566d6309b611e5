"""GPUs, through PyCUDA. Importing it needs no CUDA: that is loaded when a device is opened."""
