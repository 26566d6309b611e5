"""How unlike two vertices of two surfaces are, given a rough map between the surfaces.

Each surface's first eigenfunctions are carried to the other by the map, and smoothed there. Two
vertices are alike if these functions have the same values at both, and turn the same way around
both, which tells left from right.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from liftcore.meshes.intrinsic import Samples, dots, normalised, squared_distances
from liftcore.meshes.surface import Indices, Points

Pair = tuple[Samples, Samples]
Maps = tuple[Indices, Indices]  # each source sample's partner, and each target sample's

HEAT_WEIGHT, TURN_WEIGHT, BENDING_WEIGHT = 0.2, 0.2, 0.1

# A function counts by this power of its eigenvalue.
DECAY = -0.4


class Features(NamedTuple):
    values: Points
    along: Points  # with `across`, an orthonormal frame of the surface that the functions span
    across: Points


def weighted_pair(own: Samples, other: Samples, bending: float = BENDING_WEIGHT) -> Pair:
    """Scale the descriptors alike, and weigh them. The last is the bending term."""
    both, areas = np.r_[own.descriptors, other.descriptors], np.r_[own.areas, other.areas] / 2
    # On a sphere the heat varies by little but noise, which is not to be blown up.
    spread = np.sqrt(areas @ np.square(both - areas @ both))[:-1].clip(0.02)
    scale = np.r_[np.sqrt(HEAT_WEIGHT / len(spread)) / spread, np.sqrt(min(bending, 1e12))]
    return (
        own._replace(descriptors=(own.descriptors - areas @ both) * scale),
        other._replace(descriptors=(other.descriptors - areas @ both) * scale),
    )


def finest_detail(pair: Pair) -> int:
    """Return how many functions these samples can carry, each with twice as many to smooth it."""
    functions = min(len(samples.eigenvalues) for samples in pair)
    return max(min(functions // 2, min(len(samples.areas) for samples in pair) // 8), 4)


def function_weights(pair: Pair, detail: int) -> Points:
    weights = sum(samples.eigenvalues[1:detail] + 10 for samples in pair) ** DECAY
    return np.asarray(weights / (2 * np.linalg.norm(weights)), pair[0].functions.dtype)


def _side_by_side(*parts: Points) -> Points:
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], -1)


def transfers(pair: Pair, maps: Maps, detail: int) -> list[Points]:
    """Return the compared functions, in each surface's own eigenfunctions. Maps may be stacked."""
    weights, blocks = function_weights(pair, detail), []
    for own, other, partners in zip(pair, pair[::-1], maps, strict=True):
        basis = own.functions[:, : max(min(2 * detail, len(own.areas) // 3), detail)]
        weighted, identity = basis.T * own.areas, np.eye(basis.shape[1], dtype=basis.dtype)
        carried = weighted @ other.functions[partners, 1:detail]
        fitted = np.linalg.inv(weighted @ basis + 1e-7 * identity) @ carried
        blocks.append([identity[:, 1:detail] * weights, fitted * weights])
    return [_side_by_side(*blocks[0]), _side_by_side(*blocks[1][::-1])]


def _features(samples: Samples, functions: Points) -> Features:
    used = slice(None), slice(functions.shape[-2])
    along, across = (
        np.ascontiguousarray(part[used]) @ functions
        for part in (samples.gradients.real, samples.gradients.imag)
    )
    along = normalised(along)
    across -= dots(along, across) * along
    values = _side_by_side(samples.functions[used] @ functions, samples.descriptors)
    return Features(values, along, normalised(across))


def features(pair: Pair, functions: list[Points]) -> list[Features]:
    return list(map(_features, pair, functions))


def dissimilarity(source: Features, target: Features) -> Points:
    # The determinant between the two frames: 1 if they agree, and -1 for a mirror image.
    turn = (source.along @ target.along.T) * (source.across @ target.across.T)
    turn -= (source.along @ target.across.T) * (source.across @ target.along.T)
    return squared_distances(source.values, target.values) + TURN_WEIGHT * (1 - turn)


def nearest(costs: Points) -> Maps:
    return costs.argmin(1), costs.argmin(0)


def carried_over(coarse: Pair, maps: Maps, fine: Pair, extra: Any = 0) -> Points:
    """Return the costs between more samples, plus `extra`, from a map between fewer."""
    first, last = finest_detail(coarse), finest_detail(fine)
    costs = dissimilarity(*features(fine, transfers(coarse, maps, first))) + extra
    for detail in np.linspace(first, last, 7).astype(int):
        costs = dissimilarity(*features(fine, transfers(fine, nearest(costs), detail))) + extra
    return np.asarray(costs)
