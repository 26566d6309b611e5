"""Colour denoising by VectorLifting: each coupling at its best weight, and its cost."""

from __future__ import annotations

import numpy as np
from skimage import data

import liftcore as lc
from bench.measure import announce, device_flags, print_header, print_row
from bench.phantoms import psnr

WEIGHTS = {"l1": (0.28, 0.36), "l2": (0.45, 0.55), "max": (0.6, 0.8), "spectral": (0.55, 0.7)}


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
    clean, labels = data.astronaut()[30:286:2, 130:386:2] / 255, np.linspace(0, 1, 32)
    noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)
    costs = [np.minimum((plane[..., None] - labels) ** 2, 0.3, dtype="f4") for plane in noisy.T]
    print_header("coupling", "PSNR", "gap", "iterations", "seconds", "ms an iteration")
    for coupling, weights in WEIGHTS.items():
        results = [
            lc.VectorLifting(costs, lc.TV(w, True, coupling), [labels] * 3, device=device).solve(
                1e-2
            )
            for w in weights
        ]
        quality, result = max((psnr(r.interpolated, clean.swapaxes(0, 1)), r) for r in results)
        last, before = result.history[-1], result.history[-4]
        each = 1e3 * (last.seconds - before.seconds) / (last.iteration - before.iteration)
        effort = result.iterations, f"{result.seconds:.2f}", f"{each:.1f}"
        print_row(coupling, f"{quality:.2f}", f"{result.gap:.3f}", *effort)


if __name__ == "__main__":
    main()
