"""Turns the `device` and `threads` arguments into a device that has room for the problem."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

from liftcore.core import checks, self_test
from liftcore.core.loop import warn_caller
from liftcore.core.memory import require_node_memory
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda import cufft, discovery, kernels
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import Gpu, is_any_open, open_gpu
from liftcore.runtime.device import Device
from liftcore.runtime.library_threads import library_threads
from liftcore.runtime.mpi.ranks import Ranks

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

# Fewer cells than this do not fill a GPU.
FEWEST_GPU_CELLS = 2**20

# What a GPU costs before it has done anything: to start CUDA, and to compile one solver's kernels.
STARTING_SECONDS, COMPILING_SECONDS = 1.0, 25.0


class Demand(NamedTuple):
    """What a problem asks of a GPU."""

    what: str
    cells: int  # that can be worked on in parallel
    bytes: int
    trial: Trial
    home: int | None = None  # the device that holds the input
    core_seconds: float = 5e-8  # that one core takes for a cell, over a usual solve
    transforms: bool = False  # whether it may need cuFFT


class _Assigned(str):
    """A rank's device, which may be "auto:N"."""


def check_device(device: object) -> str:
    if isinstance(device, _Assigned) or (type(device) is str and device in ("auto", "cpu")):
        return device
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,9})?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    return device


def _repays_a_gpu(demand: Demand) -> bool:
    """Whether the CPU is expected to take longer than a GPU would to get ready."""
    if demand.cells < FEWEST_GPU_CELLS or not discovery.may_have_gpu():
        return False
    delay = STARTING_SECONDS * (not is_any_open())
    delay += COMPILING_SECONDS * (not kernels.were_compiled(demand.trial.name))
    return demand.cells * demand.core_seconds / machine.usable_cores() >= delay


def select_gpu(device: str, demand: Demand) -> Gpu | None:
    """A named GPU is opened or raises. "auto" warns when it passes over one that is present."""
    kind, _, number = check_device(device).partition(":")
    if kind == "cpu":
        return None
    index = int(number or demand.home or 0)
    if kind != "auto":
        return open_gpu(index)
    if not (demand.home is not None or _repays_a_gpu(demand)) or not discovery.survey().gpu_present:
        return None
    try:
        gpu = open_gpu(index)
        gpu.require_memory(demand.bytes, demand.what, "it does not fit")
        if demand.transforms:
            cufft.library()
        self_test.self_check(gpu, demand.trial)
    except (RuntimeError, MemoryError) as error:
        warn_caller(f"using the CPU, because {error}; device='cpu' silences this", RuntimeWarning)
        return None
    return gpu


def select_threads(threads: object) -> int:
    """Return the thread count for a `threads` argument. More than the cores would only wait."""
    cores = machine.usable_cores()
    return cores if threads is None else min(checks.integer("threads", threads, least=1), cores)


def within_threads(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Let a function's argument `threads` limit the BLAS and the transforms while it runs."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        given: dict[str, Any] = dict(zip(names, arguments, strict=False)) | options
        with library_threads(select_threads(given.get("threads"))):
            return function(*arguments, **options)

    return limited


def share(ranks: Ranks | None, device: str, threads: int | None) -> tuple[str, int]:
    """Return the device and the threads. Ranks on one machine share its cores and its GPUs."""
    device, count = check_device(device), select_threads(threads)
    if ranks is None:
        return device, count
    number, sharing = ranks.on_node.index(ranks.rank), ranks.sharing_cores
    if threads is None:
        count = max(count // sharing, 1)
    if device in ("auto", "cuda") and number and discovery.survey().devices > 1:
        device = _Assigned(f"{device}:{number % discovery.survey().devices}")
    return device, count


def fitting_gpu(device: str, demand: Demand, advice: str) -> Gpu | None:
    """Choose the device, and raise if it is a GPU that is too small."""
    gpu = select_gpu(device, demand)
    if gpu is not None:
        gpu.require_memory(demand.bytes, demand.what, f"{advice}, or device='cpu'")
    return gpu


def as_device(gpu: Gpu | None, threads: int) -> Device:
    return Cpu(threads) if gpu is None else Cuda(gpu, threads)


def open_device(
    device: str, threads: int, demand: Demand, on_host: int, advice: str, ranks: Ranks | None = None
) -> Device:
    """Check the host's memory, and choose the device. `on_host` is in bytes beyond the demand."""
    require_node_memory(ranks, on_host + demand.bytes, demand.what, advice)
    return as_device(fitting_gpu(device, demand, advice), threads)


@contextmanager
def freed_on_error(device: Device) -> Iterator[None]:
    """A traceback would keep the device's memory."""
    try:
        yield
    except BaseException:
        device.close()
        raise
