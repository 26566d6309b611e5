"""Sublabel lifting beside plain lifting, on its paper's experiments."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.data import camera

import liftcore as lc
from bench import primal_dual
from bench.measure import announce, apart, device_flags, peak_megabytes, print_header, print_row
from bench.problems import load_pair
from liftcore.io.disparity import score
from liftcore.runtime.cpu import Cpu
from liftcore.tasks.images import normalised_planes
from liftcore.tasks.stereo.cost import LEFT, View
from liftcore.tasks.stereo.models import UNITS, edge_weights
from liftcore.tasks.stereo.pictures import Picture
from liftcore.tasks.stereo.views import shifted

Map = NDArray[np.float64]

ROF_WEIGHT, HIGHEST_DISPARITY = 0.15, 67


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


def sublabel_stereo(count: int, device: str) -> list[object]:
    pair = load_pair("reference")
    baseline, search = peak_megabytes(), (0, HIGHEST_DISPARITY)
    result = lc.stereo(
        pair.left, pair.right, search, method="sublabel", intervals=count - 1, device=device
    )
    assert result.status == "converged"
    size = round(peak_megabytes() - baseline)
    errors = (
        *score(result.certified, pair.truth).values(),
        score(result.solution, pair.truth)["bad_2"],
    )
    return [f"{result.seconds:.3g}", size, *(f"{error:.2f}" for error in errors[1:])]


def plain_stereo(count: int, device: str) -> list[object]:
    """The same cost and weights, at evenly spaced labels, for the left view alone."""
    pair = load_pair("reference")
    baseline, started = peak_megabytes(), time.perf_counter()
    left, right = normalised_planes(pair.left, pair.right)
    labels = np.linspace(0, HIGHEST_DISPARITY, count)
    cost = np.empty((*pair.truth.shape, count), np.float32)
    for index, label in enumerate(labels):
        whole = range(int(label), int(label) + 1)
        view = View(
            Picture.of(left), Picture.of(shifted(right, float(label % 1))), LEFT, whole, UNITS
        )
        cost[..., index] = view.rows(Cpu(1), 0, len(cost))[..., 0] / UNITS
    regularizer = lc.TV(edge_weights(left, labels[1] ** -0.5), isotropic=False)
    solution = lc.Lifting(cost, regularizer, labels, device=device).solve().solution
    figures = f"{time.perf_counter() - started:.3g}", round(peak_megabytes() - baseline)
    return [
        *figures,
        *(f"{error:.2f}" for error in list(score(solution, pair.truth).values())[1:]),
        "",
    ]


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
    compare_rof(device)
    compare_truncated(device)
    print_header(
        "method", "labels", "seconds", "peak MB", "bad-2 %", "mean error", "bad-2 % when refined"
    )
    for count in 4, 8:
        print_row("sublabel", count, *apart(sublabel_stereo, count, device))
    for count in 4, 8, 32:
        print_row("plain", count, *apart(plain_stereo, count, device))


if __name__ == "__main__":
    main()
