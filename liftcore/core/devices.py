"""Turns a `device` argument into a GPU, or into None for the CPU."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.runtime.cuda import discovery
from liftcore.runtime.cuda.gpu import Gpu, open_gpu
from liftcore.runtime.mpi.ranks import Ranks

# The CPU is done with fewer cells than this before CUDA has even started.
FEWEST_GPU_CELLS = 2**20

SELF_CHECK_SIZE = 21


class Trial(Protocol):
    """A made-up problem that exercises one solver's kernels. Equal trials are checked only once."""

    def prepare(self, size: int) -> Callable[[str], Result]:
        """Make a problem about `size` pixels across, and return what solves it on a device."""


class Closable(Protocol):
    def close(self) -> None: ...


class Demand(NamedTuple):
    """What a problem asks of a GPU."""

    what: str
    cells: int  # that can be worked on in parallel
    bytes: int
    trial: Trial
    home: int | None = None  # the device that holds the input


_verdicts: dict[tuple[Gpu, Trial], str | None] = {}


def disagreement(cpu: Result, gpu: Result) -> str | None:
    """Say what is wrong with a GPU's answer to a trial, if anything."""
    if gpu.status != "converged":
        return f"it ended with status {gpu.status!r}"
    lows = [result.lower_bound or 0 for result in (cpu, gpu)]
    highs = [
        result.relaxed_energy
        if result.relaxed_energy is not None and result.relaxed_bound == result.lower_bound
        else result.energy
        for result in (cpu, gpu)
    ]
    # Both enclose one optimum. The slack is for costs that each device rounds in its own way.
    if not all(low <= high + 1e-6 * abs(high) for low in lows for high in highs):
        return "it put the optimum in [{1}, {3}], and the CPU in [{0}, {2}]".format(*lows, *highs)
    near = min(1, float(np.ptp(cpu.solution)) / 2)
    alike = float(np.mean(np.abs(gpu.solution - cpu.solution) <= near))
    return None if alike >= 0.9 else f"only {alike:.0%} of its answer is like the CPU's"


def self_check(gpu: Gpu, trial: Trial) -> None:
    if (gpu, trial) not in _verdicts:
        solve = trial.prepare(SELF_CHECK_SIZE)
        _verdicts[gpu, trial] = disagreement(solve("cpu"), solve(gpu.name))
    if verdict := _verdicts[gpu, trial]:
        raise RuntimeError(f"{gpu.name} failed its self-check: {verdict}")


class _Assigned(str):
    """A rank's device, which may be "auto:N"."""


def check_device(device: object) -> str:
    if isinstance(device, _Assigned):
        return device
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,9})?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    return device


def select_gpu(device: str, demand: Demand) -> Gpu | None:
    """A named GPU is opened or raises. "auto" warns when it passes over one that is present."""
    kind, _, number = check_device(device).partition(":")
    if kind == "cpu":
        return None
    index = int(number or demand.home or 0)
    if kind != "auto":
        return open_gpu(index)
    small = demand.cells < FEWEST_GPU_CELLS and demand.home is None
    if small or not discovery.survey().gpu_present:
        return None
    try:
        gpu = open_gpu(index)
        gpu.require_memory(demand.bytes, demand.what, "it does not fit")
        self_check(gpu, demand.trial)
    except (RuntimeError, MemoryError) as error:
        warn_caller(f"using the CPU, because {error}; device='cpu' silences this", RuntimeWarning)
        return None
    return gpu


def share(ranks: Ranks | None, device: str, threads: int | None) -> tuple[str, int]:
    """Return the device and the threads. Ranks on one machine share its cores and its GPUs."""
    device, count = check_device(device), machine.select_threads(threads)
    if ranks is None:
        return device, count
    number, neighbours = ranks.on_node.index(ranks.rank), len(ranks.on_node)
    if threads is None:  # a launcher may have bound each rank to its own cores already
        count = min(count, max((os.cpu_count() or 1) // neighbours, 1))
    if device in ("auto", "cuda") and number and discovery.survey().devices > 1:
        device = _Assigned(f"{device}:{number % discovery.survey().devices}")
    return device, count


def fitting_gpu(device: str, demand: Demand, advice: str) -> Gpu | None:
    """Choose the device, and raise if it is a GPU that is too small."""
    gpu = select_gpu(device, demand)
    if gpu is not None:
        gpu.require_memory(demand.bytes, demand.what, f"{advice}, or device='cpu'")
    return gpu


def placed(
    device: str, demand: Demand, on_host: int, advice: str, ranks: Ranks | None = None
) -> Gpu | None:
    """Likewise, and check the host too. `on_host` is in further bytes."""
    require_node_memory(ranks, on_host + demand.bytes, demand.what, advice)
    return fitting_gpu(device, demand, advice)


def require_node_memory(ranks: Ranks | None, needed: int, what: str, advice: str) -> None:
    """Ranks on one machine ask at the same time, and would each find the same bytes free."""
    if ranks is not None:
        needed, what = ranks.node_total(needed), f"{what}, with the other ranks here,"
    machine.require_memory(needed, what, advice)


@contextmanager
def freed_on_error(arena: Closable) -> Iterator[None]:
    """A traceback would keep the device's memory."""
    try:
        yield
    except BaseException:
        arena.close()
        raise
