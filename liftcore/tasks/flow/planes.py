"""Finds the planes of a scene, and extends each over the weak matches beside it.

Along a rail or on plain asphalt many motions match, and the search prefers one that is constant.
A plane's motion is a homography, which distinct matches elsewhere on that plane fix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import Potts
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks.flow.descriptors import smoothed
from liftcore.tasks.flow.frames import STEP, at_nodes, ring, sampled
from liftcore.tasks.images import Mask, Planes, window_means

Points = NDArray[np.float64]  # (point, y or x)

# So many planes are sought, each from so many starts, among at most so many matches.
MOST_PLANES, STARTS, MOST_MATCHES = 6, 10, 2000

# In pixels: how near a match is to its plane, and how far around its start a plane is first fitted.
TOLERANCE, FIRST_RADIUS = 2.0, 60.0

# A plane rests on this many matches. A region must hold this many of its distinct nodes.
FEWEST_MATCHES, FEWEST_NODES = 16, 30

# A match is distinct if it costs under this share of what it does this many pixels off.
DISTINCT_SHARE, RIVAL_DISTANCE = 0.7, 3

# In grey levels: the most that a node's mismatch counts, and what noise adds to it.
LARGEST_MISMATCH, NOISE = 4.0, 0.2

# Labels cost their mismatch over that of the present flow. A plane is preferred by the margin.
MARGIN, BORDER_COST, UNSEEN_COST = 0.03, 0.5, 1.1

# In grey levels: how much worse a node's own colour may match under its plane.
COLOUR_TOLERANCE = 12.0

# What a distinct node pays for a plane that it lies on, and for another.
ON_PLANE_COST, OFF_PLANE_COST = 0.7, 3.0


def _homography(sources: Points, targets: Points) -> NDArray[np.float64]:
    """Fit by linear least squares. The coordinates must be of about the size 1."""
    ones = np.c_[sources, np.ones(len(sources))]
    zeros = np.zeros_like(ones)
    rows = np.block(
        [[ones, zeros, -sources * targets[:, :1]], [zeros, ones, -sources * targets[:, 1:]]]
    )
    # Points that leave the perspective open get an affine map.
    normal = rows.T @ rows + np.diag([1e-12] * 6 + [1e-6] * 2)
    return np.append(np.linalg.solve(normal, rows.T @ targets.T.ravel()), 1).reshape(3, 3)


def _mapped(homography: NDArray[np.float64], points: Points) -> Points:
    images = points @ homography[:, :2].T + homography[:, 2]
    return np.asarray(images[:, :2] / np.maximum(images[:, 2:], 0.2))  # short of the horizon


def _grown(
    sources: Points, targets: Points, start: int, pixel: float
) -> tuple[NDArray[np.float64] | None, Mask]:
    """Fit a plane around one match, and then ever farther out. Return it and its inliers."""
    distances = np.linalg.norm(sources - sources[start], axis=1) / pixel
    motions = (targets - sources) / pixel
    alike = np.linalg.norm(motions - motions[start], axis=1) < 3 + 0.4 * distances
    inliers, homography = alike & (distances < FIRST_RADIUS), None
    for radius in FIRST_RADIUS * np.array([2, 4, 8, np.inf, np.inf]):
        if np.count_nonzero(inliers) < FEWEST_MATCHES // 2:
            return None, np.zeros_like(inliers)
        homography = _homography(sources[inliers], targets[inliers])
        misses = np.linalg.norm(_mapped(homography, sources) - targets, axis=1) / pixel
        inliers = (misses < TOLERANCE) & (distances < radius)
    return homography, inliers


def _plane_flows(places: Planes, flow: Planes, distinct: Mask) -> list[Planes]:
    """Return the flows of the largest planes at all nodes, by sequential RANSAC."""
    rng, pixel = np.random.default_rng(0), 1 / float(places.max())
    nodes = pixel * places.reshape(2, -1).T.astype(float)
    some = rng.permutation(np.flatnonzero(distinct))[:MOST_MATCHES]
    sources = nodes[some]
    flows: list[Planes] = []
    targets = sources + pixel * flow.reshape(2, -1).T[some]
    while len(flows) < MOST_PLANES and len(sources) >= FEWEST_MATCHES:
        tries = [
            _grown(sources, targets, i, pixel) for i in rng.integers(len(sources), size=STARTS)
        ]
        homography, inliers = max(tries, key=lambda each: np.count_nonzero(each[1]))
        if homography is None or np.count_nonzero(inliers) < FEWEST_MATCHES:
            break
        motions = (_mapped(homography, nodes) - nodes) / pixel
        flows.append(motions.T.reshape(flow.shape).astype(np.float32))
        sources, targets = sources[~inliers], targets[~inliers]
    return flows


class _Mismatch:
    """How much the frames' fine texture differs around each node, if the whole flow moves it."""

    def __init__(self, pair: Sequence[Planes]) -> None:
        greys = [smoothed(picture.mean(0)) for picture in pair]
        first, self._second = (grey - window_means(grey, 9) for grey in greys)
        self._first = at_nodes(first, STEP)
        self._colours = at_nodes(smoothed(pair[0]), STEP), smoothed(pair[1])
        self.places = at_nodes(np.indices(first.shape, np.float32), STEP)

    def least(self, flow: Planes, offsets: Sequence[Any], window: int) -> Planes:
        """Return the least over some offsets, of the means over `window` nodes squared."""
        moved = (self.places + flow + np.reshape(each, (2, 1, 1)) for each in offsets)
        found = np.concatenate([sampled(self._second[None], places) for places in moved])
        apart = np.minimum(np.abs(found - self._first), LARGEST_MISMATCH)
        return np.asarray(window_means(apart, window).min(0))

    def of_colours(self, flow: Planes, nodes: Mask) -> Planes:
        """Return the largest difference of a channel at some nodes, with no window."""
        found = sampled(self._colours[1], (self.places + flow)[:, nodes])
        return np.asarray(np.abs(found - self._colours[0][:, nodes]).max(0))

    def in_view(self, flow: Planes) -> Mask:
        places, ends = self.places + flow, np.reshape(self._second.shape, (2, 1, 1))
        return np.asarray(((places >= 0) & (places < ends)).all(0))


