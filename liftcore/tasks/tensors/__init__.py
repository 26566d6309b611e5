"""Diffusion tensors from a diffusion-weighted scan.

Each voxel is fitted alone, and total variation on the positive semidefinite matrices then smooths
the field. See docs/guide/tensors.md.
"""

from liftcore.tasks.tensors.task import TensorResult, fit_tensors

__all__ = ["TensorResult", "fit_tensors"]
