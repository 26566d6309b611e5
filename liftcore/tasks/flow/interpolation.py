"""Fills the nodes that have no match from local affine models: see csrc/flow/interpolation.cpp."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.tasks.flow.descriptors import smoothed
from liftcore.tasks.flow.frames import STEP, at_nodes
from liftcore.tasks.images import Mask, Planes

SUPPORT, DECAY, STIFFNESS = 100, 150.0, 1.0


def interpolated(
    flow: NDArray[Any], matched: Mask, planes: Planes, threads: int, contrast: float = 1.0
) -> Planes:
    """An edge between two nodes has the length 1, plus their step of colour over `contrast`."""
    filled, seeds = flow.astype(np.float32), np.zeros_like(matched)
    seeds[::2, ::2] = matched[::2, ::2]
    if not seeds.any():
        return filled
    colours = at_nodes(smoothed(planes.clip(-255, 510)), STEP)
    steps = [np.abs(np.diff(colours, axis=axis, append=0)).max(0) for axis in (1, 2)]
    Cpu(threads).kernels("flow/interpolation").launch(
        "interpolate_flow",
        matched.view(np.uint8),
        seeds.view(np.uint8),
        np.asarray(1 + np.array(steps) / contrast, np.float32),
        *matched.shape,
        SUPPORT,
        DECAY,
        STIFFNESS,
        filled,
    )
    return filled
