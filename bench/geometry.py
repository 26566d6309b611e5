"""Fields on manifolds, diffusion tensors beside DIPY, and mean curvature beside TV."""

from __future__ import annotations

from functools import partial

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import optimize
from skimage import data

import liftcore as lc
from bench import geometry_scenes as scenes
from bench.measure import announce, device_flags, median_seconds, print_header, print_row
from bench.phantoms import psnr


def motions(device: str) -> None:
    field = scenes.rigid_motions(480, 640, 0.1)

    def solve(iterations: int | None) -> lc.Result:
        return lc.ManifoldTV(field, 0.2, "SE", device=device).solve(max_iter=iterations)

    print_header("SE(3), 640x480", "iterations", "gap", "seconds, with set-up")
    for name, limit in ("15 iterations", 15), ("to 1e-3", None):
        result, seconds = solve(limit), median_seconds(partial(solve, limit), 7)
        print_row(name, result.iterations, f"{result.gap:.1e}", f"{seconds:.2f}")


def tensors(device: str) -> None:
    print_header("phantom", "SNR", "directions", "error over DIPY's", "with one weight", "seconds")
    for curved, snr, count in (False, 20, 30), (False, 10, 30), (False, 20, 6), (True, 15, 30):
        truth = scenes.fibres(32, curved)
        dwi, bvals, bvecs = scan = scenes.diffusion_scan(truth, snr, count)
        plain = TensorModel(gradient_table(bvals, bvecs=bvecs), fit_method="LS").fit(dwi)
        result = lc.fit_tensors(*scan, device=device)
        even = [lc.fit_tensors(*scan, result.weight.max() / 1.5**k).solution for k in range(6)]
        theirs = np.linalg.norm(plain.quadratic_form - truth)
        ours, *others = (np.linalg.norm(u - truth) / theirs for u in (result.solution, *even))
        cells = f"{ours:.3f}", f"{min(others):.3f}", f"{result.seconds:.1f}"
        print_row("a ring" if curved else "straight bundles", snr, count, *cells)


def curvature(device: str) -> None:
    clean, noisy = scenes.noisy_squares(256)
    results = {
        method: lc.MeanCurvature(noisy, 0.025, method=method, device=device).solve()
        for method in ("gauss-seidel", "fft")
    }
    left = scenes.square_errors(results["gauss-seidel"].solution, clean).noise
    weight = optimize.brentq(
        lambda w: scenes.square_errors(lc.denoise(noisy, w).solution, clean).noise - left, 0.03, 0.3
    )
    results[f"TV, weight {weight:.3f}"] = lc.denoise(noisy, weight)
    print_header("squares", "noise left", "contrast lost", "at corners", "energy", "iterations")
    for name, result in results.items():
        errors = (f"{error:.4f}" for error in scenes.square_errors(result.solution, clean))
        print_row(name, *errors, f"{result.energy:.1f}", result.iterations)
    apart = np.abs(results["fft"].solution - results["gauss-seidel"].solution).mean()
    print(
        f"\nThe variants are {apart:.4f} apart, on average. By FFT: {results['fft'].seconds:.1f} s."
    )

    print_header("256x256", "dB", "dB under TV", "iterations", "seconds")
    for name, image in ("squares", clean), ("photograph", data.camera()[60:316, 130:386] / 255):
        noisy = image + np.random.default_rng(0).normal(0, 0.06, image.shape)
        solve = partial(lc.denoise, noisy, model="curvature", device=device)
        decibels = (f"{psnr(r.solution, image):.1f}" for r in (solve(), lc.denoise(noisy)))
        print_row(name, *decibels, solve().iterations, f"{median_seconds(solve, 7):.2f}")


if __name__ == "__main__":
    chosen = device_flags(__doc__).parse_args().device
    announce(chosen)
    for experiment in motions, tensors, curvature:
        experiment(chosen)
