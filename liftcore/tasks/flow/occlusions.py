"""Finds the pixels that have no match in the second picture, and gives them a flow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.solvers.vector_lifting.problem import MatchCost
from liftcore.tasks import fields
from liftcore.tasks.images import Mask, Planes


def occluded(cost: MatchCost, whole: NDArray[np.intp], known: Sequence[Mask | None]) -> Mask:
    """True where a pixel leaves the picture, or lands where another motion matches better.

    `whole` is (y or x, height, width). A false match nearly always lands on a pixel that is taken.
    """
    from scipy import ndimage

    grid = whole.shape[1:]
    landing = np.indices(grid) + whole
    inside = ((landing >= 0) & (landing < np.reshape(grid, (2, 1, 1)))).all(0)
    target = np.ravel_multi_index(tuple(landing), grid, mode="clip")
    inside &= True if known[0] is None else known[0]
    inside &= True if known[1] is None else known[1].take(target)
    there = cost.second.reshape(len(cost.second), -1)[:, target].astype(np.int16)
    mismatch = np.minimum(np.abs(there - cost.first), cost.most_each).sum(0, dtype=np.float32)
    mismatch = np.where(inside, ndimage.uniform_filter(mismatch, 3), np.inf)

    best = np.full(target.size, np.inf, np.float32)
    np.minimum.at(best, target, mismatch)
    winner, wins = np.zeros(target.size, np.intp), mismatch == best[target]
    winner[target[wins]] = np.flatnonzero(wins)
    rival = whole.reshape(2, -1)[:, winner[target]]
    return np.asarray(~inside | (np.abs(rival - whole).max(0) > 1))


def weighted_median(
    flow: Planes,
    picture: Planes,
    trust: NDArray[np.float32],
    where: Mask,
    radius: int,
    stride: int,
    threads: int,
) -> Planes:
    """At `where`, take the median of the trusted flows nearby that have a similar colour."""
    flow, filtered = np.ascontiguousarray(flow), flow.copy()
    arguments: Any = (
        flow,
        picture,
        trust,
        where.view(np.uint8),
        *where.shape,
        radius,
        stride,
        filtered,
    )
    Cpu(threads).kernels("flow/median").launch("median_of_flow", *arguments)
    return filtered


def filled(flow: Planes, picture: Planes, hidden: Mask, threads: int) -> Planes:
    """Replace the flow of hidden pixels by that of the surface which they look like."""
    if hidden.all():
        return flow
    nearest = np.stack([fields.nearest_known(plane, ~hidden) for plane in flow])
    trust = np.where(hidden, 1e-6, 1).astype(np.float32)
    return weighted_median(nearest, picture, trust, hidden, radius=15, stride=3, threads=threads)
