"""From a solver's arguments to a problem in a back end's memory, if it fits there."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices, grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.memory import MemoryNeed, require_node_memory
from liftcore.core.regularizers import TV, Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.runtime.cuda.foreign import ForeignArray
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.pair_term import on_indices, pair_term
from liftcore.solvers.labelling.problem import Answer, LabelProblem
from liftcore.solvers.labelling.relaxed_problem import row_order
from liftcore.solvers.labelling.terms import GridTerms, common_type

# Larger cost volumes are read in place.
MOST_COPIED_BYTES = 2**24

# On the host, whatever the device: two solutions. Their indices are made while no fusion runs.
SOLUTION_BYTES_PER_PIXEL = 16

# No method takes more for a cost, or for an entry of a table.
MOST_BYTES_PER_ENTRY = 1024

# A GPU holds the labels' values too, and a few sums.
GPU_SUM_BYTES = 512


def labelling_peak(pixels: int, labels: int, solver_bytes: int) -> int:
    """Return the peak of a solve on the CPU, with costs in float32."""
    return (SOLUTION_BYTES_PER_PIXEL + 4 * labels) * pixels + solver_bytes


class CostScan(NamedTuple):
    cheapest: Answer
    least: NDArray[np.float64]  # 0 outside the mask
    resolution: float = 0.0  # an energy below this, without the least costs, is only rounding
    are_whole: Callable[[], bool] | None = None  # for the proof by whole numbers
    changed: Callable[[], bool] | None = None  # for costs that are read in place


def seems_whole(volume: Any) -> bool:
    """Tell from a sample whether the costs are whole numbers."""
    if volume.dtype.kind != "f" or not (isinstance(volume, np.ndarray) and any(volume.strides)):
        return bool(volume.dtype.kind != "f")
    some = volume if volume.size <= 4096 else grid_inputs.sample(volume, 256)
    return not np.count_nonzero(some != np.floor(some))


class GridInputs(ABC):
    """Arguments with their types and shapes checked, before anything is copied."""

    takes: tuple[type, ...] = (TV,)
    keeps_least = True
    tiled = True  # whether the halo that ranks exchange is laid out by their SIMD lanes
    halo_rows: int | None = None  # by default they follow the slabs' height
    memory: float = math.inf  # the user's budget, in bytes
    thresholds = False  # see SharedGrid
    advice = "use fewer labels or a smaller grid"

    def __init__(
        self,
        grid: tuple[int, ...],
        labels: Sequence[NDArray[np.float64]],
        what: str,
        regularizer: Regularizer,
        spacing: object,
        mask: object,
        ranks: Ranks | None,
    ) -> None:
        """`labels` has each channel's values. `what` names the problem in an error."""
        self.own_grid, self._what, self.ranks = grid, what, ranks
        self.term, self.label_values = pair_term(regularizer, self.takes, len(labels[0])), labels
        indices = [np.arange(len(values), dtype=float) for values in labels]
        self.channels = indices if on_indices(regularizer) else labels
        self.values, self.cells = self.channels[0], len(labels[0])
        self._terms = terms = GridTerms.of(
            grid, regularizer, self.term, spacing, mask, ranks, labels, self.halo_rows
        )
        self.grid, self.slab = terms.grid, terms.slab
        self.pixels = math.prod(self.grid)
        self.axes = len(long_axes(self.grid))
        # Along a single axis the two kinds of term are the same.
        self.isotropic = bool(regularizer.isotropic) and self.axes > 1
        arrays = len({id(weight) for weight in terms.weights if weight.ndim})
        self.uniform = mask is None and ranks is None and not arrays
        self._weight_bytes = 8 * arrays * self.pixels

    @abstractmethod
    def scan_costs(self, backend: LabellingBackend, problem: Any) -> CostScan:
        """Fill in the problem's least costs, and refuse bad costs."""

    @abstractmethod
    def method(self, backend: LabellingBackend, problem: Any, cheapest: Answer) -> Method:
        """Choose the method, and give it its first answer."""

    @abstractmethod
    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        """Return the device memory that the costs take. None stands for the GPU to be chosen."""

    @abstractmethod
    def _place_cost(self, backend: LabellingBackend) -> Any: ...

    @abstractmethod
    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        """Return the device's peak at the starting precision, without the costs and weights."""

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return row_order(self.grid, hardware.lanes)

    def _order(self, hardware: Hardware) -> tuple[int, ...]:
        return self._axis_order(hardware) if self.slab is None else self._terms.slab_order()

    def _home(self) -> int | None:
        return None

    def _loading_bytes(self) -> int:
        """Return the host's peak while it prepares the costs."""
        return 0

    def _host_bytes(self, backend: LabellingBackend) -> int:
        """Return what the method keeps on the host, whatever the device."""
        return 0

    def _device_bytes(self, backend: LabellingBackend | None) -> int:
        hardware = ANY_GPU if backend is None else backend.device
        lengths = self._terms.lengths(self._order(hardware))
        given = self._cost_bytes(backend) + self._weight_bytes
        given += hardware.on_gpu * (16 * len(self.values) + GPU_SUM_BYTES)
        return given + self._solver_bytes(hardware, lengths)

    def _parallel_cells(self) -> int:
        return self.pixels * self.cells if self.axes > 1 else 0  # a chain is the CPU's job

    def demand(self, trial: Trial) -> devices.Demand:
        cells = self._parallel_cells()
        cells = cells if self.slab is None else max(self.slab.ranks.gather(cells))
        return devices.Demand(self._what, cells, self._device_bytes(None), trial, self._home())

    @property
    def is_tiny(self) -> bool:
        """Whether it is sure to fit, so that estimates of its memory would only slow it down."""
        unlimited = self.ranks is None and self.memory == math.inf
        return unlimited and self._entries() * MOST_BYTES_PER_ENTRY <= machine.NEGLIGIBLE_BYTES

    def _entries(self) -> int:
        """Return a count of the costs and of a table's entries."""
        return (self.pixels + len(self.values)) * self.cells

    def open_backend(self, device: str, threads: int, trial: Trial) -> LabellingBackend:
        few = self.is_tiny and self._parallel_cells() < devices.FEWEST_GPU_CELLS
        on_cpu = few and device in ("auto", "cpu") and self._home() is None
        gpu = None if on_cpu else devices.select_gpu(device, self.demand(trial))
        opened = devices.as_device(gpu, threads)
        if self.ranks is not None:
            lanes = [f"{opened.lanes} lanes"] * self.tiled
            self.ranks.require_same(device=(opened.name.partition(":")[0], *lanes))
        return LabellingBackend(opened, self.slab, self.memory)

    def memory_need(self, backend: LabellingBackend) -> MemoryNeed:
        on_host = SOLUTION_BYTES_PER_PIXEL * self.pixels
        if backend.device.on_gpu:
            on_host += 0 if self.slab is None else self._cost_bytes(backend)
            on_host = 2 * on_host + self._weight_bytes
        return MemoryNeed(self._device_bytes(backend), on_host + self._host_bytes(backend))

    def _require_memory(self, backend: LabellingBackend) -> None:
        what, advice, need = self._what, self.advice, self.memory_need(backend)
        if on_gpu := backend.device.on_gpu:
            backend.require_memory(need.on_device, what, f"{advice}, or device='cpu'")
        on_host = need.on_host if on_gpu else need.peak
        require_node_memory(self.ranks, max(on_host, self._loading_bytes()), what, advice)
        backend.budget.spend(on_host, what, advice)

    def place(self, backend: LabellingBackend) -> Any:
        """Return the problem, if there is room for it."""
        if backend.device.on_gpu or not self.is_tiny:
            self._require_memory(backend)
        self.mask = grid_inputs.grid_mask(self._terms.mask, self.grid)
        axes = self._terms.axes(self._order(backend.device))
        shared: dict[str, Any] = {
            "mask": self.mask,
            "slab": self.slab,
            "term": self.term,
            "axes": axes,
        }
        shared["thresholds"] = self.thresholds and self.isotropic
        return self._problem(cost=self._place_cost(backend), isotropic=self.isotropic, **shared)

    def _problem(self, **fields: Any) -> Any:
        least = np.empty(self.pixels) if self.keeps_least else None
        return self._new_problem(least=least, values=self.values, **fields)

    def _new_problem(self, **fields: Any) -> LabelProblem:
        return LabelProblem(**fields)


