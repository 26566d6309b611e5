"""A first unwrapped surface, from which the lifted problem measures its smoothness.

A noisy phase is filtered along its local frequencies. Regions are then joined, the surest first.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.differences import Differences
from liftcore.core.grid_inputs import long_axes
from liftcore.runtime.cpu import Cpu
from liftcore.tasks import fields, scales
from liftcore.tasks.noise import finest_details

Map = NDArray[np.float64]

LEAST_AGREEMENT = 0.2

# Of ADMM: the most that an edge pulls in one step, in radians, and the mean change that ends it.
PULL, SETTLED = 0.6, 1e-3
RELAXATION = 1.8
MOST_STEPS = 20

FILTERED_NOISE = 0.45  # in radians: less than this needs no filter

# In pixels: over how far an edge's expected step, and the scatter around that, are averaged.
FREQUENCY_WIDTH, SCATTER_WIDTH = 1.5, 1.0
FILL_TRUST = 1e-4
LEAST_VARIANCE = 3e-3
TURN = 2 * math.pi


def edge_ends(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    before = (slice(None),) * axis
    return (*before, slice(-1)), (*before, slice(1, None))


def _is_consistent(phase: Map, inside: NDArray[np.bool_]) -> bool:
    """Tell whether the wrapped differences add up to zero around every square."""
    masked = np.where(inside, phase / (2 * np.pi), np.nan)
    wraps = [np.rint(np.diff(masked, axis=axis)) for axis in range(phase.ndim)]
    return not any(
        np.any(np.abs(np.diff(wraps[a], axis=b) - np.diff(wraps[b], axis=a)) > 0)
        for a, b in itertools.combinations(range(phase.ndim), 2)
    )


def noise_level(phase: Map, trust: Map) -> float:
    """Return the noise in radians: it shortens the mean phasor of the mixed differences."""
    if len(long_axes(phase.shape)) > 1 and _is_consistent(phase, trust > 0):
        return 0.0  # what looks like noise may be a rough surface, and is harmless either way
    block = fields.central_block(phase.shape, trust > 0)
    values = np.where(trust > 0.5 * trust[block].max(), phase, np.nan)[block]
    squares = 4 if len(long_axes(phase.shape)) > 1 else 6
    details = finest_details(values) * math.sqrt(squares)
    details = details[np.isfinite(details)]
    coherence = float(np.cos(details).mean()) if details.size else 1.0
    return math.sqrt(-2 * math.log(max(coherence, 1e-2)) / squares)


def blurred(values: NDArray[Any], width: float) -> NDArray[Any]:
    from scipy import ndimage

    return np.asarray(ndimage.gaussian_filter(values, width, truncate=3))


def _along(axis: int, phasor: NDArray[Any], trust: Map, width: float) -> tuple[Map, NDArray[Any]]:
    """Return the local frequency at each edge, and how far it can be trusted.

    Averaging phasors, unlike averaging wrapped differences, does not flatten steep slopes.
    """
    here, after = edge_ends(axis)
    edges = np.minimum(trust[here], trust[after]).astype(np.float32)
    turn = phasor[after] * phasor[here].conj() * edges
    frequency = np.angle(blurred(turn, width))
    if not edges.any():
        return frequency, edges
    # Differences that stray from those around them mark a cliff, where a cut belongs.
    around = blurred(turn, width + 2)
    along = (turn * around.conj()).real / (np.abs(around) + 1e-20)
    agreement = blurred(along, width / 2) / (blurred(edges, width / 2) + 1e-20)
    usual = max(float(np.median(agreement[edges >= 0.5 * edges.max()])), 0.05)
    return frequency, edges * (agreement / usual).clip(LEAST_AGREEMENT, 1)


def _divergence(parts: list[Map], shape: tuple[int, ...]) -> NDArray[Any]:
    total = np.zeros(shape, np.float32)
    for axis, part in enumerate(parts):
        here, after = edge_ends(axis)
        total[here] += part
        total[after] -= part
    return total


def _integral(slopes: list[Map], edges: list[Map], shape: tuple[int, ...], threads: int) -> Map:
    """Minimise the sum of trust * |gradient - slope| by ADMM, with a cosine transform in each step.

    Least squares would smear a cliff, or a patch of noise, over the whole grid.
    """
    from scipy import fft

    spectrum = -Differences([1] * 3).spectrum((1, 1, *shape)[-3:]).astype(np.float32).reshape(shape)
    spectrum.flat[0] = np.inf
    limits = [(PULL * trust).astype(np.float32) for trust in edges]
    misfits = [np.zeros_like(slope) for slope in slopes]  # with their multipliers
    targets = list(slopes)
    for _ in range(MOST_STEPS):
        scaled = fft.dctn(_divergence(targets, shape), workers=threads) / spectrum
        surface, change = fft.idctn(scaled, workers=threads), 0.0
        for axis, (slope, misfit, limit) in enumerate(zip(slopes, misfits, limits, strict=True)):
            step = np.diff(surface, axis=axis) - targets[axis] - misfit.clip(-limit, limit)
            misfit += RELAXATION * step
            targets[axis] = slope + misfit - 2 * misfit.clip(-limit, limit)
            change += float(np.abs(step * limit).sum() / (limit.sum() or 1))
        if change < SETTLED:
            break
    return np.asarray(surface, np.float64)


def wrapped(angles: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(angles - TURN * np.rint(angles / TURN))


def _phasor(phase: Map) -> NDArray[np.complex64]:
    angles = wrapped(phase).astype(np.float32)
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))


def _filtered(phase: Map, trust: Map, noise: float, threads: int) -> Map:
    """Averaging would erase dense fringes, so the integral of their frequencies is taken out."""
    width, phasor = (1.0 + 2.5 * noise**2) ** (2 / len(long_axes(phase.shape))), _phasor(phase)
    found = [_along(axis, phasor, trust, width) for axis in range(phase.ndim)]
    slopes, edges = map(list, zip(*found, strict=True))
    rough = _integral(slopes, edges, phase.shape, threads)
    left = blurred(_phasor(phase - rough) * trust.astype(np.float32), width / 2)
    return np.asarray(rough + np.angle(left))


def _votes(phase: Map, trust: Map, exact: bool) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Return the turns that each edge asks for, and how sure it is, as (axis, *grid).

    An edge expects the step of those around it. It is unsure where steps scatter: in noise, and
    along a cliff, even where that happens to be a whole number of turns high.
    """
    turns, weights = (np.zeros((phase.ndim, *phase.shape), kind) for kind in (np.int32, "f4"))
    squares, counts = np.zeros(phase.shape, np.float32), np.zeros(phase.shape, np.float32)
    for axis in range(phase.ndim):
        here, after = edge_ends(axis)
        edges = np.minimum(trust[here], trust[after]).astype(np.float32)
        steps = np.diff(phase, axis=axis)
        expected = 0 if exact else np.angle(blurred(_phasor(steps) * edges, FREQUENCY_WIDTH))
        turns[axis][here] = whole = np.rint((expected - steps) / TURN)
        surprise = np.abs(steps + TURN * whole - expected).astype(np.float32)
        weights[axis][here] = edges * edges * (3.2 - surprise)
        for end in here, after:
            squares[end] += surprise * surprise * (edges > 0)
            counts[end] += edges > 0
    variance = blurred(squares / counts.clip(1), SCATTER_WIDTH) + LEAST_VARIANCE / 2
    for axis in range(phase.ndim):
        here, after = edge_ends(axis)
        weights[axis][here] /= np.square(variance[here] + variance[after])
    return turns, weights


