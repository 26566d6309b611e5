"""A CUDA device, used through its primary context: the one that PyTorch and CuPy use too."""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from liftcore.runtime.cuda import discovery, nvcc

T = TypeVar("T")

_opened: dict[int, Gpu] = {}
_opening = threading.Lock()


class Gpu:
    """Get one from `open_gpu`. PyCUDA's errors leave it as RuntimeError or MemoryError."""

    def __init__(self, index: int, driver: Any) -> None:
        self.index, self.name, self.driver = index, f"cuda:{index}", driver
        self._process: int | None = os.getpid()
        driver.init()
        device = driver.Device(index)
        self.model: str = device.name()
        major, minor = device.compute_capability()
        self.capability: int = 10 * major + minor
        self._context = device.retain_primary_context()
        atexit.register(self._release)

    def _release(self) -> None:
        # PyCUDA's destructor would detach the context as if it were not a shared one.
        if self.alive:
            self._process = None
            self._context.detach()

    @property
    def architecture(self) -> str:
        return f"sm_{self.capability}"

    def target(self) -> nvcc.Target:
        """Raise RuntimeError if the compiler does not suit the device or the driver."""
        return nvcc.target_for(nvcc.working(), self.capability, self.driver.get_driver_version())

    @property
    def alive(self) -> bool:
        """False in a forked child, and at exit, when the driver frees all that is left."""
        return os.getpid() == self._process

    def call(self, function: Callable[..., T], *arguments: object, **options: object) -> T:
        """Call a PyCUDA function in this device's context, from any thread."""
        if not self.alive:
            raise RuntimeError(f"{self.name} cannot be used after a fork, or while Python exits")
        try:
            # No `with`: Ctrl-C could land in its methods, and a context left pushed aborts at exit.
            try:
                self._context.push()
                return function(*arguments, **options)
            finally:
                self._context.pop()
        except self.driver.MemoryError as error:
            raise MemoryError(f"{self.name} ran out of memory: {error}") from None
        except self.driver.Error as error:
            # A kernel's fault shows at a later call, and at every call after it.
            lost = isinstance(error, self.driver.LaunchError) or "illegal" in str(error)
            advice = "; it stays unusable until Python is restarted" * lost
            raise RuntimeError(f"{self.name}: {error}{advice}") from None

    def synchronize(self) -> None:
        """Wait for all work on the device, on the streams of other libraries too."""
        self.call(self.driver.Context.synchronize)

    def free_bytes(self) -> int:
        return int(self.call(self.driver.mem_get_info)[0])

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        if needed > (available := self.free_bytes()):
            raise MemoryError(
                f"{what} needs {needed:,} bytes ({needed / 1e9:.3g} GB) of memory on {self.name}, "
                f"but {available / 1e9:.3g} GB are free: {advice}"
            )


def is_any_open() -> bool:
    return bool(_opened)


def open_gpu(index: int) -> Gpu:
    """Raise RuntimeError, naming all that is missing, if the device cannot be used."""
    survey = discovery.survey()
    if survey.missing:
        raise RuntimeError(f"cuda:{index} cannot be used: {'; '.join(survey.missing)}")
    if index >= survey.devices:
        raise RuntimeError(f"cuda:{index} does not exist: the last device is {survey.devices - 1}")
    try:
        from pycuda import driver
    except ImportError as error:
        raise RuntimeError(f"cuda:{index} cannot be used: PyCUDA does not load ({error})") from None
    with _opening:
        try:
            if index not in _opened:
                _opened[index] = Gpu(index, driver)
            _opened[index].target()
        except (driver.Error, RuntimeError) as error:
            raise RuntimeError(f"cuda:{index} cannot be used: {error}") from None
        return _opened[index]
