"""The CUDA back end. Importing it needs no CUDA: PyCUDA is loaded when a device is opened."""
