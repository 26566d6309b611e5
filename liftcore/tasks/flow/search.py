"""The wide search: a motion for every third pixel, in both directions, from coarse to fine.

At each size PatchMatch proposes motions, and TRW-S chooses among those of a node's neighbours. See
Hu, Song and Li, "Efficient Coarse-to-Fine PatchMatch for Large Displacement Optical Flow" (2016).
A small object is lost at coarse sizes, so what stays unmatched is looked up by its descriptors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.lifting.candidates import CandidateLifting, Shorts
from liftcore.tasks import images
from liftcore.tasks.flow.consistency import Matches
from liftcore.tasks.flow.descriptors import descriptors, smoothed
from liftcore.tasks.flow.frames import STEP, Frames, Pricing, Proposal, at_nodes, ring
from liftcore.tasks.images import Mask, Planes, enlarged, reduced
from liftcore.tasks.job import Job

PRICING = Pricing(STEP, pitch=4, most_each=60, most_cell=300, unseen=1300)

# The smallest frames have at least this many pixels along each axis.
SMALLEST = 24

# PatchMatch's radius and sweeps, below the smallest size.
RADIUS, SWEEPS = 16, 4

LEAST_WEIGHT, EXTRA_WEIGHT, LIMIT, ITERATIONS = 15, 75, 30, 3

# The fields are PatchMatch's and the one that it started from.
PROPOSALS: list[Proposal] = [
    (1, 0, 0, 0, 0),
    (0, 0, 0, 0, 0),
    *[(0, *away, 0, 0) for away in ring(1)],
    *[(1, *away, 0, 0) for away in ring(3, diagonal=True)],
    *[(field, *away, 0, 0) for field, far in ((0, 3), (1, 8)) for away in ring(far)],
    *[(1, 0, 0, *added) for added in ring(1)],
]

# The lookup compares this many principal components, of at most this many patches.
COMPONENTS, MOST_PATCHES = 12, 40_000

# A motion from the lookup must cost less than this share of the present one.
BETTER = 0.7


def _regularised(frames: Frames, start: Shorts, found: Shorts, planes: Planes) -> Shorts:
    candidates = frames.candidates([found, start], STEP, PROPOSALS, 1)
    weights = images.edge_weights(at_nodes(planes, STEP), 1, LEAST_WEIGHT, EXTRA_WEIGHT)
    with CandidateLifting(candidates, weights, LIMIT, "cpu", 1) as solver:
        return candidates.picked(solver.solve(0, ITERATIONS).solution)


def _patches(features: NDArray[np.uint8], places: NDArray[np.intp]) -> NDArray[np.float32]:
    cells = PRICING.pitch * (np.indices((3, 3)).reshape(2, 1, 9) - 1)
    y, x = (places[..., None] + cells).clip(0, np.reshape(features.shape[:2], (2, 1, 1)) - 1)
    return np.asarray(features[y, x].reshape(len(y), -1), np.float32)


def _looked_up(frames: Frames, flow: Shorts, lost: Mask, vacant: Mask) -> Shorts:
    """Return `flow`, with lost nodes moved to the vacant pixels with the most similar patches."""
    from scipy.spatial import KDTree

    grid = frames.features[0].shape[:2]
    pitch = math.ceil(math.sqrt(STEP**2 * np.count_nonzero(vacant) / MOST_PATCHES + 1e-9))
    targets = pitch * np.array(np.nonzero(enlarged(vacant, STEP, grid)[::pitch, ::pitch]))
    nodes = np.array(np.nonzero(lost))
    nodes = nodes[:, :: 8 * nodes.shape[1] // MOST_PATCHES + 1]
    if not (targets.size and nodes.size):
        return flow
    sources = STEP * nodes + STEP // 2
    own, other = _patches(frames.features[0], sources), _patches(frames.features[1], targets)
    sample = other[:: len(other) // 2000 + 1]
    sample = sample - sample.mean(0)
    axes = np.linalg.eigh(sample.T @ sample)[1][:, -COMPONENTS:]
    nearest = KDTree(other @ axes, 32, False, balanced_tree=False).query(own @ axes, eps=3)[1]
    moved, farthest = flow.copy(), np.reshape(frames.farthest, (2, 1))
    moved[:, nodes[0], nodes[1]] = (targets[:, nearest] - sources).clip(-farthest, farthest)
    return moved


def search(
    job: Job,
    pair: Sequence[Planes],
    known: Sequence[Mask | None],
    farthest: tuple[int, int],
    noise: float,
) -> Matches:
    pyramid = [list(pair)]
    while min(pyramid[-1][0].shape[1:]) >= 2 * SMALLEST:
        pyramid.append([reduced(smoothed(planes), 2) for planes in pyramid[-1]])
    matches, starts = None, None
    while pyramid:
        planes, factor = pyramid.pop(), 2 ** len(pyramid)
        frames = Frames(
            job.in_parallel(lambda i: descriptors(planes[i], noise / factor), 2),  # noqa: B023
            [mask if mask is None else reduced(mask, factor) > 0.5 for mask in known],
            PRICING,
            (math.ceil(farthest[0] / factor), math.ceil(farthest[1] / factor)),
        )
        matches = _matched(job, frames, planes, starts)
        if factor <= 2:
            matches = _with_small_objects(job, matches, planes)
        if pyramid:
            starts = job.in_parallel(lambda i: matches.filled(i, planes[i]), 2)  # noqa: B023
    assert matches is not None
    return matches


def _matched(
    job: Job, frames: Frames, pair: Sequence[Planes], coarser: Sequence[Planes] | None
) -> Matches:
    def one_way(direction: int) -> Shorts:
        own = frames.towards(direction)
        if coarser is None:
            start = np.zeros((2, *own.grid), np.int16)
            found = own.patch_matched(start, max(pair[0].shape[1:]), 6 * SWEEPS)
        else:
            start = enlarged(own.whole(2 * coarser[direction]), 2, own.grid)
            found = own.patch_matched(start, RADIUS, SWEEPS)
        return _regularised(own, start, found, pair[direction])

    return Matches(frames, job.in_parallel(one_way, 2))


def _with_small_objects(job: Job, matches: Matches, pair: Sequence[Planes]) -> Matches:
    views = matches.frames, matches.frames.towards(1)
    costs = [frames.costs(flow) for frames, flow in zip(views, matches.flows, strict=True)]
    lost = [~matches.confirmed(i) | (costs[i] > 2 * np.median(costs[i]) + 200) for i in (0, 1)]

    def one_way(direction: int) -> Shorts:
        frames, start = views[direction], matches.flows[direction]
        found = _looked_up(frames, start, lost[direction], lost[1 - direction])
        found = np.where(frames.costs(found) < costs[direction], found, start)
        found = frames.patch_matched(found, 2, 2)
        found = np.where(frames.costs(found) < BETTER * costs[direction], found, start)
        return _regularised(frames, start, found, pair[direction])

    return Matches(matches.frames, job.in_parallel(one_way, 2))
