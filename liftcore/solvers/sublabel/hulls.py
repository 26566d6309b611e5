"""Builds the convex hulls of a sampled cost, a strip at a time: see csrc/sublabel/hulls.cpp."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime._marshal import address_of
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cpu import Cpu, aligned_zeros
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxation import relaxed_variation
from liftcore.solvers.labelling.relaxed_problem import RelaxedProblem, TileLayout
from liftcore.solvers.labelling.weights import usual_weight
from liftcore.solvers.sublabel.models import QUADRATIC_SUBLABELS, SAMPLED_SUBLABELS

Strip = struct_type("sublabel/pieces.hpp", "Strip")
HULL = np.dtype(struct_type("sublabel/pieces.hpp", "Hull"))

ADVICE = "use fewer samples or a smaller grid"


Rows = tuple[NDArray[Any], NDArray[np.float64]]


class Samples(NamedTuple):
    """A cost that is to be turned into convex hulls."""

    # Yields whole rows in the back end's order, as (rows, x, sample), and their least costs.
    strips: Callable[[], Iterator[Rows]]
    ends: NDArray[np.int64]  # the samples that bound the intervals


def hull_bytes(layout: TileLayout, corners: float) -> int:
    """In float32, for this many corners in the mean hull."""
    return round(layout.rows * layout.tiles * layout.levels * (16 + 8 * layout.lanes * corners))


def corner_counts(costs: NDArray[np.float64], places: NDArray[np.float64]) -> NDArray[np.intp]:
    """Count the corners of each row's lower hull: no slope into one is as steep as one out."""
    before = np.tri(len(places), k=-1, dtype=bool)
    with np.errstate(all="ignore"):
        slopes = (costs[:, :, None] - costs[:, None]) / (places[:, None] - places)
    entering = slopes.max(2, where=before, initial=-np.inf)
    return np.asarray((entering < slopes.min(2, where=before.T, initial=np.inf)).sum(1).clip(2))


def _corners(
    source: RelaxedProblem,
    samples: Samples,
    part: Rows,
    lanes: int,
    real_bytes: int,
    threads: int,
) -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.int64]]:
    """Return the corners of a strip, and each hull's first corner and count."""
    cost = np.ascontiguousarray(part[0], np.result_type(part[0].dtype, np.float32))
    (rows, width, count), intervals = cost.shape, len(source.ends) - 1
    counts = np.zeros((rows, -(-width // lanes), intervals), np.int64)
    strip = Strip(
        rows=rows,
        width=width,
        samples=count,
        intervals=intervals,
        lanes=lanes,
        real_bytes=real_bytes,
        cost=cost,
        cost_bytes=cost.itemsize,
        least=np.ascontiguousarray(part[1]),
        positions=source.problem.values,
        ends=samples.ends,
        unit=source.unit,
        ceiling=source.ceiling,
        corners=np.empty((rows, width, count + intervals), np.int32),
        counts=counts,
    )
    kernels = Cpu(threads).kernels("sublabel/hulls")
    kernels.launch("find_corners", strip)
    starts = counts.cumsum().reshape(counts.shape) - counts
    corners = aligned_zeros(2 * lanes * int(counts.sum()), f"f{real_bytes}")
    kernels.launch("write_corners", strip, starts, corners)
    return corners, starts, counts


def build_hulls(
    source: RelaxedProblem, samples: Samples, device: Device, layout: TileLayout, real_bytes: int
) -> list[Buffer]:
    """Return the table of the hulls, and then the corners of each strip."""
    table, strips = np.empty((layout.rows, layout.tiles, layout.levels), HULL), []
    done = taken = 0
    for part in samples.strips():
        corners, starts, counts = _corners(
            source, samples, part, layout.lanes, real_bytes, device.threads
        )
        taken += corners.nbytes
        left = taken * (layout.rows - done) // (done + len(counts))
        device.require_memory(left, "the rest of the cost's convex envelopes", ADVICE)
        strips.append(device.upload(corners))
        hulls = table[done : done + len(counts)]
        hulls["corners"] = address_of(strips[-1]) + starts * (2 * layout.lanes * real_bytes)
        hulls["count"] = counts
        done += len(counts)
    return [device.upload(table), *strips]


def relaxed_problem(
    problem: LabelProblem, ends: NDArray[np.float64], samples: Samples | None, least_unit: float = 0
) -> RelaxedProblem:
    model = QUADRATIC_SUBLABELS if samples is None else SAMPLED_SUBLABELS
    # The costs' own duals take steps of a unit, which a few stiff edges must not set.
    usual = problem.over_ranks(max, usual_weight(problem.axes))
    source = relaxed_variation(model, problem, ends, least_unit=least_unit, usual=usual)
    return (
        source if samples is None else replace(source, tables=partial(build_hulls, source, samples))
    )
