"""The speed of PrimalDual, and the experiments of the restoration papers beside their figures."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data, restoration

import liftcore as lc
from bench import phantoms
from bench.kernels import bandwidth
from bench.measure import announce, device_flags, median_seconds, print_header, print_row, timed
from bench.phantoms import Array, psnr
from liftcore import operators
from liftcore.runtime import machine

# An iteration of TGV in 2-D reads 9 planes of float32 that it needs, and writes 8 of them.
TGV_BYTES_PER_PIXEL = 68

DENOISING_WEIGHT = 0.1


def noisy(image: Array, deviation: float) -> Array:
    return np.asarray(image + np.random.default_rng(0).normal(0, deviation, image.shape))


def least_energy(image: Array, term: lc.TV) -> float:
    return lc.PrimalDual(image, term).solve(1e-7, max_iter=10**5).lower_bound or 0


def excess_of(image: Array, term: lc.TV, least: float) -> Callable[[Array], float]:
    def excess(u: Array) -> float:
        rises = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])
        slopes = np.hypot(*rises) if term.isotropic else np.abs(rises).sum(0)
        return float(np.sum((u - image) ** 2 / 2 + DENOISING_WEIGHT * slopes)) / least - 1

    return excess


def _peers(image: Array) -> Iterator[tuple[str, bool, int, Callable[[int], Array]]]:
    """Yield a name, whether its TV is isotropic, too few iterations, and the solver."""
    weight, cores = DENOISING_WEIGHT, machine.usable_cores()
    chambolle = partial(restoration.denoise_tv_chambolle, image, weight, 0)
    yield "scikit-image, 1 core", True, 1000, lambda count: chambolle(max_num_iter=count)
    try:
        from prox_tv import tv1_2d
    except ImportError:
        print("prox-tv is left out: see docs/benchmarks.md for its installation.")
        return
    yield (
        f"prox-tv, Douglas-Rachford, {cores} cores",
        False,
        4,
        partial(tv1_2d, image, weight, cores),
    )
    kolmogorov = partial(tv1_2d, image, weight, 1, method="kolmogorov")
    yield "prox-tv, Kolmogorov's splitting, 1 core", False, 4, kolmogorov


def tv_denoising(device: str) -> None:
    names = "peer", "iterations", "seconds", "liftcore's iterations", "seconds", "times faster"
    print_header("TV denoising to 1e-4", *names)
    for picture in data.camera, data.moon:
        image = noisy(picture() / 255, 0.1)
        for name, isotropic, count, peer in _peers(image):
            term = lc.TV(DENOISING_WEIGHT, isotropic)
            excess, left = excess_of(image, term, least_energy(image, term)), 1.0
            # No peer knows its gap, so each gets the fewest iterations that suffice, to a fifth.
            while left > 1e-4 and count < 20_000:
                count = round(1.2 * count)
                theirs, seconds = timed(partial(peer, count), 1 if isotropic else 3)
                left = excess(theirs)
            solver = partial(lc.PrimalDual, image, term, device=device)
            ours, own = timed(lambda solver=solver: solver().solve(1e-4), 31)  # type: ignore[misc]
            assert max(left, excess(ours.solution)) <= 1e-4
            cells = count, f"{seconds:.3g}", ours.iterations, f"{own:.3f}", f"{seconds / own:.3g}"
            print_row(picture.__name__, name, *cells)


def tgv_iteration() -> None:
    image, count = noisy(np.zeros((3000, 3000)), 1), 48
    solver = lc.PrimalDual(image, lc.TGV(1, 2), device="cpu")
    steps = solver._steps.next(count)
    seconds = median_seconds(lambda: solver._buffers.step(steps), 3) / count
    rate, limit = TGV_BYTES_PER_PIXEL * image.size / seconds, bandwidth(machine.usable_cores())
    print_header("TGV iteration, 3000x3000", "ms", "GB/s", "of the bandwidth")
    print_row("CPU", f"{1e3 * seconds:.1f}", f"{rate / 1e9:.1f}", f"{rate / limit:.0%}")


def spoiled(image: Array) -> dict[str, tuple[Array, dict[str, Any], tuple[float, ...]]]:
    """Return the data, PrimalDual's options and the weights to try, for each problem."""
    disc = np.hypot(*np.ogrid[-4:5, -4:5]) < 4.1
    blur = operators.Convolution(disc / disc.sum(), image.shape[:2])
    shrink = operators.Downsampling(image.shape[:2], 4, "dct")
    blurred, small = (
        np.moveaxis(k.forward(np.moveaxis(image, 2, 0)), 0, 2) for k in (blur, shrink)
    )
    return {
        "denoising": (noisy(image, 0.2), {}, (0.25, 0.35, 0.5)),
        "deblurring": (noisy(blurred, 0.05), {"operator": blur}, (0.02, 0.04)),
        "zooming": (small, {"operator": shrink, "fit": "equality"}, (1,)),
        "dequantising": (np.round(5 * image) / 5, {"margin": 0.1}, (0.2, 0.4, 0.8)),
    }


