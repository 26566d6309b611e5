"""Reads the flows of csrc/max_flow/flow_math.hpp out of their iterates, in the user's units."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import as_rows, edge_weights_along
from liftcore.solvers.max_flow.models import TWO_LABEL_FLOW


class Flows(NamedTuple):
    through_labels: NDArray[np.float64]
    spatial: NDArray[np.float64]


def read_flows(problem: LabelProblem, iterates: Iterates | None) -> Flows:
    *grid, labels = problem.cost.shape
    needed = 8 * problem.pixels * labels * (3 * len(grid) + 3)
    machine.require_memory(needed, "a copy of the flows", "use fewer labels or a smaller grid")
    spatial = np.zeros((*grid, labels - 1, len(grid)))
    if iterates is not None:
        _fill_spatial(iterates, spatial)
    # What a layer sends sideways is missing from the flow past all later labels.
    leaving = np.zeros((*grid, labels))
    for axis in range(len(grid)):
        leaving[..., 1:] += np.diff(spatial[..., axis], axis=axis, prepend=0)
    np.cumsum(leaving, axis=-1, out=leaving)
    through = (on_host(problem.cost) + leaving).min(-1, keepdims=True) - leaving
    if problem.mask is not None:
        through[~problem.mask] = 0
    return Flows(through, spatial)


def _fill_spatial(iterates: Iterates, spatial: NDArray[np.float64]) -> None:
    source, layout = iterates.source, iterates.layout
    problem, grid = source.problem, spatial.shape[:-2]
    x, y, z = (*problem.lengths, 1, 1)[:3]
    layers = np.arange(1, layout.levels + 1)
    two_labels = source.model is TWO_LABEL_FLOW
    first = 3 * layers if two_labels else layers * (4 + layout.axes) - layout.axes
    tiles = on_host(iterates.data).reshape(layout.shape)
    picked = tiles[:, :, first[:, None] + np.arange(len(problem.axes))]
    shares = (
        np.moveaxis(picked, -1, 2).reshape(z, y, -1, *picked.shape[2:4])[:, :, :x].astype(float)
    )
    # An interrupted run leaves them over-relaxed.
    size = np.linalg.norm(shares, axis=-1, keepdims=True) if problem.isotropic else np.abs(shares)
    shares /= np.maximum(size, 1)
    target = as_rows(problem, spatial)
    for index, axis in enumerate(problem.axes):
        if axis.length == 1:
            continue
        strides = [math.prod(grid[a + 1 :]) * (grid[a] == axis.length) for a in range(len(grid))]
        edge_weight = edge_weights_along(source, index, (z, y, x), tiles.dtype)[..., None]
        flow = shares[..., index] * edge_weight * source.steps * -source.unit
        target[..., strides.index(axis.stride) :: len(grid)] = flow
