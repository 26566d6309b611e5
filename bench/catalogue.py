"""A made-up problem of any size for each solver and task. The tests use them too.

All arrays hold whole numbers from 0 to 100, so that any number type can stand for them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import liftcore as lc
from bench.animals import ball, creature
from bench.geometry_scenes import diffusion_scan

Grid = tuple[int, ...]
Array = NDArray[np.uint8]


class Case(NamedTuple):
    entry: Callable[..., Any]
    arguments: Callable[[Grid], dict[str, Any]]

    @property
    def is_task(self) -> bool:
        return not isinstance(self.entry, type)

    def run(self, arguments: dict[str, Any], **options: Any) -> Any:
        if self.is_task:
            return self.entry(**arguments, **options)
        place = {name: options.pop(name) for name in ("device", "threads") if name in options}
        with self.entry(**arguments, **place) as solver:
            return solver.solve(**options)

    def varied(self, change: Callable[[Grid], dict[str, Any]]) -> Case:
        return Case(self.entry, lambda grid: self.arguments(grid) | change(grid))


def noise(shape: Grid, high: int = 100, seed: int = 0) -> Array:
    return np.random.default_rng(seed).integers(0, high + 1, shape, np.uint8)


def scene(grid: Grid, *channels: int) -> Array:
    """Noisy blocks of 8 pixels."""
    blocks = noise((*(length // 8 + 1 for length in grid), *channels), 80, seed=1)
    spread = blocks[np.ix_(*(np.arange(length) // 8 for length in grid))]
    return np.asarray(spread + noise(spread.shape, 20))


def _pair(names: str, grid: Grid) -> dict[str, Array]:
    first = scene(grid, 3)
    return dict(
        zip(
            names.split(),
            (first, np.roll(first, -2, 1) // 10 * 9 + noise(first.shape, 10, 3)),
            strict=True,
        )
    )


def _scan(grid: Grid) -> dict[str, Any]:
    _, bvals, bvecs = diffusion_scan(np.zeros((3, 3)), 10, directions=9)
    dwi = scene(grid, len(bvals)) // 2 + np.uint8(10)
    dwi[..., 0] += 40
    return {"dwi": dwi, "bvals": bvals, "bvecs": bvecs}


def _ramp(grid: Grid) -> Array:
    phase = np.indices(grid).sum(0) / 3 + noise(grid) / 30
    return np.asarray(np.rint(phase % (2 * np.pi)), np.uint8)


def _meshes(grid: Grid) -> dict[str, Any]:
    """With as many vertices as the grid has rows."""
    count = max(grid[0], 4)
    if count < 100:
        return {"source": ball(count), "target": ball(count, seed=1)}
    return {"source": creature(count)[0], "target": creature(count, 1, 0.2)[0]}


def _sampled(grid: Grid) -> dict[str, Any]:
    operator = lc.operators.Fourier(noise(grid) < 50, real=True)
    return {"data": scene(grid), "operator": operator}


def _labelling(labels: int, isotropic: bool) -> Callable[[Grid], dict[str, Any]]:
    return lambda grid: {"cost": scene(grid, labels), "regularizer": lc.TV(3, isotropic)}


SOLVERS = {
    "Lifting": Case(lc.Lifting, _labelling(32, isotropic=False)),
    "ContinuousMaxFlow": Case(lc.ContinuousMaxFlow, _labelling(4, isotropic=True)),
    "SublabelLifting": Case(lc.SublabelLifting, _labelling(17, isotropic=True)),
    "VectorLifting": Case(
        lc.VectorLifting, lambda grid: {"cost": scene(grid, 6, 6), "regularizer": lc.TV(3)}
    ),
    "ShapeMatching": Case(lc.ShapeMatching, _meshes),
    "PrimalDual": Case(lc.PrimalDual, lambda grid: {"data": scene(grid), "regularizer": lc.TV(5)}),
    "HalfQuadratic": Case(lc.HalfQuadratic, lambda grid: {"data": scene(grid), "weight": 5}),
    "SmoothingNewton": Case(lc.SmoothingNewton, lambda grid: {"data": scene(grid), "weight": 5}),
    "MeanCurvature": Case(lc.MeanCurvature, lambda grid: {"data": scene(grid), "weight": 90}),
    "ManifoldTV": Case(
        lc.ManifoldTV, lambda grid: {"field": scene(grid, 3, 3), "weight": 5, "manifold": "SPD"}
    ),
    "Multigrid": Case(lc.Multigrid, lambda grid: {"rhs": scene(grid)}),
}
TASKS = {
    "stereo": Case(lc.stereo, lambda grid: _pair("left right", grid) | {"disparities": (0, 31)}),
    "optical_flow": Case(
        lc.optical_flow, lambda grid: _pair("first second", grid) | {"max_motion": 4}
    ),
    "segment": Case(lc.segment, lambda grid: {"image": scene(grid), "classes": [25, 75]}),
    "unwrap_phase": Case(lc.unwrap_phase, lambda grid: {"wrapped": _ramp(grid)}),
    "depth_from_focus": Case(
        lc.depth_from_focus, lambda grid: {"stack": np.moveaxis(scene(grid, 6), -1, 0).copy()}
    ),
    "denoise": Case(lc.denoise, lambda grid: {"image": scene(grid, 3)}),
    "inpaint": Case(
        lc.inpaint, lambda grid: {"image": scene(grid), "mask": noise(grid, seed=2) // 80}
    ),
    "deblur": Case(
        lc.deblur, lambda grid: {"image": scene(grid), "kernel": noise((3,) * len(grid))}
    ),
    "zoom": Case(lc.zoom, lambda grid: {"image": scene(grid), "factor": 2}),
    "dequantize": Case(lc.dequantize, lambda grid: {"image": scene(grid) // 20 * 20}),
    "reconstruct": Case(lc.reconstruct, _sampled),
    "match_shapes": Case(lc.match_shapes, _meshes),
    "fit_tensors": Case(lc.fit_tensors, _scan),
    "tonemap": Case(lc.tonemap, lambda grid: {"image": scene(grid, 3)}),
}
CASES = SOLVERS | TASKS
