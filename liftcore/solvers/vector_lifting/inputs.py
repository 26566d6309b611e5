"""The arguments of VectorLifting: their checks, and the memory that they ask for."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, devices, grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.memory import require_node_memory
from liftcore.core.regularizers import Pairwise, Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.inputs import MOST_COPIED_BYTES
from liftcore.solvers.labelling.pair_term import PENALTIES, Penalty, on_indices, pair_term
from liftcore.solvers.labelling.terms import GridTerms, common_type
from liftcore.solvers.vector_lifting import buffers
from liftcore.solvers.vector_lifting.cpu import tabulate
from liftcore.solvers.vector_lifting.cuda_incumbent import incumbent_bytes
from liftcore.solvers.vector_lifting.problem import TABLE_TYPES, ChannelProblem, Labels, MatchCost

TAKES = tuple(kind for kind in PENALTIES if kind is not Pairwise)

MOST_CELLS = 2**24  # of one pixel; float32 counts them exactly

# The incumbent, a candidate, their energies and regions, and the results.
HOST_BYTES_PER_PIXEL, HOST_BYTES_PER_CHANNEL = 70, 20

STRIP_BYTES = 2**24

ADVICE = "use fewer labels or a smaller grid"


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
    return HOST_BYTES_PER_PIXEL + HOST_BYTES_PER_CHANNEL * channels + 16 * axes


def peak_bytes(grid: tuple[int, ...], counts: Sequence[int]) -> int:
    """Return the peak of a solve on the CPU, for a float32 cost for each channel and a term that
    joins them. `counts` are the channels' numbers of labels."""
    axes = len(long_axes(grid))
    solving = buffers.bytes_per_pixel(counts, axes, joint=False, relaxes=True)
    return math.prod(grid) * (_host_bytes_per_pixel(len(counts), axes) + 4 * sum(counts) + solving)


class VectorInputs:
    def __init__(
        self,
        costs: Costs,
        regularizer: Regularizer,
        spacing: object,
        mask: object,
        ranks: Ranks | None = None,
    ) -> None:
        self._term, self._ranks = pair_term(regularizer, TAKES, 0), ranks
        self._values = costs.values
        if on_indices(regularizer):
            self._values = [np.arange(len(values), dtype=float) for values in costs.values]
        self._terms = terms = GridTerms.of(
            costs.grid, regularizer, self._term, spacing, mask, ranks, costs.values
        )
        self.costs, self.grid, self.slab = costs, terms.grid, terms.slab
        if self.slab is not None and self.slab.depth < 2:
            raise ValueError(
                f"cost must have two or more rows on each rank, got {self.slab.counts}"
            )
        self._pixels = math.prod(self.grid)
        order = long_axes(self.grid)
        self._order = order if self.slab is None else terms.slab_order()
        self.axes = len(self._order)
        self._isotropic, self._coupling = _simplest_form(
            self._term.penalty, bool(regularizer.isotropic), regularizer.coupling, len(order)
        )
        self._counts = counts = [len(values) for values in costs.values]
        self.what = f"a grid of shape {self.grid} with {' x '.join(map(str, counts))} labels"
        self._cells = math.prod(counts) if costs.joint else sum(counts)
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

    def _cost_bytes(self) -> int:
        first = self.costs.volumes[0]
        tabulated = self._pixels * self._cells * self._dtype.itemsize
        return first.nbytes if isinstance(first, MatchCost) else tabulated

    def solver_bytes(self) -> int:
        """Without the costs."""
        joint, separable = self.costs.joint, self._coupling == "l1" and not self._isotropic
        relaxes = self._term.convex and (joint or not separable or self.slab is not None)
        return self._pixels * buffers.bytes_per_pixel(self._counts, self.axes, joint, relaxes)

    def host_bytes(self) -> int:
        each = _host_bytes_per_pixel(len(self._counts), self.axes)
        return self._pixels * each + (0 if self.borrows else self._cost_bytes())

    def demand(self, trial: Trial) -> devices.Demand:
        cells = self._pixels * self._cells if self.axes > 1 else 0  # a chain is the CPU's job
        cells = cells if self.slab is None else max(self.slab.ranks.gather(cells))
        needed = self.solver_bytes() + self._cost_bytes()
        needed += incumbent_bytes(self._pixels, len(self._counts))
        return devices.Demand(self.what, cells, needed, trial)

    def load(self, on_host: bool, threads: int) -> tuple[ChannelProblem, Labels]:
        """Return the problem, and its cheapest labels."""
        needed = self.host_bytes() + on_host * self.solver_bytes()
        require_node_memory(self._ranks, needed, self.what, ADVICE)
        mask, cost = grid_inputs.grid_mask(self._terms.mask, self.grid), self._table()
        cheapest, least = self._scan_costs(cost, mask, threads)
        axes = self._terms.axes(self._order)
        term = self._isotropic, self._term, self._coupling
        problem = ChannelProblem(
            cost, self.costs.joint, least, self._values, mask, axes, *term, self.slab
        )
        return problem, cheapest

    def _table(self) -> NDArray[Any] | MatchCost:
        volumes: Any = self.costs.volumes
        if isinstance(volumes[0], MatchCost):
            return volumes[0]
        if self.borrows:
            return np.reshape(volumes[0], (self._pixels, -1))
        rows, *others = volumes[0].shape[:-1]
        rows, own = (rows, slice(None)) if self.slab is None else (self.grid[0], self.slab.own)
        table = np.empty((rows, *others, sum(v.shape[-1] for v in volumes)), self._dtype)
        np.concatenate(volumes, -1, out=table[own], casting="unsafe")
        if self.slab is not None:
            self.slab.refreshed(table)
        return table.reshape(self._pixels, -1)

    def _scan_costs(
        self, cost: NDArray[Any] | MatchCost, mask: NDArray[np.bool_] | None, threads: int
    ) -> tuple[Labels, NDArray[np.float64]]:
        ends = [0, self._cells] if self.costs.joint else np.cumsum([0, *self._counts])
        cells = np.empty((self._pixels, len(ends) - 1), np.int32)
        least = np.empty(cells.shape)
        strip = max(STRIP_BYTES // (self._cells * self._dtype.itemsize), 1)
        for start in range(0, self._pixels, strip):
            part = slice(start, min(start + strip, self._pixels))
            pixels = range(self._pixels)[part]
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
        return cells, least


def fingerprint(cost: NDArray[Any], threads: int) -> list[int]:
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda part: zlib.crc32(part.data), np.array_split(cost, threads)))
