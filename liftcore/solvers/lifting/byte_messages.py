"""TRW-S in bytes on the CPU, with the lanes across the labels: see byte_messages.hpp."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Device, Hardware
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.cpu_messages import CpuMessages
from liftcore.solvers.lifting.messages import MessageScale

ByteStruct = struct_type("lifting/byte_messages.hpp", "ByteMessages")

# With a larger factor on the costs, a sum at a pixel would overflow 16 bits.
MOST_COST_SCALE = 32

# Buffers that started alike within a page would compete for the same lines of the cache.
STAGGER = 1088

# The momenta of the iterations on each coarser grid, in 32nds.
COARSE_MOMENTA = [0, 0, 28]


def _stride(hardware: Hardware, labels: int) -> int:
    return labels + -labels % min(4 * hardware.lanes, 32)


def byte_buffers(hardware: Hardware, lengths: Sequence[int], labels: int) -> BufferList:
    pixels = math.prod(lengths)
    cells = (pixels, _stride(hardware, labels)), "u1"
    return BufferList(splits=cells, previous=cells, edges=((pixels + lengths[0], 4), "u1"))


class ByteGrid:
    """The problem or one of its coarser forms, and its splits."""

    def __init__(
        self, cpu: Device, lengths: Sequence[int], cost: NDArray[np.uint8], **fields: Any
    ) -> None:
        self._cpu, self.kernels = cpu, cpu.kernels("lifting/byte_sweep")
        self.lengths, self.fields, self.cost = lengths, fields, cost
        self._list = byte_buffers(cpu, lengths, cost.shape[-1])
        self.buffers: dict[str, NDArray[np.uint8]] = self._list.only("edges").allocate(cpu)
        self.iterations, self._has_previous = 0, False

    def struct(self, **fields: Any) -> Struct:
        (width, height), labels = self.lengths, self.cost.shape[-1]
        return ByteStruct(
            width=width,
            height=height,
            labels=labels,
            stride=_stride(self._cpu, labels),
            cost=self.cost,
            **(self.fields | self.buffers | fields),
        )

    def buffer(self, name: str) -> NDArray[np.uint8]:
        """Return it, with any contents at first. A short solve never asks for some."""
        if name not in self.buffers:
            shape, dtype = self._list[name]
            offset = STAGGER * len(self.buffers)
            self.buffers[name] = Cpu.empty(offset + math.prod(shape), dtype)[offset:].reshape(shape)
            self.kernels.launch("claim_bytes", self.buffers[name], math.prod(shape))
        return self.buffers[name]

    def _coarse_start(self) -> dict[str, Any]:
        """Return the fields that tell the first sweep where to find its splits."""
        scale, labels = self.fields["cost_scale"], self.cost.shape[-1]
        scale *= 1 + (2 * scale <= MOST_COST_SCALE)
        if not coarse_start.is_large(self.lengths):
            return {"start": np.zeros(_stride(self._cpu, labels), np.uint8), "start_shift": 62}
        width, height = lengths = [(length + 1) // 2 for length in self.lengths]
        cost = Cpu.empty((width * height, labels), np.uint8)
        coarse = ByteGrid(self._cpu, lengths, cost, cost_scale=scale, reach=self.fields["reach"])
        self.kernels.launch("pool_bytes", self.struct(), coarse.struct(), cost)
        for momentum in COARSE_MOMENTA:
            coarse.iterate(momentum, None)
        return {"start": coarse.buffer("splits"), "start_width": width, "start_shift": 1}

    def iterate(self, momentum: int, labelling: Labelling | None) -> int:
        """Return the bound in units, with the least costs in it."""
        if self.iterations:
            fields = {"start": self.buffer("splits"), "start_width": self.lengths[0]}
            fields["previous"] = self.buffer("previous")
        else:
            fields = self._coarse_start()
        fields["splits"] = self.buffer("splits")
        # A rounding overwrites the previous splits, so the iteration after it has no momentum.
        fields["arrived"] = None if labelling is None else self.buffer("previous")
        momentum *= self._has_previous
        self._has_previous = self.iterations > 0 and labelling is None
        struct, bound = self.struct(**fields), np.zeros((), np.int64)
        self.kernels.launch("sweep_bytes_forward", struct, momentum)
        self.kernels.launch("sweep_bytes_backward", struct, labelling, bound)
        for axis in () if labelling is None else (1, 0):
            self.kernels.launch("improve_lines", struct, labelling, axis)
        self.iterations += 1
        return int(bound)


class ByteMessages:
    """A cost of 1 in bytes is `cost_scale` units. The problem's own bytes are read in place."""

    def __init__(
        self,
        cpu: Device,
        problem: LabelProblem,
        struct: Struct,
        scale: MessageScale,
        cost_scale: int,
        reach: int,
    ) -> None:
        assert problem.least is not None
        self.in_place = in_place = (
            problem.cost.dtype == np.uint8 and 1 - 1e-9 < cost_scale * scale.unit <= 1
        )
        cost = problem.cost if in_place else Cpu.empty(problem.cost.size, np.uint8)
        self.scale, self._labels = scale, len(problem.values)
        self._floor = in_place * cost_scale * int(problem.least.sum())
        fields = {"cost_scale": cost_scale, "reach": reach, "mask": problem.mask}
        self._grid = grid = ByteGrid(cpu, problem.lengths, cost.reshape(-1, self._labels), **fields)
        grid.kernels.launch(
            "load_bytes", struct, scale.struct(), grid.struct(), None if in_place else cost
        )

    def run(self, momentum: Sequence[int], labelling: Labelling, tilt: float = 0) -> list[float]:
        """As Messages.run. A byte is too coarse for a tilt, so its sign alone breaks the ties."""
        self._grid.fields["ties_upwards"] = int(tilt < 0)
        return [
            self._grid.iterate(each, labelling if number == len(momentum) else None) - self._floor
            for number, each in enumerate(momentum, 1)
        ]

    def _latest(self, name: str, pixels: slice = slice(None)) -> NDArray[np.float64]:
        return self._grid.buffer(name)[pixels, : self._labels].astype(np.float64)

    def from_next(self, pixels: range, axis: int) -> NDArray[np.float64]:
        """As Messages.from_next."""
        some = slice(pixels.start, pixels.stop)
        return -self._latest("previous", some) - (0 if axis else 2 * self._latest("splits", some))

    def received(self) -> NDArray[np.float64]:
        """As Messages.received. A forward sweep on a copy gives those from the other side."""
        grid, total = self._grid, self._latest("previous")
        splits = grid.buffer("splits")
        spare: dict[str, Any] = {
            "splits": np.empty_like(splits),
            "arrived": np.empty_like(splits),
            "previous": None,
        }
        struct = grid.struct(**spare, start=splits, start_width=grid.lengths[0])
        grid.kernels.launch("sweep_bytes_forward", struct, 0)
        total += splits[:, : self._labels]
        total += spare["arrived"][:, : self._labels]
        return np.multiply(total, -2, out=total)

    def inherit(self, earlier: ByteMessages) -> None:
        """Take over the splits of the same problem with other costs."""
        self._grid.buffers = earlier._grid.buffers | {"edges": self._grid.buffers["edges"]}
        self._grid.iterations = earlier._grid.iterations

    def hand_over(self, wide: CpuMessages) -> None:
        factor = self.scale.unit / wide.scale.unit
        if (arrived := self._grid.buffers.get("previous")) is not None:
            self._grid.kernels.launch(
                "widen_bytes",
                self._grid.struct(arrived=arrived),
                wide.problem,
                wide.struct(),
                factor,
            )
