import numpy as np
import pytest
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import LinearOperator
from skimage.transform import radon

import liftcore as lc
from bench.phantoms import shepp_logan
from liftcore import operators
from liftcore.operators import convolution
from liftcore.operators.matrices import user_matrix


def noise(shape, is_complex=False, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def symmetric(shape):
    kernel = noise(shape)
    for axis in range(len(shape)):
        kernel = kernel + np.flip(kernel, axis)
    return kernel


def every_operator(shape):
    size, mask, pixels = (3, 4, 2)[: len(shape)], noise(shape) > 0, np.prod(shape)
    for boundary in convolution.BOUNDARIES:
        yield operators.Convolution(noise(size), shape, boundary)
    yield operators.Convolution(symmetric((3,) * len(shape)), shape)
    yield operators.Convolution(noise([3 * n for n in shape]), shape)  # folds more than once
    yield operators.Convolution(np.ones((9,) * len(shape)), shape, "wrap")
    yield operators.Mask(mask)
    for method in "average", "dct":
        yield operators.Downsampling(shape, (3, 1, 5)[: len(shape)], method)
    for options in {}, {"real": True}, {"centered": False, "real": True}:
        yield operators.Fourier(mask, **options)
        yield operators.Fourier(mask, noise((3, *shape), True), **options)
    yield operators.Radon(shape, [0, 17, 45, 90, 200.5])
    yield operators.Wavelet(shape, "db2")
    for matrix in (
        noise((7, pixels)),
        noise((7, pixels), True),
        sparse.random(7, pixels, 0.2, random_state=0),
    ):
        yield user_matrix(matrix, shape, (7,))


OPERATORS = [*every_operator((9, 7)), *every_operator((9, 7, 5))]
each_operator = pytest.mark.parametrize("operator", OPERATORS, ids=lambda o: type(o).__name__)


@each_operator
def test_the_adjoint(operator):
    image = noise((2, *operator.shape), operator._complex_image, 1)
    data = noise((2, *operator.data_shape), operator._complex_data, 2)
    kept = image.copy(), data.copy()
    there, back = operator.forward(image), operator.adjoint(data)
    assert np.vdot(there, data).real == pytest.approx(np.vdot(image, back).real, rel=1e-11)
    np.testing.assert_allclose(operator.forward(image[1]), there[1], atol=1e-11)
    np.testing.assert_allclose(operator._normal(image), operator.adjoint(there), atol=1e-8)
    assert np.array_equal(image, kept[0]) and np.array_equal(data, kept[1])
    short = operator.forward(image.astype("F" if operator._complex_image else "f"))
    assert short.real.dtype == np.float32
    np.testing.assert_allclose(short, there, atol=1e-5 * np.abs(there).max())


@pytest.mark.parametrize(
    "operator", [o for o in OPERATORS if o._normal_solve()], ids=lambda o: type(o).__name__
)
def test_direct_solves(operator):
    target = operator.adjoint(noise(operator.data_shape, operator._complex_data))
    for shift in 0.3, 0:
        solved = operator._normal_solve()(target, shift)
        np.testing.assert_allclose(operator._normal(solved) + shift * solved, target, atol=1e-7)


@pytest.mark.parametrize("taps", [0, 1000])
@pytest.mark.parametrize("kernel", [noise((4, 3)), np.outer(np.arange(1, 10), np.hanning(8))])
def test_convolution_is_scipys(kernel, taps, monkeypatch, simd):
    monkeypatch.setattr(convolution, "MOST_DIRECT_TAPS", taps)
    image = noise((21, 33), seed=1)
    for boundary in convolution.BOUNDARIES:
        if boundary == "valid":
            expected = signal.convolve(image, kernel, "valid")
        else:
            expected = ndimage.convolve(image, kernel, mode=boundary)
        found = operators.Convolution(kernel, image.shape, boundary).forward(image)
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_fourier_is_numpys():
    image, mask = noise((5, 8), True), noise((5, 8)) > 0
    centred = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    np.testing.assert_allclose(operators.Fourier(mask).forward(image), mask * centred, atol=1e-12)
    plain = operators.Fourier(mask, centered=False).forward(image)
    np.testing.assert_allclose(plain, mask * np.fft.fft2(image, norm="ortho"), atol=1e-12)


@pytest.mark.parametrize("size, circle", [(48, True), (48, False), (47, False)])
def test_radon_is_scikit_images(size, circle):
    image, angles = ndimage.gaussian_filter(shepp_logan(size), 1), np.arange(0, 180, 13)
    image *= np.hypot(*(np.indices(image.shape) - size // 2)) < size // 2
    ours = operators.Radon(image.shape, angles, size if circle else None).forward(image)
    theirs = radon(image, angles, circle=circle)
    assert np.linalg.norm(ours - theirs) < 0.015 * np.linalg.norm(theirs)


@pytest.mark.parametrize("method", ["average", "dct"])
def test_downsampling_keeps_what_is_coarse(method):
    wave = np.cos(np.pi * (np.arange(64) + 0.5) / 64) + 3
    coarse = operators.Downsampling((64,), 4, method).forward(wave)
    np.testing.assert_allclose(coarse, np.cos(np.pi * (np.arange(16) + 0.5) / 16) + 3, atol=2e-3)


def test_wavelets_keep_lengths_and_leave_a_constant_no_detail():
    image, wavelet = noise((9, 13)), operators.Wavelet((9, 13))
    np.testing.assert_allclose(wavelet.adjoint(wavelet.forward(image)), image, atol=1e-12)
    details = operators.Wavelet((16, 16)).forward(np.ones((16, 16)))
    assert np.count_nonzero(np.abs(details) > 1e-10) == 4


def wrong_transpose():
    return LinearOperator((4, 4), lambda x: np.roll(x, 1), lambda x: np.roll(x, 1), dtype=float)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: operators.Convolution(np.ones(3), (4, 4)), "kernel must have 2 axes"),
        (lambda: operators.Convolution([[np.nan]], (4, 4)), "kernel must be finite"),
        (lambda: operators.Convolution(np.ones((5, 5)), (4, 4), "valid"), "larger than the image"),
        (lambda: operators.Downsampling((5, 4), 2), "factor must divide"),
        (lambda: operators.Mask(np.zeros((2, 2))), "a true value"),
        (lambda: operators.Fourier(np.ones((2, 2)), np.ones((2, 2))), "coils must have shape"),
        (lambda: operators.Radon((4, 4), []), "angles must be a list"),
        (lambda: operators.Wavelet((4, 4), "bior2.2"), "orthogonal"),
        (lambda: operators.Mask(np.ones(3)).forward(np.ones(4)), r"end in the axes \(3,\)"),
        (lambda: lc.PrimalDual(np.ones(4), lc.TV(1), wrong_transpose()), "transpose as rmatvec"),
        (lambda: lc.PrimalDual(np.ones(4), lc.TV(1), LinearOperator((4, 4), np.copy)), "rmatvec"),
        (lambda: lc.PrimalDual(np.ones(4), lc.TV(1), np.ones((3, 4))), "a row for each of the 4"),
        (lambda: lc.PrimalDual(np.ones(3), lc.TV(1), np.ones((3, 4)), shape=(2, 3)), "4 columns"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
