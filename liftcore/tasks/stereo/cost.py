"""The matching cost of one view of a pair, on either device: see csrc/stereo/cost_math.hpp."""

from __future__ import annotations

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
from liftcore.tasks.stereo.pictures import Picture

Map = NDArray[np.float32]

Search = struct_type("stereo/cost_math.hpp", "Search")

LEFT, RIGHT = -1, 1

# Without a hint.
LARGEST_COST = 2.21

# The pixels that one block takes on a GPU: rows and columns for features, and a row's for costs.
FEATURE_TILE, COST_SPAN = (8, 32), 64
FEATURE_WORDS = 8


class Guide(NamedTuple):
    """What a coarser answer adds to a view. The maps have a value for each pixel."""

    hint: Map | None = None  # a likely disparity, or NaN
    hint_cost: float = 0.0  # the most that a disparity pays for its distance from the hint
    hint_reach: float = 1.0  # the distance at which it does
    shift: NDArray[np.int32] | None = None  # the place of label 0 in the range
    spare_labels: int = 0  # forbidden ones, between the highest disparity and the lowest


class View(NamedTuple):
    own: Picture
    other: Picture
    side: int  # LEFT or RIGHT, which is the direction in which its matches lie
    search: range
    guide: Guide = Guide()

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.own.grid, len(self.search) + self.guide.spare_labels

    def _search(self, device: Device) -> Struct:
        shift, hint = (
            a if a is None else device.upload(a) for a in (self.guide.shift, self.guide.hint)
        )
        return Search(
            direction=self.side,
            lowest=self.search.start,
            count=len(self.search),
            labels=self.shape[2],
            shift=shift,
            hint=hint,
            hint_cost=self.guide.hint_cost,
            hint_slope=self.guide.hint_cost / self.guide.hint_reach,
        )

    def _launch(self, cpu: Cpu, kernel: str, *arguments: Any) -> None:
        structs = self.own.struct(cpu), self.other.struct(cpu), self._search(cpu)
        cpu.kernels("stereo/cost").launch(kernel, *structs, *arguments)

    def rows(self, cpu: Cpu, start: int, stop: int) -> Map:
        cost = cpu.zeros((stop - start, *self.shape[1:]), np.float32)
        self._launch(cpu, "fill_stereo_cost", start, len(cost), cost)
        return cost

    def volume_on(self, device: Cuda) -> DeviceArray:
        height, width = self.own.grid
        kernels, features = device.kernels("stereo/cost"), []
        blocks = math.ceil(height / FEATURE_TILE[0]) * math.ceil(width / FEATURE_TILE[1])
        for picture in self.own, self.other:
            features.append(device.empty((height, width, FEATURE_WORDS), np.float32))
            threads = blocks * kernels.block_size("find_features")
            kernels.launch("find_features", picture.struct(device), features[-1], threads=threads)
        cost = device.empty(self.shape, np.float32)
        threads = height * math.ceil(width / COST_SPAN) * kernels.block_size("fill_stereo_cost")
        arguments = features[0], features[1], width, self._search(device), cost
        kernels.launch("fill_stereo_cost", *arguments, threads=threads)
        return cost

    def disparities(self, labels: NDArray[np.float64], first_row: int = 0) -> NDArray[np.float64]:
        """Translate a solver's answer for some rows, in place."""
        if self.guide.shift is not None:
            labels += self.guide.shift[first_row : first_row + len(labels)]
            labels -= self.shape[2] * (labels >= self.shape[2])
        labels += self.search.start
        return labels

    def add_fractions(self, whole: Map, threads: int) -> None:
        self._launch(Cpu(threads), "add_fractions", whole)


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
        self._view._launch(self._cpu, "fill_stereo_cost", self._first + start, len(out), out)
