"""Compresses a picture's dynamic range, by shrinking its large gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.solvers.multigrid.solver import Multigrid
from liftcore.tasks import fields
from liftcore.tasks.job import Job, task

Plane = NDArray[np.float32]

LUMA = np.array([0.2126, 0.7152, 0.0722])

# As a share of the mean gradient: far smaller ones are noise, and gain no more.
NOISE_GRADIENT = 0.3
COARSEST_SIDE = 32

# The darkest pixels are noise, and the brightest ones light sources.
DARK_PERCENT, WHITE_PERCENT, PEAK_PERCENT = 1.0, 99.0, 99.99
MOST_STOPS, SHOWN_STOPS = 30, 6.5

# Colours fade towards this percentile of the luminance, where they are mostly noise.
GREY_PERCENT = 5.0

BYTES_PER_PIXEL, BYTES_PER_VALUE = 60, 43


@dataclass(frozen=True, eq=False, kw_only=True)
class ToneResult(Result):
    """`solution` is ready to show: sRGB, from 0 to 1.

    Attributes
    ----------
    certified
        The new logarithm of the luminance, before it is scaled. The figures are about this.

    Examples
    --------
    >>> radiance = np.geomspace(1, 1e5, 32) * np.random.default_rng(0).uniform(1, 2, (32, 32))
    >>> result = lc.tonemap(radiance)
    >>> print(np.ptp(result.certified) < np.ptp(np.log(radiance)))
    True
    """

    certified: NDArray[np.float64] = field(repr=False)


@task
def tonemap(
    image: ArrayLike,
    compression: float = 0.15,
    *,
    saturation: float = 0.7,
    exposure: float = 0.0,
    tol: float = 1e-4,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> ToneResult:
    """Fit a high dynamic range to a display, and keep the details. See docs/guide/tonemap.md.

    Parameters
    ----------
    image
        Linear radiance in any unit: (height, width), or with a last axis for RGB or RGBA. Negative
        values and NaN count as black, and infinity as the brightest finite value.
    compression
        From 0, which treats all gradients alike, to 1. More brings out more detail.
    saturation
        The power that the colours' ratios to the luminance are raised to.
    exposure
        Stops by which to brighten the answer.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Multigrid` and its `solve`.

    References
    ----------
    The method is the one that Köstler, Feichtinger, Rüde and Aoki outline in "A Geometric Multigrid
    Solver on Tsubame 2.0" (2014).

    Examples
    --------
    >>> radiance = np.geomspace(1, 1e5, 32) * np.random.default_rng(0).uniform(1, 2, (32, 32))
    >>> picture = lc.tonemap(radiance).solution
    >>> print(0 <= picture.min() < picture.max() <= 1)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    ranges = {"compression": (compression, 0, 1), "saturation": (saturation, 0, 4)}
    for name, (value, least, most) in (ranges | {"exposure": (exposure, -30, 30)}).items():
        number = checks.real_array(name, value)
        if number.ndim or not least <= number <= most:
            raise ValueError(f"{name} must be a number from {least} to {most}, got {value}")
    compression, saturation, exposure = map(checks.listed, (compression, saturation, exposure))
    if hasattr(image, "_for_display"):  # a Raster, whose file may name other primaries
        image = image._for_display()
    image = checks.holed_array("image", checks.true_colours(image))
    colours, luminance = _radiance(image)
    logs = np.log(luminance).astype(np.float32)
    # An empty surround may fill most of the frame, and says nothing about the levels.
    lit = np.asarray(colours.any(-1) | ~colours.any())
    factors, source = _attenuation(logs, lit, float(compression)), np.zeros(logs.shape)
    for axis in 0, 1:
        along, shares, out = (np.moveaxis(array, axis, 0) for array in (logs, factors, source))
        rises = np.diff(along, axis=0) * (shares[1:] + shares[:-1]) / 2
        out[1:] += rises
        out[:-1] -= rises
    result = job.solve(Multigrid(source, "neumann", **job.place))

    (dark, white), (low, high) = _ends(result.solution[lit]), _ends(logs[lit])
    gain = min(high - low, SHOWN_STOPS * math.log(2)) / (white - dark) if white > dark else 1
    shown = np.exp(np.minimum(gain * (result.solution - white), 50))
    shown *= np.minimum(colours.max(-1) / luminance, 1)  # what was raised to the darkest level
    grey = _percentile(luminance[lit], GREY_PERCENT)
    colours += grey
    colours /= (luminance + grey)[..., None]
    colours **= saturation
    colours *= (shown * 2.0**exposure)[..., None]
    solution = _encoded(colours).reshape(*logs.shape, *colours.shape[2:] * (image.ndim == 3))
    return job.finish(ToneResult, result, solution=solution, certified=result.solution)


def _percentile(values: NDArray[Any], percent: float) -> float:
    flat = values.ravel()
    return float(np.percentile(flat[:: flat.size // fields.SAMPLE_PIXELS | 1], percent))


def _ends(logs: NDArray[Any]) -> tuple[float, float]:
    """Return the dark and the white level. A small light in a plain picture is to stand out."""
    dark, white = (_percentile(logs, percent) for percent in (DARK_PERCENT, WHITE_PERCENT))
    flat = logs.ravel()  # a light covers two pixels, and a hot pixel does not
    peak = _percentile(np.minimum(flat[1:], flat[:-1]), PEAK_PERCENT) if flat.size > 1 else white
    return dark, max(white, (dark + peak) / 2)


def _radiance(array: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the channels and their luminance, from above 0 to 1."""
    if not (array.size and (array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3, 4)))):
        raise ValueError(
            f"image must be (height, width), perhaps with 1, 3 or 4 channels, got {array.shape}"
        )
    grid = array.shape[:2]
    channels = min(math.prod(array.shape[2:]), 3)
    needed = (BYTES_PER_PIXEL + BYTES_PER_VALUE * channels) * math.prod(grid)
    machine.require_memory(needed, f"tone mapping shape {grid}", "scale the image down")
    colours = np.fmax(array.reshape(*grid, -1)[..., :3], 0, dtype=np.float64, order="C")
    brightest = colours.max(where=colours < np.inf, initial=0) or 1.0
    np.minimum(colours, brightest, out=colours)
    colours /= brightest
    luminance = colours @ LUMA if colours.shape[2] == 3 else colours[..., 0].copy()
    lit = luminance[luminance > 0] if luminance.any() else np.ones(1)
    darkest = max(_percentile(lit, DARK_PERCENT), _percentile(lit, WHITE_PERCENT) / 2**MOST_STOPS)
    return colours, np.maximum(luminance, darkest)


def _attenuation(logs: Plane, lit: NDArray[np.bool_], compression: float) -> Plane:
    """A strong edge shows at every scale, and each scale shrinks it some more."""
    from scipy import ndimage

    size = np.zeros_like(logs)
    for axis in 0, 1:
        size += ndimage.correlate1d(logs, [-0.5, 0, 0.5], axis, mode="nearest") ** 2
    size = np.sqrt(size)
    usual = float(size.mean(where=lit) if lit.any() else 0) or 1.0
    factors: Plane = ((size / usual + NOISE_GRADIENT) ** -compression).astype(np.float32)
    if min(logs.shape) < 2 * COARSEST_SIDE:
        return factors
    halved = ndimage.gaussian_filter(logs, 1, mode="nearest")[::2, ::2]
    coarse = _attenuation(halved, lit[::2, ::2], compression)
    for axis, length in enumerate(logs.shape):
        below, above = (np.arange(length) + step for step in (0, 1))
        last = coarse.shape[axis] - 1
        coarse = (coarse.take(below // 2, axis) + coarse.take((above // 2).clip(0, last), axis)) / 2
    return np.asarray(factors * coarse)


def _encoded(linear: NDArray[np.float64]) -> NDArray[np.float64]:
    linear = np.minimum(linear, 1)
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
