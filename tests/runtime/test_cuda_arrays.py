"""Arrays on a GPU against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import fft

from liftcore.runtime.arrays import fft_for
from liftcore.runtime.cuda import cufft
from liftcore.runtime.cuda.device import Cuda

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(3, 5, 70)), RNG.random((5, 1)).astype(np.float32) + 1


def shifted_in_place(a, b):
    a[..., 1:] += a[..., :-1]
    return a


EXPRESSIONS = {
    "arithmetic": lambda a, b: (-a + 2) * b - a / b + b**1.5 + a**2,
    "functions": lambda a, b: np.log(b) + np.sqrt(abs(a)).clip(0.3, b),
    "precision": lambda a, b: 0.1 * b + 1,
    "views": lambda a, b: np.moveaxis(a[::-1, 1:, ::3], 0, -1).reshape(4, -1)[2, None].repeat(3, 0),
    "comparisons": lambda a, b: np.where((a > 0) & (a <= b) | (a == a.max()), a, 0.5),
    "complex": lambda a, b: ((a + 1j * b) * (b - 2j).conj() / b).imag + abs(a * 1j + b),
    "sums": lambda a, b: (
        a.sum((0, 2)) + a.sum() + a[:0].sum() + np.einsum("ca...,ca...->...", a, a)[3]
    ),
    "products": lambda a, b: np.vdot(a + 1j, a) / np.linalg.norm(a),
    "joining": lambda a, b: np.pad(np.stack([a, 2 * a], 1), [(0, 0), (1, 0), (0, 2), (1, 1)]),
    "overlap": shifted_in_place,
    "masked": lambda a, b: np.divide(b, a, out=np.ones_like(a), where=a > 0),
    "not a number": lambda a, b: np.maximum(np.where(a > 2, np.nan, a), 0).max(2),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_equal_numpy(name, gpu, must_launch):
    device = Cuda(gpu)
    expected = np.asarray(EXPRESSIONS[name](A.copy(), B))
    found = EXPRESSIONS[name](device.placed(A), device.placed(B)).download()
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    np.testing.assert_allclose(found, expected, 3e-7, 3e-7)


def test_sums_lose_no_digits(gpu):
    values = np.tile([1e16, 1.0, -1e16], 15)
    assert float(Cuda(gpu).placed(values).sum()) == 15


def test_every_half_float_is_read(gpu):
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    found = Cuda(gpu).placed(halves).astype(np.float32).download()
    np.testing.assert_array_equal(found, halves.astype(np.float32))


def test_nothing_crosses_in_silence(gpu):
    array = Cuda(gpu).placed(A)
    for mistake in np.asarray, np.median, np.exp, lambda a: a + A, lambda a: a[A > 0]:
        with pytest.raises(TypeError):
            mistake(array)


def test_temporaries_are_reused_and_freed(gpu, emulation):
    before, device = emulation.bytes("allocated"), Cuda(gpu)
    array, waits = device.placed(A), emulation.count("waits")
    for _ in range(20):
        array = array * 0.5 + 1
    assert emulation.bytes("allocated") - before <= 4 * A.nbytes
    assert emulation.count("waits") <= waits + 1  # the upload's memory is freed
    fft_for(array).fftn(array, axes=[0])
    plans = emulation.count("plans")
    device.close()
    assert (emulation.bytes("allocated"), emulation.count("plans")) == (before, plans - 1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
@pytest.mark.parametrize("shape", [(2, 6, 7), (3, 5, 4), (2, 1, 2), (1, 3, 1)])
def test_transforms_equal_scipy(shape, dtype, tolerance, gpu):
    values = RNG.normal(size=shape).astype(dtype)
    cases = [
        lambda f, v: f.fftn(v, axes=(-2, -1), norm="ortho"),
        lambda f, v: f.ifftn(v * 1j + 1, axes=(0, 2)),
        lambda f, v: f.rfftn(v, (8, 9), (-2, -1)),
        lambda f, v: f.irfftn(f.rfftn(v, axes=(-2, -1)) * 2, shape[1:], (-2, -1)),
        lambda f, v: f.dctn(v, axes=(1, 2)),
        lambda f, v: f.idctn(v, axes=(0, 1, 2)),
        lambda f, v: f.dct(v, axis=1, norm="ortho"),
        lambda f, v: f.idct(v, n=3, axis=-1, norm="ortho"),
    ]
    on_gpu = Cuda(gpu).placed(values)
    for case in cases:
        expected, found = case(fft, values), case(fft_for(on_gpu), on_gpu).download()
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


def test_a_missing_cufft_is_named(gpu, monkeypatch):
    monkeypatch.setattr(cufft, "_candidates", lambda compiler: ["libnothing.so"])
    monkeypatch.setattr(cufft, "_loaded", cufft._loaded.__wrapped__)
    array = Cuda(gpu).placed(A)
    with pytest.raises(RuntimeError, match=r"cuFFT is missing \(pip install"):
        fft_for(array).fftn(array, axes=[0])
