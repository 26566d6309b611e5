"""Matches the lost parts of a frame again, relative to the local motion models.

A surface that grows or shears, such as a road or a near car, looks too different in the second
frame to be found. Once that frame is warped by the models of the matches nearby, it looks alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.flow.descriptors import smoothed
from liftcore.tasks.flow.frames import STEP, at_nodes, sampled, targets_of
from liftcore.tasks.flow.interpolation import interpolated
from liftcore.tasks.flow.planes import along_planes
from liftcore.tasks.flow.search import search
from liftcore.tasks.images import Mask, Planes, enlarged, reduced, window_means
from liftcore.tasks.job import Job

# The frames are matched at this fraction of their size, and no smaller than this.
FACTOR, SHORTEST_SIDE = 2, 48

# In pixels: how far a match may be from the models.
REACH = 64

# Rounds are made if this share of the frame is lost, and go on while each finds this share of it.
LOST_SHARE, FOUND_SHARE, MOST_ROUNDS = 0.1, 0.01, 4

# A warp should not tear, so its models heed colour edges this many times less than the fill's do.
# They are then blurred over this many nodes.
EDGE_TOLERANCE, BLUR = 10.0, 5.0

# A texture fixes both components of a motion if its gradients' mean square in the weaker direction
# is above this many squared grey levels, plus this share of that in the stronger one.
FAINT, LEAST_RATIO = 0.1, 0.05


def _textured(planes: Planes) -> Mask:
    """Tell at which nodes the texture runs in two directions. Along a line, any motion matches."""
    down, across = np.gradient(smoothed(smoothed(planes.mean(0))))
    products = window_means(np.array([down * down, down * across, across * across]), 13)
    yy, yx, xx = at_nodes(products, STEP)
    mean, spread = (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
    return np.asarray(mean - spread > FAINT + LEAST_RATIO * (mean + spread))


def _lands_on_vacant(found: Planes, flow: Planes, trusted: Mask) -> Mask:
    """Tell where no trusted node has the same target. A warp can let a hidden pixel match."""
    taken = np.zeros(trusted.shape, np.float32)
    taken.put(targets_of(flow / STEP)[trusted], 1)
    return np.asarray(window_means(taken, 3).take(targets_of(found / STEP)) < 0.5)


def _round(
    job: Job, small: Sequence[Planes], known: Sequence[Mask], models: Planes, noise: float
) -> tuple[Planes, Mask]:
    """Return a flow for each node, and where both directions confirm it."""
    pixels, nodes = np.indices(known[0].shape, np.float32), models.shape[1:]
    places = pixels + sampled(models, (FACTOR * (pixels + 0.5)) / STEP - 0.5) / FACTOR
    rows, columns = np.rint(places).astype(np.intp)
    height, width = known[1].shape
    seen = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    seen &= known[1][rows.clip(0, height - 1), columns.clip(0, width - 1)]
    pair, reach = [small[0], sampled(small[1], places)], REACH // FACTOR
    matches = search(job, pair, [known[0], seen], (reach, reach), noise / FACTOR)
    rest = enlarged(np.float32(FACTOR) * matches.flows[0], FACTOR, nodes)
    flow = rest + sampled(models, np.indices(nodes, np.float32) + rest / STEP)
    return flow, enlarged(matches.trusted(0), FACTOR, nodes)


def rematched(
    job: Job,
    pair: Sequence[Planes],
    known: Sequence[Mask | None],
    flow: NDArray[Any],
    trusted: Mask,
    noise: float,
) -> tuple[Planes, Mask]:
    """Return the nodes' flow, and where it rests on a match."""
    from scipy.ndimage import gaussian_filter

    first, grid, flow = pair[0], pair[0].shape[1:], flow.astype(np.float32)
    lost = ~trusted if known[0] is None else ~trusted & at_nodes(known[0], STEP)
    if lost.mean() < LOST_SHARE or min(grid) < FACTOR * SHORTEST_SIDE:
        return flow, trusted
    small = [reduced(smoothed(planes), FACTOR) for planes in pair]
    inside = [
        np.ones(small[0].shape[1:], bool) if m is None else reduced(m, FACTOR) > 0.5 for m in known
    ]
    textured, matched = _textured(first), trusted
    flow = along_planes(pair, flow, trusted, textured, job.threads)
    for _ in range(MOST_ROUNDS):
        if not (seeds := matched & textured).any():
            break
        models = interpolated(flow, seeds, first, job.threads, EDGE_TOLERANCE)
        found, confirmed = _round(
            job, small, inside, gaussian_filter(models, (0, BLUR, BLUR)), noise
        )
        confirmed &= _lands_on_vacant(found, flow, trusted)
        gained = np.mean(confirmed & ~matched) - np.mean(matched & ~trusted & ~confirmed)
        flow, matched = np.where(trusted, flow, found), trusted | confirmed
        if gained < FOUND_SHARE:
            break
    return flow, matched
