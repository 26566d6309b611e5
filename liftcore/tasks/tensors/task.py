"""Fits diffusion tensors to a scan, regularised by total variation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.result import Result
from liftcore.core.row_layout import RowLayout
from liftcore.runtime import machine
from liftcore.solvers import manifold_tv
from liftcore.solvers.manifold_tv.embedding import Array
from liftcore.solvers.manifold_tv.solver import PRIORS, TensorFit
from liftcore.tasks import fields
from liftcore.tasks.job import Job, task
from liftcore.tasks.tensors import tensor_weight, voxel_fit
from liftcore.tasks.tensors.gradients import GradientTable, as_matrices

FITS = ("weighted", "ordinary")

TRIAL_ITERATIONS, CHOOSING_TIME_SHARE = 60, 0.5

BYTES_PER_VOXEL, BYTES_PER_SAMPLED_VOXEL = 250, 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorResult(Result):
    """`solution` is (grid, 3, 3), in the inverse of the b-values' unit. Voxels left out are 0.

    Attributes
    ----------
    fa
        The fractional anisotropy, from 0 to 1.
    mean_diffusivity
        The mean of the eigenvalues.
    direction
        (grid, 3): the eigenvector of the largest one, in the frame of `bvecs`.
    mask
        The voxels that were fitted.
    weight
        Each voxel's, given or not.

    Examples
    --------
    >>> bvecs = np.random.default_rng(0).normal(size=(13, 3))
    >>> bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    >>> bvals = np.array([0] + [1000] * 12)
    >>> signal = np.exp(-bvals * (bvecs**2 @ [2e-3, 5e-4, 5e-4]))  # a fibre along the first axis
    >>> result = lc.fit_tensors(np.tile(signal, (4, 4, 1)), bvals, bvecs, weight=0)
    >>> print(result.fa[0, 0].round(2), np.abs(result.direction[0, 0]).round(2))
    0.71 [1. 0. 0.]
    """

    fa: Array = field(repr=False)
    mean_diffusivity: Array = field(repr=False)
    direction: Array = field(repr=False)
    mask: NDArray[np.bool_] = field(repr=False)
    weight: Array = field(repr=False)


@task
def fit_tensors(
    dwi: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    fit: str = "weighted",
    shells: ArrayLike | None = None,
    prior: str = "gradient",
    mask: ArrayLike | None = None,
    spacing: ArrayLike | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> TensorResult:
    """Fit ``log(dwi) = log(s0) - b g' D g`` in weighted least squares, and smooth D by TV.

    No tensor has a negative eigenvalue. docs/guide/tensors.md has the energy.

    Parameters
    ----------
    dwi
        One to three grid axes, and then one for the images. Impossible samples, such as zeros, are
        left out. So are voxels that hold a NaN, or too few other samples.
    bvals, bvecs
        Each image's b-value, and its direction: (N, 3) or (3, N).
    weight
        A number, or one for each voxel; 0 is the plain fit. The default makes an estimate of the
        tensors' error least, and is lower at edges.
    fit
        "weighted" lets each sample count by its signal, and leaves out dropouts. "ordinary" is
        plain least squares.
    shells
        The b-values to use besides the unweighted images, each within 10 %. By default all.
    prior, mask
        As for `ManifoldTV`.
    spacing
        As for `Lifting`. Only its ratios count.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> bvecs = np.random.default_rng(0).normal(size=(13, 3))
    >>> bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    >>> bvals = np.array([0] + [1000] * 12)
    >>> signal = np.exp(-bvals * (bvecs**2 @ [2e-3, 5e-4, 5e-4]))  # a fibre along the first axis
    >>> result = lc.fit_tensors(np.tile(signal, (4, 4, 1)), bvals, bvecs, weight=0)
    >>> (1000 * result.solution[0, 0].diagonal()).round(2)
    array([2. , 0.5, 0.5])
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("fit", fit, FITS)
    checks.choice("prior", prior, PRIORS)
    scan = checks.holed_array("dwi", dwi)
    if not (2 <= scan.ndim <= 4 and scan.size):
        raise ValueError(
            f"dwi must have one to three grid axes and then one for the images, got shape "
            f"{scan.shape}"
        )
    grid, table = scan.shape[:-1], GradientTable(bvals, bvecs, scan.shape[-1], shells)
    steps = grid_inputs.relative_spacing(spacing, grid)
    options = {"prior": prior, "spacing": steps, **job.place}
    _require_memory(grid, prior, chooses=weight is None)
    fits, inside = _plain_fits(scan, table, grid_inputs.grid_mask(mask, grid), fit == "weighted")

    noisy = as_matrices(fits[..., :6])

    def smooth(tensors: Array, trial: Any, known: NDArray[np.bool_]) -> Array:
        solver = TensorFit(tensors, trial, table.metric, mask=known, **options)
        limits: dict[str, Any] = {"tol": 0, "max_iter": TRIAL_ITERATIONS, "progress": False}
        return job.solve(solver, CHOOSING_TIME_SHARE, callback=None, **limits).solution

    if weight is not None or not inside.any():
        weight = checks.weights("weight", 0 if weight is None else weight)
    else:
        block = fields.central_block(grid, inside, tensor_weight.SAMPLE_VOXELS)
        sample = scan[block], fits[block], inside[block]
        choice = tensor_weight.choose(
            table, *sample, fit == "weighted", steps, partial(smooth, known=inside[block])
        )
        weight = choice.weight
        if choice.boost is not None:
            weight = choice.around_edges(smooth(noisy, weight, inside), steps)

    solver = TensorFit(noisy, weight, table.metric, mask=inside, **options)
    result = job.solve(solver, shown=lambda result: {"solution": np.nan_to_num(result.solution)})
    maps, used = _maps(result.solution, inside), np.full(grid, weight, np.float64)
    return job.finish(TensorResult, result, mask=inside, weight=used, **maps)


