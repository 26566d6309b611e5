"""Each solver's and task's estimate beside its measured peak, and how both grow with the size."""

from __future__ import annotations

import argparse
import contextlib
import time
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import liftcore as lc
from bench.catalogue import CASES, Case, Grid, noise, scene
from bench.measure import announce, apart, peak_megabytes, print_header, print_row, reset_peak
from liftcore.runtime import machine

IMAGE, VOLUME = (480, 640), (64, 80, 96)

# Meshes have this many vertices, and their work grows with its square.
GRIDS = {"ShapeMatching": (400,), "match_shapes": (400,), "fit_tensors": (40, 40, 24)}
GRIDS |= {"Multigrid": VOLUME, "segment": VOLUME, "zoom": (240, 320), "VectorLifting": (300, 400)}

# Enough for every stage to have allocated its buffers.
ITERATIONS = {"HalfQuadratic": 2, "SmoothingNewton": 2, "Multigrid": 5, "optical_flow": 6}
ITERATIONS |= {"ShapeMatching": 2400, "match_shapes": 2400, "VectorLifting": 45}


def _variant(name: str, grid: Grid = IMAGE, **changes: Any) -> tuple[Case, Grid]:
    """A change that can be called is given the grid."""
    return CASES[name].varied(
        lambda grid: {key: new(grid) if callable(new) else new for key, new in changes.items()}
    ), grid


def _colour(grid: Grid) -> Any:
    return scene(grid, 3)


def _holed(grid: Grid) -> Any:
    return np.where(noise(grid) < 5, np.nan, scene(grid))


def _speckled(grid: Grid) -> Any:
    return np.where(noise(grid) < 5, 1e4, scene(grid))


def _tomograph(grid: Grid) -> Any:
    return lc.operators.Radon(grid, np.arange(0, 180, 9), grid[0])


def _node_costs(grid: Grid) -> Any:
    return scene(grid, 16).reshape(-1, 16)


def _edges(grid: Grid) -> Any:
    first = np.arange((grid[0] - 1) * grid[1] - 1)
    return np.concatenate([np.stack([first, first + by], 1) for by in (1, grid[1], grid[1] + 1)])


SQUARE, TGV = (800, 800), lc.TGV(5, 10)
VARIANTS = {
    "Lifting, isotropic": _variant("Lifting", regularizer=lc.TV(30)),
    "Lifting, Huber": _variant("Lifting", regularizer=lc.Huber(30, 2)),
    "Lifting, Potts": _variant("Lifting", regularizer=lc.Potts(30)),
    "Lifting, truncated quadratic": _variant("Lifting", regularizer=lc.TruncatedQuadratic(9, 3)),
    "Lifting, 3-D": _variant("Lifting", VOLUME),
    "Lifting, 8 neighbours": _variant("Lifting", regularizer=lc.Potts(30), connectivity=2),
    "Lifting, a graph": _variant(
        "Lifting", cost=_node_costs, regularizer=lc.Potts(30), edges=_edges
    ),
    "ContinuousMaxFlow, 2 labels": _variant(
        "ContinuousMaxFlow", (128, 128, 128), cost=lambda grid: scene(grid, 2)
    ),
    "SublabelLifting, pieces": _variant(
        "SublabelLifting", cost=lambda grid: lc.QuadraticPieces(1, -0.1 * scene(grid, 4), 0)
    ),
    "SublabelLifting, 65 samples": _variant("SublabelLifting", cost=lambda grid: scene(grid, 65)),
    "VectorLifting, separate costs": _variant(
        "VectorLifting", (300, 400), cost=lambda grid: [scene(grid, 12)] * 3
    ),
    "PrimalDual, TGV in colour": _variant("PrimalDual", SQUARE, data=_colour, regularizer=TGV),
    "PrimalDual, TGV in 3-D": _variant("PrimalDual", VOLUME, regularizer=TGV),
    "PrimalDual, missing values": _variant("PrimalDual", SQUARE, data=_holed),
    "PrimalDual, blur": _variant(
        "PrimalDual", SQUARE, operator=lambda grid: lc.operators.Convolution(noise((5, 5)), grid)
    ),
    "HalfQuadratic, colour": _variant("HalfQuadratic", data=_colour),
    "HalfQuadratic, 3-D": _variant("HalfQuadratic", VOLUME),
    "SmoothingNewton, 3-D": _variant("SmoothingNewton", VOLUME),
    "MeanCurvature, FFT in 3-D": _variant("MeanCurvature", VOLUME, method="fft"),
    "ManifoldTV, angles": _variant("ManifoldTV", SQUARE, field=_holed, manifold="angle"),
    "ManifoldTV, Hessian": _variant("ManifoldTV", manifold="SO", prior="hessian"),
    "Multigrid, 2-D": _variant("Multigrid", (1500, 1500), boundary="neumann"),
    "Multigrid, coefficient": _variant("Multigrid", VOLUME, coefficient=lambda g: 1 + scene(g)),
    "stereo": _variant("stereo", memory=lambda g: max(200 * g[0] * g[1], 1e7)),
    "stereo, no range": _variant(
        "stereo", disparities=None, memory=lambda g: max(200 * g[0] * g[1], 1e7)
    ),
    "Lifting, in strips": _variant(
        "Lifting", (960, 640), memory=lambda g: max(225 * g[0] * g[1], 1e7)
    ),
    "stereo, sublabel": _variant("stereo", method="sublabel"),
    "optical_flow, far": _variant("optical_flow", (240, 320), max_motion=20, model="tv"),
    "segment, 5 classes": _variant("segment", SQUARE, image=_colour, classes=5),
    "segment, box": _variant(
        "segment", (2000, 2000), image=_colour, classes=2, box=lambda g: (2, 2, g[1] - 2, g[0] - 2)
    ),
    "segment, probabilities": _variant(
        "segment", (96, 96, 96), classes=None, probabilities=lambda grid: scene(grid, 4) / 255
    ),
    "unwrap_phase, 3-D": _variant("unwrap_phase", VOLUME),
    "depth_from_focus, 20 frames": _variant(
        "depth_from_focus", stack=lambda grid: np.moveaxis(scene(grid, 20, 3), 2, 0), align=False
    ),
    "denoise, grey": _variant("denoise", SQUARE, image=scene),
    "denoise, TGV": _variant("denoise", model="tgv"),
    "denoise, curvature": _variant("denoise", model="curvature"),
    "denoise, outliers": _variant("denoise", image=_speckled),
    "denoise, joined outliers": _variant("denoise", (240, 320), threshold=30, coupling="l2"),
    "inpaint, TV in colour": _variant("inpaint", image=_colour, model="tv"),
    "deblur, TV in colour": _variant("deblur", image=_colour, model="tv"),
    "deblur, 3-D": _variant("deblur", VOLUME),
    "deblur, TVq": _variant("deblur", model="tvq"),
    "zoom, 4 times": _variant("zoom", (120, 160), image=_colour, factor=4),
    "reconstruct, tomography": _variant(
        "reconstruct", SQUARE, data=lambda grid: scene((grid[0], 20)), operator=_tomograph
    ),
    "match_shapes, fine meshes": (CASES["match_shapes"], (8000,)),
    "fit_tensors, given weight": _variant("fit_tensors", VOLUME, weight=0.01),
    "tonemap, grey": _variant("tonemap", SQUARE, image=scene),
}
PROBLEMS = {name: (case, GRIDS.get(name, IMAGE)) for name, case in CASES.items()} | VARIANTS


