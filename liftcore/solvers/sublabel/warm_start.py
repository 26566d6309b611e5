"""Starts the duals of the sublabel relaxation from the messages of plain lifting."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import opened
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.relaxed_problem import as_rows, edge_weights_along
from liftcore.solvers.sublabel.hulls import Samples

# An interval's slots, as in sublabel_math.hpp.
OFFSET, TILT, DUAL = 4, 5, 6


def start_duals(
    iterates: Iterates, samples: Samples, messages: dict[int, NDArray[np.float64]]
) -> None:
    """`messages` has, by an axis's stride, what a pixel gets from the next at the intervals' ends.

    The flows follow from those. Each line then takes the flows' divergence as its tilt, and touches
    the cost.
    """
    source, layout = iterates.source, iterates.layout
    problem, ends = source.problem, samples.ends
    shape = (*problem.lengths, 1, 1)[2::-1]
    duals, divergence = [], np.zeros((*shape, layout.levels))
    for index, axis in enumerate(problem.axes):
        flow = as_rows(problem, np.divide(np.diff(messages[axis.stride]), -source.unit, order="C"))
        divergence += np.diff(flow, axis=2 - index, prepend=0)
        most = edge_weights_along(source, index, shape, np.float32)[..., None] * source.steps
        duals.append(np.divide(flow, most, out=np.zeros(flow.shape), where=most > 0).clip(-1, 1))
    tilts = divergence.reshape(layout.rows, layout.width, -1) / 2
    offsets, done = np.empty_like(tilts), 0
    for cost, least in samples.strips():
        rows = slice(done, done := done + len(cost))
        for level in range(layout.levels):
            within = slice(ends[level], ends[level + 1] + 1)
            places = np.interp(problem.values[within], source.ends[level : level + 2], [-1, 1])
            excess = np.minimum(
                cost[..., within] - least.reshape(len(cost), -1, 1), source.ceiling * source.unit
            )
            offsets[rows, :, level] = (
                excess / source.unit - tilts[rows, :, level, None] * places
            ).min(-1)
    with opened(iterates.data) as data:
        slots = data.reshape(layout.rows, layout.tiles, layout.levels, -1, layout.lanes)
        for slot, field in zip(
            (OFFSET, TILT, *range(DUAL, DUAL + len(duals))), (offsets, tilts, *duals), strict=True
        ):
            padded = np.pad(
                field.reshape(tilts.shape), [(0, 0), (0, -layout.width % layout.lanes), (0, 0)]
            )
            slots[..., slot, :] = padded.reshape(
                layout.rows, layout.tiles, layout.lanes, -1
            ).swapaxes(2, 3)
