"""The continuous step that ends stereo and optical flow: see docs/theory/subpixel.md."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.tasks.images import Mask

AlignmentStruct = struct_type("subpixel/alignment.hpp", "Alignment")

# By the number of the field's components.
WORK_PLANES = {1: 10, 2: 16}


class Alignment(NamedTuple):
    """The settings of the step. Grey levels are on a scale of 255."""

    # The weight of a squared second difference, beside a match that is good to one pixel.
    stiffness: float
    # In pixels. A step that departs this far from the local slope keeps a quarter of the stiffness.
    jump: float
    # The step of grey that halves the stiffness.
    contrast: float
    # The weight that holds a trusted pixel to its start, and any other one.
    anchor: float
    untrusted_anchor: float
    # In pixels. No single match counts as more exact than this, along x and along y.
    doubt_along: float
    doubt_across: float
    # In grey levels: the least mismatch that is expected.
    noise: float = 0.3
    # Wide windows leave more of the texture to match, and narrow ones keep edges sharp.
    wide_windows: bool = False
    # How often the match is linearised, and the most pixels that each time may move the field.
    warps: int = 3
    longest_step: float = 1.0

    def weighted(self, weight: float) -> Alignment:
        """Follow a task's weight, as far as a match of single pixels still has a meaning."""
        return self._replace(stiffness=self.stiffness * min(max(weight, 0.1), 10))

    def refine(
        self, field: NDArray[np.float32], greys: Any, trusted: Mask, threads: int
    ) -> NDArray[np.float32]:
        """Refine a disparity (1, height, width), or a flow along y and x, in place.

        Return the product of the aligned pictures' fine textures, and their mean square.
        """
        cpu, (first, second) = Cpu(threads), greys
        work = cpu.empty((WORK_PLANES[len(field)], *trusted.shape), np.float32)
        task = AlignmentStruct(
            height=field.shape[1],
            width=field.shape[2],
            components=len(field),
            first=cpu.upload(first),
            second=cpu.upload(second),
            trusted=cpu.upload(trusted),
            field=field,
            work=work,
            **self._asdict(),
        )
        cpu.kernels("subpixel/alignment").launch("align_pictures", task)
        return work[1:3].copy()
