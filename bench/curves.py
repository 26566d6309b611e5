"""Plots of the gap or the error against time, beside the peers. The manual shows them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from skimage import data as pictures, restoration as skimage_restoration

import liftcore as lc
from bench import flow, graph_cuts, mrf, restoration, stereo
from bench.measure import announce, apart, pair_flags, timed
from bench.problems import load_pair, pairs_by_set, reference_cost
from liftcore.io import flows

Curve = list[tuple[float, float]]  # seconds, and the gap or the error
Curves = dict[str, Curve]

EXCESS = "relative excess of the energy"

# An exact answer is drawn here, since a logarithmic axis has no 0.
EXACT = 1e-6


def _progress(solve: Callable[[], lc.Result], least: float) -> Curves:
    """`least` is the optimum, or a bound on it. The first solve warms the caches."""
    solve()
    history: Any = solve().history
    return {
        "liftcore": [(at.seconds, at.energy / least - 1) for at in history],
        "liftcore, proven": [(at.seconds, at.energy / at.lower_bound - 1) for at in history],
    }


def _exact_cut() -> tuple[float, float]:
    return timed(partial(graph_cuts.thinhpf_optimum, reference_cost(load_pair("reference"))))


def convex(device: str) -> Curves:
    (optimum, seconds), cost = apart(_exact_cut), reference_cost(load_pair("reference"))
    ours = _progress(lambda: lc.Lifting(cost, lc.TV(1, False), device=device).solve(2e-6), optimum)
    return ours | {"thinhpf, exact": [(seconds, 0)]}


def potts(data: Path, device: str) -> Curves:
    problem = mrf.PROBLEMS["teddy"](data)
    solver = partial(lc.Lifting, problem.cost, problem.regularizer, device=device)
    least, theirs = solver().solve(2e-4).lower_bound or 0, []
    for cycles in 1, 2, 4, -1:
        energy, seconds = mrf.graph_cuts(problem, cycles)
        theirs.append((seconds, energy / least - 1))
    return _progress(lambda: solver().solve(2e-4), least) | {"gco, expansion moves": theirs}


def denoising(device: str) -> Curves:
    image, term = restoration.noisy(pictures.camera() / 255, 0.1), lc.TV(0.1)
    least = restoration.least_energy(image, term)
    excess, theirs = restoration.excess_of(image, term, least), []
    for count in 5, 20, 80, 320, 1280:
        peer = partial(skimage_restoration.denoise_tv_chambolle, image, 0.1, 0, count)
        answer, seconds = timed(peer)
        theirs.append((seconds, excess(answer)))
    ours = _progress(lambda: lc.PrimalDual(image, term, device=device).solve(1e-5), least)
    return ours | {"scikit-image": theirs}


def _mean_point(
    method: Callable[[Any], Any], inputs: Sequence[Any], error: Callable[[Any, int], float]
) -> tuple[float, float]:
    method(inputs[0])
    runs = [timed(partial(method, given)) for given in inputs]
    errors = [error(answer, number) for number, (answer, _) in enumerate(runs)]
    return float(np.mean([seconds for _, seconds in runs])), float(np.mean(errors))


def disparities(data: Path, device: str) -> Curves:
    pairs = [load_pair(name, data) for name in pairs_by_set(data)["midd3"]]

    def error(answer: Any, number: int) -> float:
        return stereo.bad_share(stereo.filled(answer), pairs[number], 2)

    def ours(tol: float, pair: Any) -> Any:
        return lc.stereo(pair.left, pair.right, (0, pair.highest), tol=tol, device=device).solution

    modes = {"3-way": cv2.STEREO_SGBM_MODE_SGBM_3WAY, "8 paths": cv2.STEREO_SGBM_MODE_HH}
    curves = {"liftcore": [partial(ours, tol) for tol in (0.5, 0.1, 0.02, 0.005)]}
    curves |= {f"SGBM, {name}": [partial(stereo.sgbm, mode=mode)] for name, mode in modes.items()}
    return {name: [_mean_point(m, pairs, error) for m in each] for name, each in curves.items()}


def motions(data: Path, device: str) -> Curves:
    folders = sorted(data.glob("flow/sintel*/"))
    pairs = [flow.pair_in(folder) for folder in folders]
    truths = [flows.read_flow(folder / "flow10.flo") for folder in folders]

    def error(answer: Any, number: int) -> float:
        return float(flows.score(answer, truths[number])["mean_error"])

    presets = (getattr(cv2, f"DISOPTICAL_FLOW_PRESET_{n}") for n in ("ULTRAFAST", "FAST", "MEDIUM"))
    curves = {
        "liftcore": [partial(flow.ours, device)],
        "DIS": [partial(flow.peer, cv2.DISOpticalFlow_create(preset)) for preset in presets],
        "DeepFlow": [partial(flow.peer, cv2.optflow.createOptFlow_DeepFlow())],
    }
    return {name: [_mean_point(m, pairs, error) for m in each] for name, each in curves.items()}


def draw(path: Path, title: str, measure: str, curves: Curves) -> None:
    figure = Figure((6, 3.3), dpi=120, layout="constrained")
    axes, colours = figure.add_subplot(), iter(["C1", "C2"])
    for name, curve in curves.items():
        seconds, values = np.transpose(curve)
        style = "--" if name.endswith("proven") else "-o" if len(curve) < 9 else "-"
        colour = "C0" if name.startswith("liftcore") else next(colours)
        axes.plot(seconds, values.clip(EXACT), style, color=colour, label=name, clip_on=False)
        print(title, name, *(f"{at:.3g} s: {value:.3g}" for at, value in curve[-5:]), sep=" | ")
    axes.set(title=title, xlabel="seconds", ylabel=measure, xscale="log")
    axes.set(yscale="log") if measure == EXCESS else axes.set_ylim(0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params("x", which="minor", labelbottom=False)  # they overlap on a short axis
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)


def main() -> None:
    parser = pair_flags(__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/curves"), help="for the pictures")
    arguments = parser.parse_args()
    data, device = arguments.data, arguments.device
    announce(device)
    plots = {
        "convex": ("Anisotropic TV, 741x500 pixels, 64 labels", EXCESS, partial(convex, device)),
        "denoising": ("TV denoising, 512x512 pixels", EXCESS, partial(denoising, device)),
    }
    if data:
        bad, error = "% of pixels off by more than 2", "mean end-point error, pixels"
        plots |= {
            "potts": ("Potts term, teddy, 60 labels", EXCESS, partial(potts, data, device)),
            "stereo": (
                "Stereo, five Middlebury 2014 pairs",
                bad,
                partial(disparities, data, device),
            ),
            "flow": ("Optical flow, three Sintel pairs", error, partial(motions, data, device)),
        }
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, (title, measure, run) in plots.items():
        draw(arguments.out / f"curve-{name}.png", title, measure, run())


if __name__ == "__main__":
    main()