def _merged(phase: Map, trust: Map, exact: bool) -> Map:
    steps, weights = _votes(phase, trust, exact)
    turns = np.zeros(phase.shape, np.int32)
    strides = np.array([math.prod(phase.shape[axis + 1 :]) for axis in range(phase.ndim)], np.int64)
    kernels = Cpu(1).kernels("unwrap/merging")
    kernels.launch("merge_regions", weights, steps, strides, phase.ndim, phase.size, turns)
    return np.asarray(phase + TURN * turns)


def _without_spikes(surface: Map, inside: NDArray[np.bool_]) -> Map:
    """The median of three along each axis leaves slopes and cliffs as they are."""
    surface = surface.copy()
    for axis in range(surface.ndim):
        along, on = np.moveaxis(surface, axis, 0), np.moveaxis(inside, axis, 0)
        low, high = np.minimum(along[:-2], along[2:]), np.maximum(along[:-2], along[2:])
        np.copyto(along[1:-1], along[1:-1].clip(low, high), where=on[:-2] & on[2:])
    return surface


def trend(phase: Map, trust: Map, noise: float, threads: int) -> Map:
    """Without noise, this is the exact sum of the wrapped steps."""
    if noise:  # a fill is no measurement, however smooth it is
        trust = np.where(scales.blank(phase), FILL_TRUST * trust, trust)
    if noise > FILTERED_NOISE:
        phase = _filtered(phase, trust, noise, threads)
    surface = _merged(phase, trust, exact=noise == 0)
    return _without_spikes(surface, trust > 0) if noise else surface
