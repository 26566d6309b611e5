"""Starts TRW-S for TV from the messages of a grid of half the size, which starts likewise.

A block of pixels there has the sum of their costs, and an edge the sum of those that it stands for.
News crosses a plain area in a few cheap sweeps, which about halves the iterations on the full grid.
Any messages give a true bound, so nothing here needs to be exact.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.messages import MessageScale

CoarseProblem = struct_type("lifting/coarse_math.hpp", "CoarseProblem")

UNIT = "lifting/coarse"

# A grid with a shorter axis, or fewer pixels, starts from nothing.
SHORTEST_AXIS, FEWEST_PIXELS = 24, 6000

# On the grid of half the size, and on the smaller ones.
ITERATIONS = 6, 10


def is_large(lengths: Sequence[int]) -> bool:
    enough = math.prod(lengths) >= FEWEST_PIXELS
    return len(lengths) > 1 and min(lengths) >= SHORTEST_AXIS and enough


def applies(problem: LabelProblem, scale: MessageScale) -> bool:
    plain = problem.term.convex and not problem.term.tabulated and scale.entry_bytes == 2
    return plain and is_large(problem.lengths)


def halved(
    device: Device, problem: LabelProblem, struct: Struct, scale: MessageScale
) -> tuple[LabelProblem, MessageScale]:
    """Return the coarse problem, and the scale in which its messages suit the fine edges."""
    lengths = [(length + 1) // 2 for length in problem.lengths]
    grid, axes = tuple(lengths[::-1]), len(lengths)
    cost = device.zeros((*grid, len(problem.values)), np.float32)
    weights: list[Any] = [device.zeros(grid, np.float64) for _ in lengths]
    pooled = CoarseProblem(shape=(*lengths, 1)[:3], cost=cost, weight=weights)
    kernels, pixels = device.kernels(UNIT, AXES=axes), math.prod(grid)
    kernels.launch("pool_problem", struct, scale.struct(), pooled, threads=pixels)
    coarse_axes = tuple(
        axis._replace(
            length=lengths[a],
            stride=math.prod(lengths[:a]),
            spacing=1.0,
            weight=on_host(weights[a]),
        )
        for a, axis in enumerate(problem.axes)
    )
    least = np.empty(pixels)
    coarse = dataclasses.replace(
        problem, cost=cost, least=least, mask=None, axes=coarse_axes, slab=None
    )
    return coarse, scale._replace(unit=2.0 ** (axes - 1), weight_cap=math.inf)
