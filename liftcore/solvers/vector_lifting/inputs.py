"""The arguments of VectorLifting: their checks, and the memory that they ask for."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.regularizers import Pairwise, Regularizer
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.inputs import (
    MOST_COPIED_BYTES,
    SOLUTION_BYTES_PER_PIXEL,
    CostScan,
    GridInputs,
)
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.pair_term import PENALTIES, Penalty
from liftcore.solvers.labelling.terms import common_type
from liftcore.solvers.vector_lifting.buffers import buffer_list
from liftcore.solvers.vector_lifting.pricing import fusion_buffers
from liftcore.solvers.vector_lifting.problem import (
    TABLE_TYPES,
    ChannelProblem,
    Labels,
    MatchCost,
    tabulate,
)
from liftcore.solvers.vector_lifting.stages import vector_method
from liftcore.solvers.vector_lifting.start import first_incumbent

MOST_CELLS = 2**24  # of one pixel; float32 counts them exactly

# The incumbent, a candidate, their energies and regions, and the results.
HOST_BYTES_PER_PIXEL, HOST_BYTES_PER_CHANNEL = 70, 28

STRIP_BYTES = 2**24


class Costs(NamedTuple):
    """One volume for each channel, or a joint one."""

    volumes: Sequence[NDArray[Any] | MatchCost]
    grid: tuple[int, ...]
    values: list[NDArray[np.float64]]

    @property
    def joint(self) -> bool:
        return len(self.volumes) < len(self.values)


def _label_lists(labels: object) -> list[object] | None:
    if labels is None:
        return None
    if isinstance(labels, list | tuple) or np.ndim(labels) == 2:  # type: ignore[arg-type]
        lists = list(labels)  # type: ignore[call-overload]
        if lists and not any(map(np.isscalar, lists)):
            return lists  # type: ignore[no-any-return]
    raise TypeError("labels must be a list with one array of values for each channel")


def _lists_channels(cost: Sequence[object], lists: list[object] | None) -> bool:
    """Nested lists of numbers may be one joint cost, which only the labels can tell."""
    nested = len(cost) > 0 and isinstance(cost[0], list | tuple)
    joint = nested and lists is not None and len(lists) != len(cost)
    return not (joint or isinstance(cost, MatchCost))


def read_costs(cost: object, labels: object) -> Costs:
    lists = _label_lists(labels)
    volumes: list[NDArray[Any] | MatchCost]
    if isinstance(cost, list | tuple) and _lists_channels(cost, lists):
        volumes = [checks.real_array(f"cost[{i}]", part) for i, part in enumerate(cost)]
        shapes = [volume.shape for volume in volumes]
        if len({shape[:-1] for shape in shapes}) != 1 or not all(shapes):
            raise ValueError(
                f"cost must list one volume for each channel, all on one grid, got shapes {shapes}"
            )
        grid, counts = shapes[0][:-1], [shape[-1] for shape in shapes]
    else:
        volumes = [cost if isinstance(cost, MatchCost) else checks.real_array("cost", cost)]
        shapes, channels = [volumes[0].shape], 2 if lists is None else len(lists)
        grid, counts = shapes[0][:-channels], list(shapes[0][-channels:])
    if not (1 <= len(grid) <= 3 and all(grid) and all(counts)):
        raise ValueError(
            "cost must have 1 to 3 grid axes, then a label axis for each of its channels, and no "
            f"empty axis, got shape {shapes[0]} for {len(counts)} channels"
        )
    if lists is not None and len(lists) != len(counts):
        raise ValueError(f"labels must have an array for each of the {len(counts)} channels")
    if sum(math.prod(shape[len(grid) :]) for shape in shapes) > MOST_CELLS:
        raise ValueError(f"cost may have {MOST_CELLS} values at a pixel, got labels {counts}")
    pairs = enumerate(zip(lists or [None] * len(counts), counts, strict=True))
    values = [grid_inputs.label_values(*pair, f"labels[{i}]") for i, pair in pairs]
    return Costs(volumes, grid, values)


def _simplest_form(penalty: Penalty, isotropic: bool, coupling: str, axes: int) -> tuple[bool, str]:
    """Return `isotropic` and `coupling` for the same regulariser, with as few joins as can be."""
    isotropic = isotropic and axes > 1
    if coupling == "spectral" and not isotropic:
        return False, "l2"
    if penalty is Penalty.QUADRATIC and coupling in ("l1", "l2"):
        return False, "l1"
    return isotropic, "l1" if penalty is Penalty.LIPSCHITZ and coupling == "max" else coupling


def _host_bytes_per_pixel(channels: int, axes: int) -> int:
    return HOST_BYTES_PER_PIXEL + HOST_BYTES_PER_CHANNEL * channels + 24 * axes


def peak_bytes(grid: tuple[int, ...], counts: Sequence[int]) -> int:
    """Return the peak of a solve on the CPU, for a float32 cost for each channel and a term that
    joins them. `counts` are the channels' numbers of labels."""
    axes = len(long_axes(grid))
    solving = buffer_list(math.prod(grid), counts, axes, joint=False, relaxes=True).nbytes
    return math.prod(grid) * (_host_bytes_per_pixel(len(counts), axes) + 4 * sum(counts)) + solving


