"""The restoration tasks on measured data, beside scikit-image, SigPy and SNAPHU."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import restoration, transform

import liftcore as lc
from bench.measure import announce, device_flags, print_header, print_row, timed
from bench.noises import NOISES, Array
from liftcore import operators


def error(found: Array, truth: Array) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def denoising(data: Path, device: str) -> None:
    """The defaults were tuned on scikit-image's pictures, and on none of these."""
    files = [
        *sorted(data.glob("segmentation/*/image.*")),
        *sorted(data.glob("stereo/*/left.png"))[::3],
    ]
    pictures = [np.array(Image.open(file).convert("L"), float)[:320, :320] for file in files]
    title = f"error over the best weight's, {len(pictures)} pictures"
    print_header(title, "liftcore, mean", "worst", "scikit-image, mean", "worst")
    for name, spoil in NOISES.items():
        ratios = []
        for truth in pictures:
            noisy = spoil(truth)
            tried = (lc.denoise(noisy, w, device=device).solution for w in np.geomspace(3, 60, 14))
            best = min(error(answer, truth) for answer in tried)
            weight = 0.75 * restoration.estimate_sigma(noisy)
            answers = (
                lc.denoise(noisy, device=device).solution,
                restoration.denoise_tv_chambolle(noisy, weight),
            )
            ratios.append([error(answer, truth) / best for answer in answers])
        print_row(
            name, *(f"{f(side):.2f}" for side in np.transpose(ratios) for f in (np.mean, np.max))
        )


def microscopy(data: Path, device: str) -> None:
    import tifffile

    print_header("microscopy", "method", "seconds", "gap", "correlation with the truth")
    for name in "bars", "bead":
        folder = data / "microscopy" / name
        seen, kernel = (tifffile.imread(folder / f"{part}.tif") for part in ("data", "kernel"))
        odd = np.pad(kernel / kernel.sum(), (0, 1))  # scikit-image takes the middle as the centre
        methods = {
            "`deblur`": partial(lc.deblur, seen, kernel, device=device),
            '`deblur`, `fit="poisson"`': partial(
                lc.deblur, seen, kernel, fit="poisson", device=device
            ),
            "scikit-image's Richardson-Lucy, 50 steps": partial(
                restoration.richardson_lucy, seen, odd, 50, False
            ),
        }
        for method, work in methods.items():
            found, seconds = timed(work, 3 if method == "`deblur`" else 1)
            cells = [f"{seconds:.1f}", f"{found.gap:.2f}" if hasattr(found, "gap") else "", ""]
            if (folder / "actual.tif").exists():
                pair = getattr(found, "solution", found), tifffile.imread(folder / "actual.tif")
                cells[2] = f"{np.corrcoef(pair[0].ravel(), pair[1].ravel())[0, 1]:.2f}"
            print_row(name, method, *cells)


def tomography(data: Path, device: str) -> None:
    """With a quarter of the views, the error is that of predicting the others."""

    def load() -> tuple[Array, Any]:
        scan = lc.io.read(data / "ct" / "tooth" / "tooth.h5")
        return operators.line_integrals(scan.counts, scan.white, scan.dark), scan.degrees

    def ours(step: int) -> Array:
        sinogram, angles = (part[..., ::step] for part in load())
        scanner = operators.Radon.from_sinogram(sinogram, angles)
        return lc.reconstruct(sinogram, scanner, device=device).solution

    def theirs(step: int, method: Callable[..., Array]) -> Array:
        sinogram, angles = (part[..., ::step] for part in load())
        centred = ndimage.shift(sinogram, (0, 320 - 295.6, 0), mode="nearest")
        return np.array([method(part, angles) for part in centred])

    sinogram, angles = load()
    others = np.arange(len(angles)) % 4 > 0
    scanner = operators.Radon((2, 640, 640), angles[others], 640, center=295.6)
    print_header(
        "tooth, 2 slices of 640x640",
        "seconds, 181 views",
        "seconds, 46 views",
        "error on the other views",
    )
    methods: dict[str, Callable[[int], Array]] = {
        "`reconstruct`, from the raw file": ours,
        "scikit-image's `iradon`, centre given": partial(theirs, method=transform.iradon),
        "its `iradon_sart`, one pass": partial(theirs, method=transform.iradon_sart),
    }
    for name, work in methods.items():
        repeats = 3 if work is ours else 1
        (_, whole), (image, quarter) = (timed(partial(work, step), repeats) for step in (1, 4))
        missed = error(scanner.forward(image), sinogram[..., others])
        print_row(name, f"{whole:.1f}", f"{quarter:.1f}", f"{missed:.4f}")


def mri(data: Path, device: str) -> None:
    from sigpy.mri import app

    def ours(kspace: Array) -> Array:
        return lc.reconstruct(kspace, operators.Fourier.from_kspace(kspace), device=device).solution

    def theirs(kspace: Array, weight: float) -> Array:
        maps = app.EspiritCalib(kspace, show_pbar=False).run()
        return np.asarray(app.L1WaveletRecon(kspace, maps, weight, show_pbar=False).run())

    full = lc.io.read(data / "mri" / "brain8" / "full.cfl").values
    whole = np.linalg.norm(operators.Fourier(np.ones(full.shape[1:])).adjoint(full), axis=0)
    y, x = np.indices(whole.shape)
    masks = {
        "every third line": (y % 3 == 0) | (abs(y - 89.5) < 12),
        "every fourth line": (y % 4 == 0) | (abs(y - 89.5) < 12),
        "a fifth of the points": (np.random.default_rng(0).random(y.shape) < 0.2)
        | (np.maximum(abs(y - 89.5), abs(x - 114.5)) < 12),
    }
    print_header("brain, 8 coils", "error", "seconds", "SigPy's error, best weight", "seconds")
    for name, mask in masks.items():
        image, seconds = timed(partial(ours, full * mask), 3)
        tried = [timed(partial(theirs, full * mask, weight)) for weight in (0.1, 0.3, 1.0)]
        best, peer_seconds = min((error(abs(found), whole), time) for found, time in tried)
        print_row(
            name,
            f"{error(abs(image), whole):.3f}",
            f"{seconds:.2f}",
            f"{best:.3f}",
            f"{peer_seconds:.1f}",
        )


def main() -> None:
    parts = {part.__name__: part for part in (denoising, microscopy, tomography, mri)}
    parser = device_flags(__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="holds microscopy/, ct/, mri/, ..."
    )
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    arguments = parser.parse_args()
    announce(arguments.device)
    for name in arguments.only:
        parts[name](arguments.data, arguments.device)


if __name__ == "__main__":
    main()