class VolumeInputs(GridInputs):
    """For a cost that is given at every label."""

    def __init__(
        self,
        cost: object,
        regularizer: Regularizer,
        labels: object,
        spacing: object,
        mask: object,
        ranks: Ranks | None = None,
    ) -> None:
        self._volume = volume = grid_inputs.cost_volume(cost)
        self._dtype = common_type(ranks, grid_inputs.kernel_dtype(volume))
        values = grid_inputs.label_values(labels, volume.shape[-1])
        what = f"cost of shape {volume.shape}"
        super().__init__(volume.shape[:-1], [values], what, regularizer, spacing, mask, ranks)

    def _home(self) -> int | None:
        return self._volume.device if isinstance(self._volume, ForeignArray) else None

    def _problem(self, **fields: Any) -> Any:
        whole = seems_whole(self._volume)
        whole = whole if self.ranks is None else all(self.ranks.gather(whole))
        return super()._problem(whole_costs=whole, **fields)

    def _borrows(self, backend: LabellingBackend | None) -> bool:
        volume = self._volume
        if self.slab is not None:
            return False
        if backend is None:
            return isinstance(volume, ForeignArray) and volume.dtype == self._dtype
        return backend.reads_in_place(volume, self._dtype) and volume.nbytes > MOST_COPIED_BYTES

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return 0 if self._borrows(backend) else self._volume.size * self._dtype.itemsize

    def _place_cost(self, backend: LabellingBackend) -> Any:
        if self.slab is not None:
            return self.slab.widened(on_host(self._volume), self._dtype)
        return backend.place_cost(self._volume, self._dtype, self._borrows(backend))

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        return scanned(backend, problem, self.grid, self._borrows(backend))


def scanned(
    backend: LabellingBackend, problem: LabelProblem, grid: tuple[int, ...], borrowed: bool
) -> CostScan:
    """Fill in the least costs, and refuse bad costs. `borrowed` ones are watched for changes."""
    least = np.empty(problem.pixels) if problem.least is None else problem.least
    cheapest, fingerprint = backend.scan_costs(problem, least)
    grid_inputs.refuse_bad_costs(problem.owned(problem.cost), problem.owned(least.reshape(grid)))
    changed = (lambda: backend.fingerprint(problem) != fingerprint) if borrowed else None
    # A fraction in the sample settles the question, unless it may lie outside the mask.
    may_be_whole = problem.whole_costs or problem.mask is not None
    are_whole = partial(backend.costs_are_whole, problem) if may_be_whole else None
    return CostScan(cheapest, least, 0, are_whole, changed)
