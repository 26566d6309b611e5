import json

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import transform

import liftcore as lc
from bench import phantoms
from liftcore import operators
from liftcore.cli import main
from liftcore.tasks.restoration.kernels import plain_kernel

HEAD = phantoms.shepp_logan(64)
KERNEL = np.exp(-((np.indices((9, 9)) - 4) ** 2).sum(0) / 4.5)


def noise(deviation, shape):
    return np.random.default_rng(0).normal(0, deviation, shape)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def run(*words):
    return main([*map(str, words), "--json"])


@pytest.mark.parametrize(
    "stored",
    [
        np.pad(KERNEL, 10),
        np.pad(KERNEL, (28, 27)),
        np.pad(KERNEL, (27, 28)),
        np.pad(KERNEL, (0, 1)),
        np.pad(KERNEL, (1, 0)),
        np.fft.ifftshift(np.pad(KERNEL, (28, 27))),
    ],
)
def test_a_stored_kernel_is_the_plain_one(stored):
    np.testing.assert_allclose(plain_kernel(stored, HEAD.shape), KERNEL / KERNEL.sum())


@pytest.mark.parametrize("shape", [(1, 8), (4, 4), (3, 6), (2, 1)])
def test_any_small_kernel_blurs_as_scipy_has_it(shape):
    for kernel in np.ones(shape), np.pad(noise(1, shape) ** 2, (0, 2)):
        plain = plain_kernel(kernel, HEAD.shape)
        expected = ndimage.convolve(HEAD, kernel / kernel.sum())
        np.testing.assert_allclose(ndimage.convolve(HEAD, plain), expected, atol=1e-12)


def test_a_recorded_kernel_between_the_pixels_does_not_move_the_image():
    recorded = np.exp(-((np.indices(HEAD.shape) - 31.5) ** 2).sum(0) / 4.5)
    blurred = ndimage.convolve(HEAD, KERNEL / KERNEL.sum()) + noise(0.005, HEAD.shape)
    errors = [error(lc.deblur(blurred, kernel).solution, HEAD) for kernel in (KERNEL, recorded)]
    assert errors[1] < 1.15 * errors[0]


def test_the_command_reads_a_kernel_as_text(tmp_path):
    np.save(tmp_path / "in.npy", blurred := ndimage.convolve(HEAD, KERNEL / KERNEL.sum()))
    np.savetxt(tmp_path / "psf.csv", KERNEL, delimiter=",")
    assert (
        run(
            "deblur",
            tmp_path / "in.npy",
            "--kernel",
            tmp_path / "psf.csv",
            "-o",
            tmp_path / "o.npy",
        )
        == 0
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "o.npy"), lc.deblur(blurred, KERNEL).solution, atol=1e-3
    )


@pytest.mark.parametrize("fit", ["quadratic", "poisson"])
def test_a_volume_of_counts_is_sharpened_and_stays_positive(fit):
    truth = np.zeros((16, 32, 32))
    truth[6:9, 8:12, 6:26] = truth[6:9, 15:19, 6:26] = 300
    kernel = np.exp(-((np.indices((7, 9, 9)).T - [3, 4, 4]) ** 2).sum(-1).T / 4.5)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel / kernel.sum()) + 0.02)
    result = lc.deblur(counts, kernel, fit=fit, spacing=[2, 1, 1])
    assert result.solution.min() >= 0 and error(result.solution, truth) < error(counts, truth) / 2
    assert lc.deblur(counts, kernel, nonnegative=False, max_iter=20).solution.min() < 0


def test_the_bars_of_a_widefield_microscope(data):
    names = "data", "kernel", "actual"
    seen, kernel, truth = (tifffile.imread(data / f"microscopy/bars/{n}.tif") for n in names)
    result = lc.deblur(seen, kernel)
    assert result.status == "converged" and result.solution.min() >= 0 and result.gap < 0.1
    assert np.corrcoef(result.solution.ravel(), truth.ravel())[0, 1] > 0.85


@pytest.mark.parametrize("task", ["deblur", "zoom", "inpaint"])
def test_the_defaults_with_tgv_have_a_useful_bound(task):
    image = ndimage.gaussian_filter(HEAD, 1) + noise(0.01, HEAD.shape)
    second = {"deblur": KERNEL, "zoom": 2, "inpaint": noise(1, HEAD.shape) > 0}[task]
    result, exact = (getattr(lc, task)(image, second, tol=tol) for tol in (1e-3, 2e-5))
    assert 0.75 * result.energy < result.lower_bound < exact.energy


@pytest.mark.parametrize("angles", [np.arange(180), np.arange(0, 180, 6), np.arange(0, 360, 7)])
@pytest.mark.parametrize("shift", [0, -5, 3.4])
def test_the_rotation_centre_is_found(angles, shift):
    sinogram = transform.radon(np.pad(HEAD, 10), angles)
    sinogram = ndimage.shift(sinogram, (shift, 0), order=1) + 0.3 + noise(0.05, sinogram.shape)
    found = operators.Radon.from_sinogram(sinogram, angles).center
    assert found == pytest.approx(42 + shift, abs=0.2 * bool(shift))


