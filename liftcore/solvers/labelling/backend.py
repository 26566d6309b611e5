"""Holds a labelling problem on a device, or on one device of each rank."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.core.memory import Budget
from liftcore.runtime.arguments import Struct
from liftcore.runtime.buffers import Buffer, on_host
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.foreign import ForeignArray
from liftcore.runtime.device import Device, Hardware
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.cpu_pricing import CpuPricing
from liftcore.solvers.labelling.cuda_pricing import CudaPricing, region_buffers
from liftcore.solvers.labelling.incumbent import Incumbent, Pricing
from liftcore.solvers.labelling.problem import Answer, Labelling, LabelProblem
from liftcore.solvers.labelling.slab_incumbent import SlabIncumbent

Volume = NDArray[Any] | ForeignArray
T = TypeVar("T")


def incumbent_bytes(hardware: Hardware, pixels: int, keeps_least: bool) -> int:
    """Return those of the least costs if they are kept, two labellings, and what fusion takes."""
    fusion = (
        region_buffers(pixels).nbytes + pixels if hardware.on_gpu else 16 * keeps_least * pixels
    )
    return (8 * keeps_least + 8) * pixels + fusion


class LabellingBackend:
    """Methods iterate on `device`. The costs and the answers are at `home`, which is that device
    too, or the CPU for a slab or a graph."""

    def __init__(self, device: Device, slab: Slab | None, memory: float = math.inf) -> None:
        self.device, self.slab, self.budget = device, slab, Budget(memory)
        self.name = device.name
        self.home = device if slab is None else Cpu(device.threads)
        # By id; holding the host array keeps that unique. Variants of a problem share most arrays.
        self._uploads: dict[int, tuple[NDArray[Any], Buffer]] = {}

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        """For what a solve takes after its start."""

        def require() -> None:
            self.device.require_memory(needed, what, advice)
            self.budget.spend(needed, what, advice)

        require() if self.slab is None else self.slab.ranks.agree_on_memory(require)

    def reads_in_place(self, volume: Volume, dtype: np.dtype[Any]) -> bool:
        """Tell whether the kernels can read a cost volume as it is."""
        if volume.dtype != dtype:
            return False
        if isinstance(volume, np.ndarray):
            return not self.home.on_gpu and volume.flags.c_contiguous and volume.flags.aligned
        return (
            isinstance(self.home, Cuda) and volume.packed and volume.device == self.home.gpu.index
        )

    def place_cost(self, volume: Volume, dtype: np.dtype[Any], borrow: bool) -> Buffer:
        """Return the `cost` for a LabelProblem: `volume` itself, or a copy."""
        if not isinstance(self.home, Cuda):
            return on_host(volume) if borrow else np.array(on_host(volume), dtype, order="C")
        if isinstance(volume, ForeignArray) and volume.readable_on(self.home.gpu.index):
            return volume.in_place() if borrow else volume.converted(self.home, dtype)
        return self.home.upload(on_host(volume), dtype)

    def uploaded(self, host: NDArray[Any]) -> Buffer:
        """Return a constant array on the device, where it is copied only once."""
        if not self.device.on_gpu:
            return self.device.upload(host)
        if id(host) not in self._uploads:
            self._uploads[id(host)] = host, self.device.upload(host)
        return self._uploads[id(host)][1]

    def forget(self, host: NDArray[Any]) -> None:
        """Free the copy of an array that no problem has any longer."""
        self._uploads.pop(id(host), None)

    def struct(self, problem: LabelProblem, first_row: int = 0) -> Struct:
        """Describe it to the device's kernels. With a slab, it may start at a later row."""
        if not self.device.on_gpu:
            return problem.host_struct
        if self.slab is not None:
            cost = problem.cost
            whole = self.uploaded(cost if cost.base is None else cost.base).reshape(-1)
            problem = dataclasses.replace(problem, cost=whole[first_row * cost[0].size :])
        return problem.struct(self.uploaded)

    def _over_costs(self, kernel: str, problem: LabelProblem, *outputs: Buffer | None) -> int:
        """Run a pass over the cost volume, which ends in one number."""
        home = self.home
        number = home.zeros((), np.int64) if home.on_gpu else np.zeros((), np.int64)
        struct = problem.struct(self.uploaded) if home.on_gpu else problem.host_struct
        kernels = home.kernels("labelling/labelling", AXES=len(problem.axes))
        kernels.launch(kernel, struct, *outputs, number, threads=problem.pixels)
        return int(on_host(number))

    def costs_are_whole(self, problem: LabelProblem) -> bool:
        return problem.cost.dtype.kind == "u" or not self._over_costs("find_fractions", problem)

    def scan_costs(
        self, problem: LabelProblem, least: NDArray[np.float64]
    ) -> tuple[Labelling, int]:
        """Fill `least`. Return the cheapest labelling, and the costs' fingerprint."""
        cheapest = self.new_labelling(problem)
        if not self.home.on_gpu:
            return cheapest, self._over_costs("scan_cost", problem, least, cheapest)
        found = self.home.zeros(problem.pixels, np.float64)
        if problem.least is least:
            self._uploads[id(least)] = least, found
        fingerprint = self._over_costs("scan_cost", problem, found, cheapest)
        least[:] = on_host(found)
        return cheapest, fingerprint

    def fingerprint(self, problem: LabelProblem) -> int:
        if isinstance(self.home, Cuda):  # the costs' owner may be writing on a stream of its own
            self.home.gpu.synchronize()
        return self._over_costs("scan_cost", problem, None, None)

    def pricing(self, problem: LabelProblem) -> Pricing:
        if self.home.on_gpu:
            return CudaPricing(self.home, self.struct(problem), problem.isotropic)
        return CpuPricing(self.home, problem)

    def incumbent(self, pricing: Pricing, cheapest: Labelling) -> Incumbent:
        start = pricing.priced_cheapest(cheapest)
        return SlabIncumbent(pricing, start, self.slab) if self.slab else Incumbent(pricing, start)

    def new_labelling(self, problem: LabelProblem) -> Labelling:
        if self.home.on_gpu:
            return self.home.zeros(problem.pixels, np.int32)
        return np.zeros(problem.pixels, np.int32)  # whose pages cost nothing until they are written

    def upload(self, array: NDArray[Any]) -> Answer:
        """Return the array at home, which may be the array itself."""
        return self.home.upload(array)

    def at_home(self, written: Buffer) -> Answer:
        """Let an incumbent read what a kernel of the device has written."""
        return written if self.home is self.device else on_host(written)

    def on_device(self, answer: Answer) -> Buffer:
        """Let a kernel of the device read an answer."""
        placed: Buffer = answer if self.home is self.device else self.device.upload(answer)
        return placed

    def written(self, answer: Answer, write: Callable[[Any], T]) -> T:
        """Let a kernel of the device change an answer."""
        placed = self.on_device(answer)
        outcome = write(placed)
        if placed is not answer:
            answer[:] = on_host(placed)
        return outcome
