"""Sublabel lifting beside plain lifting, on its paper's experiments."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.data import camera

import liftcore as lc
from bench import primal_dual
from bench.measure import (
    announce,
    apart,
    device_flags,
    median_seconds,
    peak_megabytes,
    print_header,
    print_row,
    reset_peak,
)
from bench.problems import load_pair
from liftcore.tasks.images import reduced

Map = NDArray[np.float64]

ROF_WEIGHT = 0.15


def noisy_camera(noise: float, salted: float) -> Map:
    rng = np.random.default_rng(0)
    image = camera()[::2, ::2] / 255 + rng.normal(0, noise, (256, 256))
    salt = rng.integers(0, 2, image.shape)
    return np.asarray(np.where(rng.random(image.shape) < salted, salt, image).clip(0, 1)[..., None])


def energy(u: Map, cost: Callable[[Map], Any], weight: float) -> float:
    """With the plain isotropic TV of u, which is neither solver's own."""
    return float(
        cost(u[..., None]).sum() + weight * primal_dual.lengths(primal_dual.gradient(u, 2)).sum()
    )


def compare_rof(device: str) -> None:
    image, term = noisy_camera(0.1, 0), lc.TV(ROF_WEIGHT)

    def excess(u: Map) -> float:
        return energy(u, lambda u: (u - image) ** 2, ROF_WEIGHT)

    optimum = excess(primal_dual.rof_solution(image[..., 0], ROF_WEIGHT))
    print_header("labels", "sublabel: above the ROF optimum", "seconds", "plain", "seconds")
    for count in 2, 4, 8:
        labels, pieces = np.linspace(0, 1, count), lc.QuadraticPieces(1, -2 * image, image**2)
        cells = []
        for kind, cost in (lc.SublabelLifting, pieces), (lc.Lifting, (labels - image) ** 2):
            result = kind(cost, term, labels, device=device).solve()  # type: ignore[arg-type]
            cells += [
                f"{100 * (excess(result.solution) / optimum - 1):.3g} %",
                f"{result.seconds:.2f}",
            ]
        print_row(count, *cells)


def truncated_energies(image: Map, device: str) -> list[str]:
    def cost(u: Map) -> Map:
        return np.asarray(12.5 * np.minimum((u - image) ** 2, 0.025))

    samples, coarse, fine = (np.linspace(0, 1, count) for count in (211, 8, 32))
    solvers = (
        lc.SublabelLifting(cost(samples), lc.TV(1), samples, intervals=7, device=device),
        lc.Lifting(cost(coarse), lc.TV(1), coarse, device=device),
        lc.Lifting(cost(fine), lc.TV(1), fine, device=device),
    )
    return [f"{energy(solver.solve().solution, cost, 1):.0f}" for solver in solvers]


def compare_truncated(device: str) -> None:
    print_header("salt and pepper", "sublabel, 8 labels", "plain, 8", "plain, 32")
    for salted in 0.05, 0.1, 0.2:
        print_row(f"{salted:.0%}", *truncated_energies(noisy_camera(0.05, salted), device))


def sampled_problem(name: str) -> tuple[NDArray[np.float32], Map]:
    """Return the cost for a TV weight of 1, and its labels."""
    if name == "denoising":
        labels = np.linspace(0, 1, 241)
        cost = 12.5 * np.minimum((labels - noisy_camera(0.05, 0.2)) ** 2, 0.025)
        return cost.astype(np.float32), labels
    pair, labels = load_pair("reference"), np.linspace(0, 32, 129)
    left, right = (reduced(image.transpose(2, 0, 1), 2) / 255 for image in (pair.left, pair.right))
    moved = (ndimage.shift(right, (0, 0, label), order=1, mode="nearest") for label in labels)
    return np.stack([30 * np.abs(left - each).sum(0) for each in moved], -1), labels


def sampled_figures(name: str, solver: str, isotropic: bool, device: str) -> list[float]:
    """Return the true energy, the gap, the seconds and the megabytes beside the cost."""
    cost, labels = sampled_problem(name)
    results: list[lc.Result] = []

    def solve() -> None:
        results[:] = [getattr(lc, solver)(cost, lc.TV(1, isotropic), labels, device=device).solve()]

    before = reset_peak()
    solve()
    size, seconds, result = peak_megabytes() - before, median_seconds(solve, 5), results[0]
    places = [*np.indices(cost.shape[:2]), np.interp(result.solution, labels, range(len(labels)))]
    paid = ndimage.map_coordinates(cost, places, float, order=1).sum()
    steps = primal_dual.gradient(result.solution, 2)
    variation = primal_dual.lengths(steps) if isotropic else np.abs(steps)
    return [paid + variation.sum(), result.gap or 0, seconds, size]


def compare_samples(device: str) -> None:
    print_header(
        "problem",
        "isotropic",
        "energy over Lifting's",
        "gap",
        "seconds",
        "Lifting",
        "MB",
        "Lifting",
    )
    for name, isotropic in itertools.product(("denoising", "stereo"), (False, True)):
        own, plain = (
            apart(sampled_figures, name, solver, isotropic, device)
            for solver in ("SublabelLifting", "Lifting")
        )
        shares = f"{100 * (own[0] / plain[0] - 1):+.2f} %", f"{100 * own[1]:.1f} %"
        print_row(
            name,
            "yes" if isotropic else "no",
            *shares,
            f"{own[2]:.2f}",
            f"{plain[2]:.2f}",
            round(own[3]),
            round(plain[3]),
        )


def main() -> None:
    announce(device := device_flags(__doc__).parse_args().device)
    compare_rof(device)
    compare_truncated(device)
    compare_samples(device)


if __name__ == "__main__":
    main()
