import json

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import liftcore as lc
from bench.phantoms import psnr, radial_lines, shaded_balls, shepp_logan
from liftcore import operators
from liftcore.cli import main

BALLS = shaded_balls(48)
DISCS = sum(
    value * (np.hypot(*(np.indices((32, 32)).T - middle).T) < radius)
    for value, middle, radius in [(0.5, (16, 16), 13), (0.5, (12, 14), 4)]
)
KERNEL = np.outer([1, 3, 4, 2], [1, 2, 3, 2, 1])


def noisy(image, deviation):
    return image + np.random.default_rng(0).normal(0, deviation, image.shape)


def speckled(image, share):
    rng = np.random.default_rng(0)
    return np.where(rng.random(image.shape) < share, rng.integers(0, 2, image.shape), image)


def blurred(image):
    return ndimage.convolve(image, KERNEL[..., None] / KERNEL.sum(), mode="nearest")


def shrunk(image):
    return image.reshape(24, 2, 24, 2, 3).mean((1, 3))


HOLES = (np.arange(48) % 9 < 2)[:, None] | (np.arange(48) % 11 == 0)
SPOILED = {
    "denoise": lambda u, **o: lc.denoise(noisy(u, 0.05 * u.max()), **o),
    "inpaint": lambda u, **o: lc.inpaint(u * ~HOLES[..., None], HOLES, **o),
    "deblur": lambda u, **o: lc.deblur(noisy(blurred(u), 0.01 * u.max()), KERNEL, **o),
    "zoom": lambda u, **o: lc.zoom(shrunk(u), 2, **o),
    "dequantize": lambda u, **o: lc.dequantize(np.round(8 * u / u.max()) * u.max() / 8, **o),
}


@pytest.mark.parametrize("task, least", list(zip(SPOILED, (32, 31, 29, 28, 32), strict=True)))
def test_each_task_restores_in_any_scale(task, least):
    result = SPOILED[task](BALLS)
    assert result.status == "converged" and psnr(result.solution, BALLS) > least
    assert psnr(SPOILED[task](BALLS * 4000).solution / 4000, result.solution) > 50


@pytest.mark.parametrize("task", SPOILED)
def test_tgv_beats_tv_on_a_smooth_image(task):
    smooth = ndimage.gaussian_filter(BALLS, (3, 3, 0))
    tv, tgv = (psnr(SPOILED[task](smooth, model=m).solution, smooth) for m in ("tv", "tgv"))
    assert tgv > tv + 0.5


def test_constraints_are_kept():
    filled = lc.inpaint(np.moveaxis(BALLS, -1, 0), HOLES, model="huber", channel_axis=0).solution
    assert np.array_equal(np.moveaxis(filled, 0, -1)[~HOLES], BALLS[~HOLES])
    np.testing.assert_allclose(shrunk(SPOILED["zoom"](BALLS).solution), shrunk(BALLS), atol=1e-6)
    banded = np.uint8(np.round(BALLS * 7) * 255 / 7)
    assert 15 < np.abs(lc.dequantize(banded).solution - banded).max() <= 255 / 14 + 0.1


@pytest.mark.parametrize("model", ["tv", "huber", "tgv", "tvq"])
def test_a_linear_fit_ignores_impulses(model):
    assert (
        psnr(lc.denoise(speckled(BALLS, 0.15), fit="linear", model=model, tol=1e-2).solution, BALLS)
        > 26
    )
    result = lc.deblur(speckled(blurred(BALLS), 0.3), KERNEL, fit="linear", model=model, tol=1e-2)
    assert psnr(result.solution, BALLS) > 26


def test_joined_channels_denoise_better():
    image = noisy(BALLS, 0.1)
    apart, joined = (lc.denoise(image, coupling=c) for c in ("l1", "l2"))
    assert psnr(joined.solution, BALLS) > psnr(apart.solution, BALLS) + 0.3


@pytest.mark.parametrize("coupling", ["l2", "spectral"])
def test_a_truncated_fit_joins_channels_too(coupling):
    image = np.moveaxis(speckled(noisy(BALLS, 0.02), 0.1), -1, 0)
    result = lc.denoise(image, coupling=coupling, channel_axis=0, tol=2e-2)
    assert result.fit == "truncated-linear" and result.gap < 0.1
    assert result.certified.shape == result.outliers.shape == image.shape
    assert psnr(np.moveaxis(result.solution, 0, -1), BALLS) > 28