def test_a_wrong_centre_and_radians_get_a_warning():
    angles = np.arange(0, 180, 5)
    sinogram = operators.Radon(HEAD.shape, angles, 80, center=44).forward(HEAD)
    with pytest.warns(UserWarning, match="axis seems to be at detector 44.0, not 40"):
        lc.reconstruct(sinogram, operators.Radon(HEAD.shape, angles, 80), max_iter=0)
    with pytest.warns(UserWarning, match="if they are radians"):
        operators.Radon(HEAD.shape, np.deg2rad(angles))


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_raw_counts_with_dead_detectors_become_slices(axes, tmp_path, capsys):
    truth, angles = np.array([HEAD, HEAD.T, HEAD]) / 20, np.arange(0, 180, 3)
    beam, dark = 1000 + 100 * np.sin(np.arange(72)), np.full((2, 3, 72), 90.0)
    sinogram = operators.Radon(truth.shape, angles, 72, center=33.5).forward(truth)
    counts, white = 90 + beam * np.exp(-sinogram.transpose(2, 0, 1)), dark + beam
    counts[..., 20] = white[..., 20] = 90
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        for name, frames in {"data": counts, "data_white": white, "data_dark": dark}.items():
            file[f"exchange/{name}"] = frames if axes[0] == "t" else frames.swapaxes(0, 1)
            file[f"exchange/{name}"].attrs["axes"] = axes
        file["exchange/theta"] = angles
    flags = "--noise", 0, "--size", 64, "--slices", 1, 3, "-o", tmp_path / "out.npy"
    assert run("reconstruct", tmp_path / "scan.h5", *flags) == 0
    assert json.loads(capsys.readouterr().out)["center"] == pytest.approx(33.5, abs=0.2)
    assert error(np.load(tmp_path / "out.npy"), truth[1:]) < 0.1


def coil_scan(image, coils=6):
    places = np.indices(image.shape).T / np.array(image.shape) - 0.5
    ends = np.exp(2j * np.pi * np.arange(coils) / coils)
    apart = (places[..., -1] + 1j * places[..., -2]).T - 0.8 * ends.reshape(-1, *[1] * image.ndim)
    maps = 1 / apart / np.linalg.norm(1 / apart, axis=0)
    lines = np.arange(size := image.shape[-2])
    sampled = ((lines % 3 == 0) | (abs(lines - size // 2) < 8))[:, None]
    mask = np.broadcast_to(sampled, image.shape)
    return operators.Fourier(mask, maps), operators.Fourier(mask, maps).forward(image)


@pytest.mark.parametrize("volume", [False, True])
def test_estimated_coils_do_as_well_as_the_true_ones(volume):
    image = np.hanning(10)[1:-1, None, None] * HEAD[::2, ::2] if volume else HEAD
    true, kspace = coil_scan(image)
    kspace += (kspace != 0) * noise(0.01, kspace.shape)
    ours, known = (
        error(abs(lc.reconstruct(kspace, operator).solution), image)
        for operator in (operators.Fourier.from_kspace(kspace), true)
    )
    assert ours < 1.3 * known


def test_coils_need_a_sampled_centre():
    kspace = coil_scan(HEAD)[1]
    kspace[:, 1::2] = 0
    with pytest.raises(ValueError, match="kspace must be fully sampled in a block"):
        operators.Fourier.from_kspace(kspace)


@pytest.mark.parametrize("stored", ["first.npy", "last.npy", "bart.cfl"])
def test_coils_are_never_taken_for_a_volume(stored, tmp_path, capsys):
    kspace, path = coil_scan(HEAD)[1], tmp_path / stored
    with pytest.raises(ValueError, match="seems to come from several coils"):
        lc.reconstruct(kspace, operators.Fourier(kspace != 0))
    if stored == "bart.cfl":
        kspace.astype("<c8").tofile(path)
        path.with_suffix(".hdr").write_text("# Dimensions\n1 64 64 6 1\n")
    else:
        np.save(path, kspace if stored == "first.npy" else np.moveaxis(kspace, 0, -1))
    assert run("reconstruct", path, "--mri", "-o", tmp_path / "out.npy") == 0
    assert "has 6 coils" in capsys.readouterr().err
    assert error(abs(np.load(tmp_path / "out.npy")), HEAD) < 0.1


@pytest.mark.parametrize("slices", [2, 3, 8])
def test_a_volume_is_not_taken_for_coils(slices):
    volume = np.linspace(1, 0.7, slices)[:, None, None] * HEAD
    operator = operators.Fourier(np.ones(volume.shape))
    assert (
        error(lc.reconstruct(operator.forward(volume), operator, noise=0).solution, volume) < 0.02
    )


def test_the_exponent_and_the_wavelet_term_are_the_papers():
    operator = operators.Fourier(phantoms.random_frequencies(32, 0.4), real=True)
    kspace, terms = operator.forward(HEAD[::2, ::2]), {"wavelet_weight": 2e-3, "wavelet": "haar"}
    result = lc.reconstruct(kspace, operator, 1e-3, exponent=0.5, max_iter=10, **terms)
    direct = lc.SmoothingNewton(kspace, 1e-3, operator, q=0.5, **terms).solve(max_iter=10)
    assert result.energy == pytest.approx(direct.energy) and result.lower_bound is None
    with pytest.raises(ValueError, match="need model='tv' or 'tvq'"):
        lc.reconstruct(kspace, operator, model="tgv", exponent=0.5)