def _require_memory(grid: tuple[int, ...], prior: str, chooses: bool) -> None:
    voxels, shape = math.prod(grid), RowLayout(grid, None).shape
    needed = manifold_tv.memory_need(shape, 6, 9, prior == "hessian", holed=False).peak
    choosing = chooses * BYTES_PER_SAMPLED_VOXEL * min(voxels, tensor_weight.SAMPLE_VOXELS)
    needed = BYTES_PER_VOXEL * voxels + max(needed, choosing)
    machine.require_memory(needed, f"fitting tensors to shape {grid}", "crop the scan")


def _plain_fits(
    scan: NDArray[Any], table: GradientTable, mask: NDArray[np.bool_] | None, weighted: bool
) -> tuple[Array, NDArray[np.bool_]]:
    """A slice at a time, as a scan in float64 can be far larger than its tensors."""
    grid = scan.shape[:-1]
    fits, inside = np.zeros((*grid, 7)), np.ones(grid, bool) if mask is None else mask.copy()
    parts: list[Any] = list(range(len(scan))) if len(grid) > 1 else [...]
    for part in parts:
        if np.isinf(scan[part][inside[part]]).any():
            checks.refuse("dwi", scan, np.isinf(scan) & inside[..., None], "finite or NaN")
        chosen = inside[part] & (scan[part].max(-1) > 0)
        inside[part] = False
        fits[part][chosen], inside[part][chosen] = voxel_fit.fit(
            table, scan[part][chosen], weighted
        )
    if not inside.any() and (mask is None or mask.any()):
        raise ValueError(
            "dwi must have a voxel with enough positive values and no NaN, within the mask"
        )
    return fits, inside


def _maps(tensors: Array, inside: NDArray[np.bool_]) -> dict[str, Array]:
    mean = np.trace(tensors, axis1=-2, axis2=-1) / 3
    size = np.linalg.norm(tensors, axis=(-2, -1))
    spread = np.linalg.norm(tensors - mean[..., None, None] * np.eye(3), axis=(-2, -1))
    fa = np.minimum(math.sqrt(1.5) * spread / np.where(size > 0, size, 1), 1)
    principal = np.linalg.eigh(tensors[inside])[1][..., -1]
    largest = np.take_along_axis(principal, np.abs(principal).argmax(1)[:, None], 1)
    direction = np.zeros(tensors.shape[:-1])
    direction[inside] = principal * np.sign(largest)
    return {"fa": fa, "mean_diffusivity": mean, "direction": direction}
