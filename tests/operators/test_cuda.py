"""Each operator on a GPU against itself on the CPU."""

import numpy as np
import pytest

from liftcore.operators import Convolution, Downsampling, Fourier, Radon, Wavelet
from liftcore.runtime.cuda.device import Cuda

RNG = np.random.default_rng(0)
MASK = RNG.random((6, 9)) < 0.6

OPERATORS = {
    **{
        f"{name} kernel, {boundary}": Convolution(kernel, (22, 23), boundary)
        for boundary in ("reflect", "wrap", "constant", "valid")
        for name, kernel in (("small", RNG.random((4, 3))), ("large", RNG.random((21, 20)) / 210))
    },
    "separable kernel": Convolution(np.outer(np.hanning(9), np.hanning(9)), (5, 11)),
    "kernel on a volume": Convolution(RNG.random((2, 3, 2)), (3, 4, 5)),
    "kernel on a chain": Convolution([0.5], (7,)),
    "average": Downsampling((6, 9), (2, 3)),
    "cosines": Downsampling((6, 9), 3, "dct"),
    "k-space": Fourier(MASK),
    "k-space of a real image": Fourier(MASK, real=True, centered=False),
    "coils": Fourier(MASK, RNG.normal(size=(2, 6, 9)) + 1j),
    "projections": Radon((9, 12), [0, 30, 45, 90, 111, 200], center=6.3),
    "projections of slices": Radon((2, 5, 4), [10, 80], 3),
    "wavelets": Wavelet((5, 19)),
    "Haar wavelets": Wavelet((2, 3, 4), "haar", 1),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
@pytest.mark.parametrize("name", OPERATORS)
def test_operators_agree(name, dtype, tolerance, gpu, must_launch):
    operator, device = OPERATORS[name], Cuda(gpu)
    image = RNG.normal(size=(2, *operator.shape)).astype(dtype)
    image = image + 1j * image[::-1] if operator._complex_image else image
    cases = [(operator._forward, image), (operator._adjoint, operator._forward(image))]
    cases.append((operator._normal, image))
    if solve := operator._normal_solve():
        cases.append((lambda values: solve(values, 0.5), operator._normal(image)))
    for apply, values in cases:
        expected, found = apply(values), apply(device.placed(values)).download()
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())