def along_planes(
    pair: Sequence[Planes], flow: Planes, trusted: Mask, textured: Mask, threads: int
) -> Planes:
    """Return the nodes' flow. A trusted node that is not distinct may take that of a plane."""
    from scipy.ndimage import label

    mismatch, near = _Mismatch(pair), [(0, 0), *np.multiply(ring(1), 0.75 * TOLERANCE)]
    rivals = mismatch.least(flow, ring(RIVAL_DISTANCE), 7)
    distinct = trusted & textured & (mismatch.least(flow, [(0, 0)], 7) < DISTINCT_SHARE * rivals)
    if not (planes := _plane_flows(mismatch.places, flow, distinct)):
        return flow
    present, costs = mismatch.least(flow, near, 5) + NOISE, [np.where(distinct, 1, 1 + MARGIN)]
    agrees = [np.abs(plane - flow).max(0) <= TOLERANCE for plane in planes]
    for plane, agreed in zip(planes, agrees, strict=True):
        ratio = (mismatch.least(plane, near, 5) + NOISE) / present
        weak = np.where(mismatch.in_view(plane), ratio, UNSEEN_COST)
        costs.append(np.where(distinct, np.where(agreed, ON_PLANE_COST, OFF_PLANE_COST), weak))
    cost = np.stack(costs, -1, dtype=np.float32)
    with Lifting(cost, Potts(BORDER_COST), device="cpu", threads=threads) as solver:
        chosen = solver.solve(0.02, 20).solution
    for number, (plane, agreed) in enumerate(zip(planes, agrees, strict=True), 1):
        regions = label(chosen == number)[0]
        supported = np.bincount(regions.ravel(), (distinct & agreed).ravel()) >= FEWEST_NODES
        taken = supported[regions] & (regions > 0) & trusted & ~distinct & ~agreed
        taken &= mismatch.in_view(plane)
        # The windows would hand a thin object to the plane behind it.
        worse = mismatch.of_colours(plane, taken) - mismatch.of_colours(flow, taken)
        taken[taken] = worse <= COLOUR_TOLERANCE
        flow = np.where(taken, plane, flow)
    return flow