def coil_maps():
    y, x = np.indices(DISCS.shape) / 32
    return np.array(
        [np.exp(1j * (a * x + b * y) - (x - a) ** 2 - (y - b) ** 2) for a in (0, 1) for b in (0, 1)]
    )


PATTERNS = np.random.default_rng(0).integers(0, 2, (600, *DISCS.shape))
SCANNERS = {
    "--mri": lambda: operators.Fourier(radial_lines(32, 20)),
    "--mri --coils c.npy": lambda: operators.Fourier(radial_lines(32, 12), coil_maps()),
    "--tomography 0 180": lambda: operators.Radon(DISCS.shape, np.arange(0, 180, 6), 32),
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


@pytest.mark.parametrize("flags", [*SCANNERS, "--patterns p.npy"])
def test_reconstruct(flags, command):
    data = (
        SCANNERS[flags]().forward(DISCS) if flags in SCANNERS else np.sum(PATTERNS * DISCS, (1, 2))
    )
    for name, array in {"d": 100 * data, "c": coil_maps(), "p": PATTERNS}.items():
        np.save(name, array)
    assert command(f"reconstruct d.npy {flags} -o u.npy --preview u.png")["status"] == "converged"
    assert psnr(np.load("u.npy") / 100, DISCS) > 35


def test_the_default_weight_follows_the_noise():
    operator = operators.Radon((64, 64), np.arange(0, 180, 6))
    data = noisy(operator.forward(shepp_logan(64)), 0.7)
    result = lc.reconstruct(data, operator, nonnegative=True)
    assert result.solution.min() >= 0
    errors = [
        np.std(
            lc.reconstruct(data, operator, f * result.weight, tol=1e-2).solution - shepp_logan(64)
        )
        for f in (0.1, 1, 10)
    ]
    assert np.argmin(errors) == 1


@pytest.mark.parametrize(
    "line",
    ["deblur --gaussian 1", "deblur --kernel k.npy", "inpaint --mask m.png", "dequantize --step 9"],
)
def test_the_commands_keep_8_bits_and_saturate(line, command):
    """Deblurring overshoots 255, which must not wrap around."""
    sharp, holes = 255.0 * (DISCS > 0), np.indices(DISCS.shape).sum(0) % 7 == 0
    spoiled = {"deb": ndimage.gaussian_filter(sharp, 1), "inp": sharp * ~holes, "deq": sharp}
    Image.fromarray(np.uint8(np.rint(spoiled[line[:3]]))).save("a.png")
    Image.fromarray(np.uint8(holes)).save("m.png")
    np.save("k.npy", ndimage.gaussian_filter(np.pad([[7.0]], 4), 1))
    command(f"{line} a.png -o b.png --tol 0.01 --model tv")
    assert np.abs(np.array(Image.open("b.png")) - sharp).mean() < 5


def test_unfit_files_are_named(command):
    np.save("a.npy", DISCS)
    np.save("k.npy", [1, 2])
    assert "k.npy: kernel must have" in command("deblur --kernel k.npy a.npy -o b.npy", 1)
    assert "--gaussian must be" in command("deblur --gaussian 0 a.npy -o b.npy", 1)
    assert "k.npy: must hold a pattern" in command("reconstruct a.npy --patterns k.npy -o b.npy", 1)


def test_a_zoomed_volume_stays_in_its_place(command):
    nibabel.save(
        nibabel.Nifti1Image(np.random.default_rng(0).random((3, 4, 5)), np.diag([2, 2, 4, 1])),
        "a.nii",
    )
    command("zoom a.nii --factor 2 -o b.nii --max-iter 5")
    zoomed = nibabel.load("b.nii")
    assert zoomed.shape == (6, 8, 10)
    assert zoomed.affine[:3].tolist() == [[1, 0, 0, -0.5], [0, 1, 0, -0.5], [0, 0, 2, -1]]


def test_inpainting_without_a_hole_draws_a_warning():
    with pytest.warns(UserWarning, match="nothing to fill in"):
        lc.inpaint(BALLS, max_iter=1)
