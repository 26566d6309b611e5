"""The matching cost of one view of a pair, on either device: see csrc/stereo/cost_math.hpp."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.tasks.images import enlarged, window_means
from liftcore.tasks.stereo.pictures import FEATURE_WORDS, Picture, shifted

Map = NDArray[np.float32]

Search = struct_type("stereo/cost_math.hpp", "Search")

LEFT, RIGHT = -1, 1

# The pixels that one block takes on a GPU: rows and columns for features, and a row's for costs.
FEATURE_TILE, COST_SPAN = (8, 32), 64

# Where a window's matches cost more than this, a coarse answer of the other view overrules them.
DOUBTFUL_COST = 0.7

# Where the labels form a ring, this keeps a sky from drifting below the range and in at its top.
END_COST = 0.3

# A register may read this far beyond the hint's table.
SPARE_MISSES = 32


@functools.lru_cache
def prices(units: float) -> NDArray[np.uint8]:
    """Return the rows of Price in cost_math.hpp. A part is a share, and the difference for it."""
    parts = [(0.72, 13.0), (0.33, 15.0), (0.41, 15.0), (0.26, 15.0)]
    parts += [(0.48, 0.54 * points) for points in range(12, 25)]
    rows = [share * np.minimum(np.arange(16) / full, 1) for share, full in parts]
    return np.rint(units * np.array(rows)).astype(np.uint8)


class Guide(NamedTuple):
    """What a coarser answer adds to a view. The maps have a value for each pixel."""

    hint: NDArray[np.int32] | None = None  # the place of a likely disparity in the range, or -1
    hint_cost: float = 0.0  # the most that a disparity pays for its distance from the hint
    hint_reach: float = 1.0  # the distance at which it does
    shift: NDArray[np.int32] | None = None  # the place of label 0 in the range
    end_labels: int = 0  # how many at the range's far end pay END_COST


class View(NamedTuple):
    own: Picture
    other: Picture
    side: int  # LEFT or RIGHT, which is the direction in which its matches lie
    search: range
    units: float  # of a cost of 1
    guide: Guide = Guide()
    keeps_features: bool = False  # of its pictures, for the next kernel
    block: int = 1  # the side of the pixels that share a label: 1 or 2

    @property
    def shape(self) -> tuple[int, ...]:
        return *(-(-length // self.block) for length in self.own.grid), len(self.search)

    @property
    def mask(self) -> NDArray[np.bool_] | None:
        known = self.own.known
        return None if known is None else known[:: self.block, :: self.block]

    def _search(self, device: Device) -> Struct:
        shift, hint = (
            a if a is None else device.upload(a) for a in (self.guide.shift, self.guide.hint)
        )
        count, table = len(self.search), prices(self.units)
        shares = np.minimum(
            np.abs(np.arange(-count, count + SPARE_MISSES)) / self.guide.hint_reach, 1
        )
        misses = np.rint(self.units * self.guide.hint_cost * shares).astype(np.uint8)
        ends, many = np.zeros(2 * count + SPARE_MISSES, np.uint8), self.guide.end_labels
        ends[count - many : count + many] = round(self.units * END_COST)
        return Search(
            direction=self.side,
            lowest=self.search.start,
            count=count,
            block=self.block,
            prices=device.upload(table),
            unseen_cost=int(table[:5, -1].sum()),
            shift=shift,
            hint=hint,
            misses=device.upload(misses),
            far_ends=device.upload(ends),
        )

    def _launch(self, cpu: Cpu, kernel: str, *arguments: Any, rows: range | None = None) -> None:
        rows, keep = rows or range(self.own.grid[0]), self.keeps_features
        features = (
            each.features(cpu, rows.start, rows.stop, keep) for each in (self.own, self.other)
        )
        cpu.kernels("stereo/cost").launch(
            kernel, *features, self.own.grid[1], self._search(cpu), *arguments
        )

    def write_rows(self, cpu: Cpu, start: int, cost: NDArray[np.uint8]) -> None:
        rows = range(self.own.grid[0])[self.block * start : self.block * (start + len(cost))]
        self._launch(cpu, "fill_stereo_cost", start, len(rows), cost, rows=rows)

    def rows(self, cpu: Cpu, start: int, stop: int) -> NDArray[np.uint8]:
        cost = cpu.zeros((stop - start, *self.shape[1:]), np.uint8)
        self.write_rows(cpu, start, cost)
        return cost

    def volume_on(self, device: Cuda) -> DeviceArray:
        height, width = self.own.grid
        kernels, features = device.kernels("stereo/cost"), []
        blocks = math.ceil(height / FEATURE_TILE[0]) * math.ceil(width / FEATURE_TILE[1])
        for picture in self.own, self.other:
            features.append(device.empty((height, width, FEATURE_WORDS), np.uint32))
            threads = blocks * kernels.block_size("find_features")
            kernels.launch("find_features", picture.struct(device), features[-1], threads=threads)
        cost = device.empty(self.shape, np.uint8)
        threads = (
            self.shape[0] * math.ceil(width / COST_SPAN) * kernels.block_size("fill_stereo_cost")
        )
        arguments = features[0], features[1], height, width, self._search(device), cost
        kernels.launch("fill_stereo_cost", *arguments, threads=threads)
        return cost

    def disparities(self, labels: NDArray[np.float64], first_row: int = 0) -> NDArray[np.float64]:
        """Translate a solver's answer for some rows, in place."""
        cpu = Cpu(1)
        arguments = self._search(cpu), first_row * self.shape[1], labels.size, labels
        cpu.kernels("stereo/guide").launch("labels_to_disparities", *arguments)
        return labels

    def mirrored(self, found: NDArray[Any], coarse: Map, factor: float, threads: int) -> Map:
        """Return the other view's disparities, from this one's and from its own `coarse` ones."""
        cpu, own = Cpu(threads), found.astype(np.float32)
        paid, other = np.empty_like(own), enlarged(factor * coarse, factor, own.shape)
        self._launch(cpu, "price_matches", len(own), own, paid)
        limits = factor, DOUBTFUL_COST * self.units
        arguments = own, window_means(paid, 5, threads), *own.shape, self.side, *limits, other
        cpu.kernels("stereo/views").launch("mirror_view", *arguments)
        return other

    def at_phase(self, fraction: float, threads: int) -> View:
        """Return the view whose whole disparities stand for those that are larger by a fraction."""
        if fraction == 0:
            return self
        way = np.s_[..., :: -self.side]
        colours = shifted(self.other.planes[:3][way], fraction)[way]
        return self._replace(other=Picture.of(colours, self.other.known, threads))

    def add_phase(self, cpu: Cpu, disparity: Map, phase: int, phases: int, cost: Map) -> None:
        self._launch(
            cpu, "add_phase_costs", len(cost), disparity, phase, phases, cost.shape[2], cost
        )

    def add_fractions(self, whole: Map, threads: int) -> None:
        self._launch(Cpu(threads), "add_fractions", len(whole), whole)


class ViewStrips(CostStrips):
    """Writes straight into the solver's buffer. `check` is called first, and may raise."""

    _steady = True

    def __init__(
        self,
        view: View,
        cpu: Cpu,
        check: Callable[[], None] = lambda: None,
        rows: range | None = None,
    ) -> None:
        rows = rows or range(view.shape[0])
        shape, first = (len(rows), *view.shape[1:]), rows.start
        super().__init__(shape, lambda start, stop: view.rows(cpu, first + start, first + stop))
        self._view, self._cpu, self._check, self._first = view, cpu, check, first

    def _read(self, start: int, out: NDArray[Any]) -> None:
        self._check()
        if out.dtype != np.uint8:  # as in strips that are not solved in bytes
            return super()._read(start, out)
        self._view.write_rows(self._cpu, self._first + start, out)