def tgv_beside_tv(device: str) -> None:
    papers = "31.91 / 32.29", "31.45 / 32.05", "36.60 / 37.30", "29.59 / 29.87"
    balls = ndimage.gaussian_filter(phantoms.shaded_balls(128), (2, 2, 0))
    images = {"shaded balls": balls, "a face": data.astronaut()[60:188, 160:288] / 255}
    columns = [["the paper's photographs", *papers]]
    for name, image in images.items():
        columns.append([name])
        for seen, options, weights in spoiled(image).values():
            families: list[list[Any]] = [
                [lc.TV(w) for w in weights],
                [lc.TGV(w, ratio * w) for w in weights for ratio in (1, 2, 4)],
            ]
            scores = (
                max(
                    psnr(
                        lc.PrimalDual(seen, term, **options, device=device).solve(3e-3).solution,
                        image,
                    )
                    for term in terms
                )
                for terms in families
            )
            columns[-1].append(" / ".join(f"{score:.2f}" for score in scores))
    header, *rows = zip(["TV / TGV, dB", *spoiled(balls)], *columns, strict=True)
    print_header(*header)
    for row in rows:
        print_row(*row)


def impulses(device: str) -> None:
    image, steps = data.camera()[::2, ::2] / 255, np.exp(-(np.arange(-3, 4) ** 2) / 50)
    blur = operators.Convolution(np.outer(steps, steps) / steps.sum() ** 2, image.shape, "wrap")
    rng, spread = np.random.default_rng(0), -10 * np.log10(image.var())
    print_header("salt and pepper", "HalfQuadratic, SNR", "PrimalDual", "the paper's three images")
    for share, weight, paper in (
        (0.3, 1 / 13, "12.0 to 16.5"),
        (0.4, 1 / 10, "11.1 to 15.3"),
        (0.5, 1 / 8, "10.3 to 14.1"),
        (0.6, 1 / 4, "9.0 to 12.7"),
    ):
        hit = rng.random(image.shape) < share
        seen = np.where(hit, rng.integers(0, 2, image.shape), blur.forward(image))
        results = (
            lc.HalfQuadratic(seen, weight, blur, q=1, device=device).solve(0.02),
            lc.PrimalDual(seen, lc.TV(weight), blur, fit="l1", device=device).solve(),
        )
        cells = (f"{psnr(r.solution, image) - spread:.1f} dB in {r.seconds:.1f} s" for r in results)
        print_row(f"{share:.0%}", *cells, paper)


def few_measurements(device: str) -> None:
    def reweighted(*arguments: Any) -> lc.Result:
        return lc.HalfQuadratic(*arguments, p=0.5, device=device).solve()

    def newton(*arguments: Any) -> lc.Result:
        return lc.SmoothingNewton(*arguments, device=device).solve()

    def sampled(share: float) -> operators.Fourier:
        return operators.Fourier(phantoms.random_frequencies(64, share), real=True)

    lines = operators.Fourier(phantoms.radial_lines(256, 10), real=True)
    views = operators.Radon((64, 64), np.arange(0, 181, 15))
    trials: list[tuple[str, operators.Operator, Callable[..., lc.Result], float, str]] = [
        ("256x256, 10 radial lines, p = 1/2", lines, reweighted, 2e-4, ""),
        ("64x64, 20 % of k-space, q = 3/4", sampled(0.2), newton, 1e-3, "25.74 / 44.48"),
        ("64x64, 12 % of k-space, q = 3/4", sampled(0.12), newton, 1e-3, ""),
        ("64x64, 13 views, q = 3/4", views, newton, 1e-3, "23.18 / 51.26"),
    ]
    print_header(
        "phantom", "concave", "TV, same weight", "TV, weight 0.02", "the paper's TV / concave"
    )
    for name, operator, concave, weight, paper in trials:
        truth = phantoms.shepp_logan(operator.shape[0])
        seen = operator.forward(truth)
        results = [concave(seen, weight, operator)]
        results += [lc.reconstruct(seen, operator, w, device=device) for w in (weight, 0.02)]
        cells = (f"{psnr(r.solution, truth):.1f} dB in {r.seconds:.1f} s" for r in results)
        print_row(name, *cells, paper)


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
    tgv_iteration()
    for experiment in tgv_beside_tv, impulses, few_measurements, tv_denoising:
        experiment(device)


if __name__ == "__main__":
    main()
