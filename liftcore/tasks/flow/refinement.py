"""Sub-pixel flow from the whole-pixel one: see csrc/flow/refinement.cpp.

That step is of first order, and moves the edges of the motion. One of second order follows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.tasks.alignment import Alignment
from liftcore.tasks.flow import occlusions
from liftcore.tasks.flow.cost import blur_for, blurred
from liftcore.tasks.flow.descriptors import smoothed
from liftcore.tasks.flow.frames import targets_of
from liftcore.tasks.images import Mask, Planes

Refinement = struct_type("flow/refinement.hpp", "Refinement")

WARPS, REWEIGHTINGS, SWEEPS = 4, 3, 8
BLUR = 0.4

# Motions this far apart belong to two objects. They do not pull at each other, and the median
# moves no trusted pixel from one to the other.
JUMP = 8

# Noise of this many grey levels doubles the smoothness.
SMOOTHNESS, NOISE_PER_WEIGHT = 2.5, 10

WITH_EDGES = Alignment(
    stiffness=800,
    jump=0.3,
    contrast=8,
    anchor=1.5,
    untrusted_anchor=0.05,
    doubt_along=0.2,
    doubt_across=0.2,
    longest_step=0.5,
)

# It has no cuts, and forgets its start.
SMOOTH = Alignment(
    stiffness=80,
    jump=math.inf,
    contrast=math.inf,
    anchor=0,
    untrusted_anchor=0,
    doubt_along=0,
    doubt_across=0,
    wide_windows=True,
    warps=10,
    longest_step=2,
)

# In pixels. The usual match counts as no more exact than this, so clean speckle is smoothed too.
SMOOTH_DOUBT = 0.4


class Refined(NamedTuple):
    flow: Planes
    rough: Planes  # before the last step, which smooths away the signs of errors
    textures: Planes  # see Alignment.refine


def _stiffness(picture: Planes, flow: Planes, weight: float) -> Planes:
    """Along y and x. It is low across edges of colour or motion, and 0 across the border."""
    stiffness = np.zeros((2, *picture.shape[1:]), np.float32)
    for axis, edges in (1, stiffness[0, :-1]), (2, stiffness[1, :, :-1]):
        contrast = np.abs(np.diff(picture, axis=axis)).max(0)
        edges[:] = SMOOTHNESS * min(weight, 1e6) * (0.05 + np.exp(contrast / -15))
        edges /= 1 + np.square(np.diff(flow, axis=axis)).sum(0) / JUMP**2
    return stiffness


def _near_edges(flow: Planes) -> Mask:
    """Tell where the two components together vary by more than a pixel within 5 by 5."""
    spread = 0
    for extreme, sign in (np.maximum, 1), (np.minimum, -1):
        values = np.pad(flow, [(0, 0), (2, 2), (2, 2)], "edge")
        for by in 1, 1, 2:
            values = extreme(values[:, by:], values[:, :-by])
            values = extreme(values[:, :, by:], values[:, :, :-by])
        spread += sign * (values[0] + values[1])
    return np.asarray(spread > 1)


def refined(
    pair: Sequence[Planes], flow: Planes, hidden: Mask, weight: float, noise: float, threads: int
) -> Refined:
    """`flow` is (y or x, height, width). Hidden pixels follow their neighbours."""
    grey = all(np.array_equal(picture[0], picture[c]) for picture in pair for c in (1, 2))
    channels, cpu, blur = 1 if grey else 3, Cpu(threads), blur_for(BLUR, noise)
    own, other = (blurred(picture[:channels].clip(-255, 510), blur) for picture in pair)
    flow = np.array(flow, np.float32, order="C")
    task = Refinement(
        height=hidden.shape[0],
        width=hidden.shape[1],
        channels=channels,
        first=own,
        second=other,
        stiffness=_stiffness(own, flow, weight * (1 + noise / NOISE_PER_WEIGHT)),
        hidden=hidden.view(np.uint8),
        flow=flow,
        work=cpu.zeros((23 + 4 * channels, *hidden.shape), np.float32),
        warps=WARPS,
        reweightings=REWEIGHTINGS,
        sweeps=SWEEPS,
    )
    cpu.kernels("flow/refinement").launch("refine_flow", task)
    del task
    trust, colours = (
        np.where(hidden, np.float32(0.01), np.float32(1)),
        np.repeat(own, 3 // channels, 0),
    )
    median = occlusions.weighted_median(flow, colours, trust, _near_edges(flow), 6, 2, threads)
    flow = np.where(hidden | (np.abs(median - flow).max(0) < JUMP), median, flow)
    aligned = flow.copy()
    textures = WITH_EDGES.weighted(weight).refine(aligned, _greys(pair), ~hidden, threads)
    return Refined(aligned, flow, textures)


def _greys(pair: Sequence[Planes]) -> list[Planes]:
    return [picture.mean(0).clip(-255, 510) for picture in pair]


def smooth_motion(
    pair: Sequence[Planes], known: Sequence[Mask | None], flow: Planes, weight: float, threads: int
) -> Refined:
    """Refine a flow that has no edges. Nothing is hidden then, so every known pixel is matched."""
    grid = flow.shape[1:]
    matched = np.ones(grid, bool) if known[0] is None else known[0].copy()
    if known[1] is not None:
        matched &= known[1].take(targets_of(flow))
    stiffness = SMOOTH.stiffness * min(max(weight, 1e-2), 1e4) ** 2
    flow = np.array(flow, np.float32, order="C")
    greys = _greys(pair)
    steps = np.diff(smoothed(greys[0]))[matched[:, 1:]]
    noise = max(SMOOTH.noise, SMOOTH_DOUBT * math.sqrt(steps @ steps / max(len(steps), 1)))
    settings = SMOOTH._replace(stiffness=stiffness, noise=noise)
    return Refined(flow, flow, settings.refine(flow, greys, matched, threads))