class VectorInputs(GridInputs):
    takes = tuple(kind for kind in PENALTIES if kind is not Pairwise)
    tiled = False

    def __init__(
        self,
        costs: Costs,
        regularizer: Regularizer,
        spacing: object,
        mask: object,
        ranks: Ranks | None = None,
    ) -> None:
        self.costs, self._counts = costs, [len(values) for values in costs.values]
        what = f"a grid of shape {costs.grid} with {' x '.join(map(str, self._counts))} labels"
        super().__init__(costs.grid, costs.values, what, regularizer, spacing, mask, ranks)
        if ranks is not None:
            ranks.require_same(cost=len(costs.volumes))
        if self.slab is not None and self.slab.depth < 2:
            raise ValueError(
                f"cost must have two or more rows on each rank, got {self.slab.counts}"
            )
        self.axes = len(long_axes(self.grid) if ranks is None else self._terms.slab_order())
        self.isotropic, self._coupling = _simplest_form(
            self.term.penalty, bool(regularizer.isotropic), regularizer.coupling, self.axes
        )
        self.cells = math.prod(self._counts) if costs.joint else sum(self._counts)
        first = costs.volumes[0]
        kinds = [volume.dtype for volume in costs.volumes if not isinstance(volume, MatchCost)]
        fitting = (t for t in TABLE_TYPES if all(np.can_cast(kind, t) for kind in kinds))
        self._dtype = common_type(ranks, next(fitting, TABLE_TYPES[-1]))
        self.borrows = (
            costs.joint
            and ranks is None
            and isinstance(first, np.ndarray)
            and first.dtype == self._dtype
            and first.flags.c_contiguous
            and first.flags.aligned
            and first.nbytes > MOST_COPIED_BYTES
        )

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(long_axes(self.grid))

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        if self.borrows and backend is not None and not backend.device.on_gpu:
            return 0
        first, tabulated = self.costs.volumes[0], self.pixels * self.cells * self._dtype.itemsize
        return first.nbytes if isinstance(first, MatchCost) else tabulated

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        joint, separable = self.costs.joint, self._coupling == "l1" and not self.isotropic
        relaxes = self.term.convex and (joint or not separable or self.slab is not None)
        needed = buffer_list(self.pixels, self._counts, self.axes, joint, relaxes).nbytes
        if hardware.on_gpu:  # with the edges' terms, the least costs, and two priced labellings
            needed += fusion_buffers(self.pixels, channels := len(self._counts)).nbytes
            needed += (8 * self.axes + 16 * channels + 18) * self.pixels
        return needed

    def _host_bytes(self, backend: LabellingBackend) -> int:
        each = _host_bytes_per_pixel(len(self._counts), self.axes) - SOLUTION_BYTES_PER_PIXEL
        copied = backend.device.on_gpu and not self.borrows and self.slab is None
        return self.pixels * each + copied * self._cost_bytes(None)

    def _problem(self, **fields: Any) -> ChannelProblem:
        least = np.empty((self.pixels, len(self.costs.volumes)))
        fields |= {"joint": self.costs.joint, "coupling": self._coupling, "least": least}
        return ChannelProblem(values=self.channels, **fields)

    def method(
        self, backend: LabellingBackend, problem: ChannelProblem, cheapest: Labels
    ) -> Method:
        return vector_method(backend, problem, first_incumbent(backend, problem, cheapest))

    def _place_cost(self, backend: LabellingBackend) -> NDArray[Any] | MatchCost:
        volumes: Any = self.costs.volumes
        if isinstance(volumes[0], MatchCost):
            return volumes[0]
        if self.borrows:
            return np.reshape(volumes[0], (self.pixels, -1))
        rows, *others = volumes[0].shape[:-1]
        rows, own = (rows, slice(None)) if self.slab is None else (self.grid[0], self.slab.own)
        table = np.empty((rows, *others, sum(v.shape[-1] for v in volumes)), self._dtype)
        np.concatenate(volumes, -1, out=table[own], casting="unsafe")
        if self.slab is not None:
            self.slab.refreshed(table)
        return table.reshape(self.pixels, -1)

    def scan_costs(self, backend: LabellingBackend, problem: ChannelProblem) -> CostScan:
        cost, mask, least, threads = problem.cost, problem.mask, problem.least, backend.home.threads
        ends = [0, self.cells] if self.costs.joint else np.cumsum([0, *self._counts])
        cells = np.empty(least.shape, np.int32)
        strip = max(STRIP_BYTES // (self.cells * self._dtype.itemsize), 1)
        for start in range(0, self.pixels, strip):
            part = slice(start, min(start + strip, self.pixels))
            pixels = range(self.pixels)[part]
            table = tabulate(cost, pixels, threads) if isinstance(cost, MatchCost) else cost[part]
            for i in range(len(ends) - 1):
                cells[part, i] = table[:, ends[i] : ends[i + 1]].argmin(1)  # or the first NaN
                least[part, i] = table[np.arange(len(table)), cells[part, i] + ends[i]]
        if mask is not None:
            cells[~mask.ravel()] = least[~mask.ravel()] = 0
        for i, volume in enumerate(self.costs.volumes):
            name = "cost" if self.costs.joint else f"cost[{i}]"
            own = slice(None) if self.slab is None else self.slab.own
            grid_inputs.refuse_bad_costs(volume, least[:, i].reshape(self.grid)[own], name)
        if self.costs.joint:
            cells = np.stack(np.unravel_index(cells[:, 0], self._counts), -1).astype(np.int32)
        before = _fingerprint(cost, threads) if self.borrows else None
        changed = (lambda: _fingerprint(cost, threads) != before) if self.borrows else None
        return CostScan(cells, least, 0, lambda: _are_whole(problem), changed)


def _are_whole(problem: ChannelProblem) -> bool:
    cost, mask = problem.cost, problem.mask
    if isinstance(cost, MatchCost) or cost.dtype.kind == "u":
        return True
    rows = max(STRIP_BYTES // cost[0].nbytes, 1)
    strips = (cost[start : start + rows] for start in range(0, len(cost), rows))
    whole = np.concatenate([np.all(strip == np.floor(strip), 1) for strip in strips])
    return bool(np.all(whole, where=True if mask is None else mask.ravel()))


def _fingerprint(cost: Any, threads: int) -> list[int]:
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda part: zlib.crc32(part.data), np.array_split(cost, threads)))
