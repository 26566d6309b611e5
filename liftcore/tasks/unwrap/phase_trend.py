"""A smooth guess at an unwrapped phase: the integral of its local frequencies."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.differences import Differences
from liftcore.core.grid_inputs import long_axes
from liftcore.tasks import fields

Map = NDArray[np.float64]

LEAST_AGREEMENT = 0.2

# Of ADMM: the most that an edge pulls in one step, in radians, and the mean change that ends it.
PULL, SETTLED = 0.6, 1e-3
RELAXATION = 1.8
ROUGH_STEPS, MOST_STEPS = 40, 100


def _ends(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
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


def _exact_integral(phase: Map, inside: NDArray[np.bool_]) -> Map | None:
    """Add up the wraps along a tree. None if another path would give another sum."""
    from scipy import sparse
    from scipy.sparse import csgraph

    if phase.size >= 2**31 - 1 or not _is_consistent(phase, inside):
        return None
    index, root = np.arange(phase.size, dtype=np.int32).reshape(phase.shape), phase.size
    linked = [(inside[a] & inside[b], a, b) for a, b in map(_ends, range(phase.ndim))]
    first, second = (np.concatenate([index[ends[k]][on] for on, *ends in linked]) for k in (0, 1))

    def graph(*ends: NDArray[Any]) -> Any:
        return sparse.csr_array((np.ones(len(ends[0]), bool), ends), (root + 1, root + 1))

    parts = csgraph.connected_components(graph(first, second), False)[1]
    seeds = np.unique(parts, return_index=True)[1].astype(np.int32)
    rooted = graph(np.r_[first, seeds], np.r_[second, np.full_like(seeds, root)])
    parent = csgraph.breadth_first_order(rooted, root, False)[1]
    parent[root], values = root, np.append(phase / (2 * np.pi), 0)
    turns = np.rint(values[parent] - values)
    while np.any(parent != root):
        turns, parent = turns + turns[parent], parent[parent]
    values += turns
    if np.any(np.abs(values[first] - values[second]) > 0.5 + 1e-9):
        return None  # around a hole in the mask
    return np.asarray(2 * np.pi * values[:-1].reshape(phase.shape))


def noise_level(phase: Map, trust: Map) -> float:
    """Return the noise in radians: it shortens the mean phasor of the mixed differences."""
    if len(long_axes(phase.shape)) > 1 and _is_consistent(phase, trust > 0):
        return 0.0  # what looks like noise may be a rough surface, and is harmless either way
    block = fields.central_block(phase.shape, trust > 0)
    values = np.where(trust > 0.5 * trust[block].max(), phase, np.nan)[block]
    squares = 4 if len(long_axes(phase.shape)) > 1 else 6
    details = fields.finest_details(values) * math.sqrt(squares)
    coherence = float(np.cos(details).mean()) if details.size else 1.0
    return math.sqrt(-2 * math.log(max(coherence, 1e-2)) / squares)


def _blurred(values: NDArray[Any], width: float) -> NDArray[Any]:
    from scipy import ndimage

    return np.asarray(ndimage.gaussian_filter(values, width, truncate=3))


def _along(axis: int, phasor: NDArray[Any], trust: Map, width: float) -> tuple[Map, NDArray[Any]]:
    """Return the local frequency at each edge, and how far it can be trusted.

    Averaging phasors, unlike averaging wrapped differences, does not flatten steep slopes.
    """
    here, after = _ends(axis)
    edges = np.minimum(trust[here], trust[after]).astype(np.float32)
    turn = phasor[after] * phasor[here].conj() * edges
    frequency = np.angle(_blurred(turn, width))
    if not edges.any():
        return frequency, edges
    # Differences that stray from those around them mark a cliff, where a cut belongs.
    around = _blurred(turn, width + 2)
    along = (turn * around.conj()).real / (np.abs(around) + 1e-20)
    agreement = _blurred(along, width / 2) / (_blurred(edges, width / 2) + 1e-20)
    usual = max(float(np.median(agreement[edges >= 0.5 * edges.max()])), 0.05)
    return frequency, edges * (agreement / usual).clip(LEAST_AGREEMENT, 1)


def _divergence(parts: list[Map], shape: tuple[int, ...]) -> NDArray[Any]:
    total = np.zeros(shape, np.float32)
    for axis, part in enumerate(parts):
        here, after = _ends(axis)
        total[here] += part
        total[after] -= part
    return total


def _integral(
    slopes: list[Map], edges: list[Map], shape: tuple[int, ...], steps: int, threads: int
) -> Map:
    """Minimise the sum of trust * |gradient - slope| by ADMM, with a cosine transform in each step.

    Least squares would smear a cliff, or a patch of noise, over the whole grid.
    """
    from scipy import fft

    spectrum = -Differences([1] * 3).spectrum((1, 1, *shape)[-3:]).astype(np.float32).reshape(shape)
    spectrum.flat[0] = np.inf
    limits = [(PULL * trust).astype(np.float32) for trust in edges]
    misfits = [np.zeros_like(slope) for slope in slopes]  # with their multipliers
    targets = list(slopes)
    for _ in range(steps):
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


def trend(phase: Map, trust: Map, noise: float, threads: int) -> tuple[Map, list[Map]]:
    """Also returns the trust in each axis's edges."""
    axes = len(long_axes(phase.shape))
    width = (1.0 + 2.5 * noise**2) ** (2 / axes) * min(noise / 0.3, 1)
    phasor = np.exp(1j * phase).astype(np.complex64)
    found = [_along(axis, phasor, trust, width) for axis in range(phase.ndim)]
    slopes, edges = map(list, zip(*found, strict=True))
    if noise == 0 and (exact := _exact_integral(phase, trust > 0)) is not None:
        return exact, edges
    rough = _integral(slopes, edges, phase.shape, ROUGH_STEPS, threads)
    # The frequencies' errors add up to a drift. What is left of the phase is slow enough to be
    # blurred, and its differences then have no errors but at cliffs.
    left = _blurred(
        phasor * np.exp(-1j * rough.astype(np.float32)) * trust.astype(np.float32), width / 2
    )
    for axis in range(phase.ndim):
        here, after = _ends(axis)
        slopes[axis] = np.diff(rough, axis=axis).astype(np.float32) + np.angle(
            left[after] * left[here].conj()
        )
    return _integral(slopes, edges, phase.shape, MOST_STEPS, threads), edges
