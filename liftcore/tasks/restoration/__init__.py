"""Denoising, inpainting, deblurring, zooming, dequantising and reconstruction.

Each chooses a fit, a regulariser and a weight from the image, and hands them to a restoration
solver. Denoising also rejects outliers by lifting. See docs/guide/denoise.md and
docs/guide/restore.md.
"""

from liftcore.tasks.restoration.deblurring import deblur
from liftcore.tasks.restoration.degradations import dequantize, inpaint, zoom
from liftcore.tasks.restoration.denoising import DenoiseResult, denoise
from liftcore.tasks.restoration.priors import RestoreResult
from liftcore.tasks.restoration.reconstruction import reconstruct

__all__ = [
    "DenoiseResult",
    "RestoreResult",
    "deblur",
    "denoise",
    "dequantize",
    "inpaint",
    "reconstruct",
    "zoom",
]
