"""Sub-pixel flow from the whole-pixel one: see csrc/flow/refinement.cpp."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.tasks.flow import occlusions
from liftcore.tasks.flow.cost import blur_for, blurred
from liftcore.tasks.images import Mask, Planes

Refinement = struct_type("flow/refinement.hpp", "Refinement")

WARPS, REWEIGHTINGS, SWEEPS = 4, 3, 8
BLUR = 0.4

# Motions this far apart belong to two objects. They do not pull at each other, and the median
# moves no trusted pixel from one to the other.
JUMP = 8

# Noise of this many grey levels doubles the smoothness.
SMOOTHNESS, NOISE_PER_WEIGHT = 2.5, 10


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
) -> Planes:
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
    return np.where(hidden | (np.abs(median - flow).max(0) < JUMP), median, flow)
