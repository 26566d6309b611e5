"""The CPU back end: one build of the kernels for each instruction set, chosen at run time."""

from __future__ import annotations

import contextlib
import importlib.util
import mmap
import os
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

CACHE_LINE = 64
HUGE_PAGE = 2**21


def _build(level: str) -> ModuleType:
    return importlib.import_module(f"{__name__}._{level}")


def supported_levels() -> list[str]:
    """Return the instruction sets that can run here, best first."""
    levels = _build("portable").supported_levels()
    return [level for level in levels if importlib.util.find_spec(f"{__name__}._{level}")]


def simd_level() -> str:
    """Return the best instruction set, or the one that LIFTCORE_SIMD asks for."""
    levels = supported_levels()
    level = os.environ.get("LIFTCORE_SIMD") or levels[0]
    if level not in levels:
        raise ValueError(f"LIFTCORE_SIMD must be one of {', '.join(levels)} here, got {level!r}")
    return level


def load_kernels() -> ModuleType:
    return _build(simd_level())


def scalar_kernels() -> ModuleType:
    """Return the kernels that SIMD would not speed up."""
    return _build("scalar")


def kernels_for(wide: ModuleType, lanes: int) -> ModuleType:
    """Only the portable build has tiles of one pixel."""
    return _build("portable") if lanes == 1 else wide


def aligned_zeros(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a cache line, and on huge pages if there are enough of them.

    Faulting in small pages takes as long as several iterations.
    """
    size = count * np.dtype(dtype).itemsize
    if size >= HUGE_PAGE // 2 and hasattr(mmap, "MADV_HUGEPAGE"):
        try:
            pages = mmap.mmap(-1, size + 2 * HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError(f"could not allocate {size:,} bytes: {error.strerror}") from None
        with contextlib.suppress(OSError):  # a kernel built without them
            pages.madvise(mmap.MADV_HUGEPAGE)
        raw, alignment = np.frombuffer(pages, np.uint8), HUGE_PAGE
    else:
        raw, alignment = np.zeros(size + CACHE_LINE, np.uint8), CACHE_LINE
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype)
