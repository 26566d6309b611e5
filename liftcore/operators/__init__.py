"""Linear models of how an image was measured. docs/guide/operators.md describes them.

Each has `shape`, `data_shape`, `forward` and `adjoint`. The submodules are private.
"""

from liftcore.operators.base import Operator
from liftcore.operators.convolution import Convolution
from liftcore.operators.fourier import Fourier
from liftcore.operators.radon import Radon
from liftcore.operators.sampling import Downsampling, Mask
from liftcore.operators.sinograms import line_integrals
from liftcore.operators.wavelet import Wavelet

__all__ = [
    "Convolution",
    "Downsampling",
    "Fourier",
    "Mask",
    "Operator",
    "Radon",
    "Wavelet",
    "line_integrals",
]
