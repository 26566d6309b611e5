"""What a solver needs of the place where it runs. The CPU and a GPU each offer it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol, cast

from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.arguments import Argument
from liftcore.runtime.buffers import Buffer

Shape = int | tuple[int, ...]


class Kernels(Protocol):
    def launch(
        self, name: str, *arguments: Argument, threads: int = 1, shared_bytes: int = 0
    ) -> None:
        """Run a kernel. The two options are for a GPU: a CPU kernel shares out its work itself."""


class Hardware:
    """All that the sizes of buffers depend on, which is known before a device is opened."""

    def __init__(self, on_gpu: bool, lanes: int, threads: int) -> None:
        self.on_gpu = on_gpu
        self.lanes = lanes  # 32-bit numbers in a SIMD register or a warp
        self.threads = threads  # of the CPU, also for what it prepares for a GPU


class Device(Hardware, ABC):
    """Each solver has its own, which owns that solver's buffers."""

    name: str

    @abstractmethod
    def zeros(self, shape: Shape, dtype: DTypeLike) -> Buffer: ...

    @abstractmethod
    def upload(self, host: NDArray[Any], dtype: DTypeLike | None = None) -> Buffer:
        """Return a buffer with these contents. On the CPU that may be `host` itself."""

    def copy_of(self, source: Any) -> Buffer:
        return cast(Buffer, source.copy())

    def view(self, buffer: Buffer) -> NDArray[Any]:
        """Return a buffer as an array for NumPy's functions, which then run on this device."""
        return cast(NDArray[Any], buffer)

    def placed(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return an array on this device, which may be `values` itself."""
        return values

    def resident(self, constant: NDArray[Any]) -> NDArray[Any]:
        """Likewise, for an array that never changes. A single number stays on the host."""
        return constant

    @abstractmethod
    def kernels(self, unit: str, **macros: int) -> Kernels:
        """Return the kernels of a unit such as "folder/stem".

        A GPU compiles csrc/<folder>/<stem>.cu, with these values for its LIFTCORE_ macros.
        The CPU has the kernels of all .cpp files in the folder, and prefers those of stem.cpp.
        """

    @abstractmethod
    def require_memory(self, needed: int, what: str, advice: str) -> None:
        """Raise MemoryError unless `needed` bytes are free."""

    def close(self) -> None:
        """Free the buffers now. The CPU's go with their last reference."""