class Usage(NamedTuple):
    estimate: float  # in MB, beyond the input
    peak: float
    refusal: float  # seconds
    iteration: float


def stated_need(case: Case, arguments: dict[str, Any]) -> int:
    """Return the bytes of the case's first check of memory, and stop it there."""
    if "memory" in arguments:  # it takes what it may
        return int(arguments["memory"])
    refusing = mock.patch.object(machine, "require_memory", side_effect=MemoryError)
    with refusing as check, contextlib.suppress(MemoryError):
        case.run(arguments, device="cpu")
    return int(check.call_args.args[0])


def usage(name: str, scale: float = 1) -> Usage:
    """`scale` multiplies the pixels, or the pairs of two meshes' faces."""
    case, grid = PROBLEMS[name]
    iterations = ITERATIONS.get(name.partition(",")[0], 4 if "TVq" in name else 40)
    warnings.simplefilter("ignore")
    case.run(case.arguments((8, 40, 40)[: len(grid)]), max_iter=1, device="cpu")  # loads libraries
    larger = tuple(round(length * scale ** (1 / max(len(grid), 2))) for length in grid)
    arguments, started = case.arguments(larger), time.perf_counter()
    estimate = stated_need(case, arguments)
    refusal, before = time.perf_counter() - started, reset_peak()
    result = case.run(arguments, max_iter=iterations, device="cpu")
    first, last = result.history[0], result.history[-1]
    each = last.seconds / max(last.iteration, 1)  # with the set-up, if there is only one batch
    if last.iteration > first.iteration:
        each = (last.seconds - first.seconds) / (last.iteration - first.iteration)
    return Usage(estimate / 1e6, peak_megabytes() - before, refusal, each)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the starts of the rows to measure (default: all)")
    names = [name for name in PROBLEMS if name.startswith(tuple(parser.parse_args().names) or "")]
    announce("cpu")
    print_header(
        *("problem", "grid", "peak MB", "estimate / peak", "at ten times the size: peak"),
        *("estimate / peak", "time an iteration", "ms to refuse"),
    )
    for name in names:
        usual, growth = apart(usage, name), ["", "", "", ""]
        if name in CASES:
            large = apart(usage, name, 10)
            growth = [
                f"{large.peak / usual.peak:.1f}x",
                f"{large.estimate / large.peak:.2f}",
                f"{large.iteration / usual.iteration:.1f}x",
                f"{1e3 * large.refusal:.0f}",
            ]
        grid = "x".join(map(str, PROBLEMS[name][1]))
        print_row(name, grid, f"{usual.peak:.0f}", f"{usual.estimate / usual.peak:.2f}", *growth)


if __name__ == "__main__":
    main()
