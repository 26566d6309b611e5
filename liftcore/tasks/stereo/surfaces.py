"""Stereo's last step, which aligns the pictures to a small part of a pixel."""

from __future__ import annotations

import numpy as np

from liftcore.tasks.alignment import Alignment
from liftcore.tasks.images import window_means
from liftcore.tasks.stereo.cost import Map, View
from liftcore.tasks.stereo.occlusions import Filled

USUAL = Alignment(
    stiffness=3000,
    jump=0.3,
    contrast=1.5,
    anchor=0.05,
    untrusted_anchor=0.001,
    doubt_along=0.25,
    doubt_across=0.4,
    noise=0.1,
    warps=4,
    longest_step=2,
)

QUICK_WARPS = 2

# A jump must stand out from the noise of the disparity, by this factor. It is within these limits.
JUMP_PER_ROUGHNESS, LEAST_JUMP, LARGEST_JUMP = 12.0, 0.3, 1.5


def _roughness(filled: Filled) -> float:
    """Return how far a valid pixel usually lies from the mean of its neighbours."""
    some, disparity = np.s_[::3, ::3], filled.disparity
    apart = np.abs(disparity[some] - window_means(disparity, 5)[some])[filled.valid[some]]
    return float(np.median(apart)) if apart.size else 0.0


def aligned(
    view: View, filled: Filled, weight: float, quick: bool, threads: int
) -> tuple[Map, Map]:
    """Return the disparity, and the planes of Alignment.refine."""
    jump = min(max(JUMP_PER_ROUGHNESS * _roughness(filled), LEAST_JUMP), LARGEST_JUMP)
    settings = USUAL.weighted(weight)._replace(
        jump=jump, warps=QUICK_WARPS if quick else USUAL.warps
    )
    disparity = np.array(filled.disparity[None], np.float32, order="C")
    greys = view.own.planes[3], view.other.planes[3]
    textures = settings.refine(disparity, greys, filled.valid, threads)
    return disparity.clip(view.search[0], view.search[-1], out=disparity)[0], textures
