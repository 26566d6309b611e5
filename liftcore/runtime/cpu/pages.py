"""Large buffers for the CPU's kernels.

Faulting in small pages takes as long as several iterations, so they lie on huge pages. Even those
are slow to get on a virtual machine, so a run of like solves hands its pages on.
"""

from __future__ import annotations

import contextlib
import mmap
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime._marshal import address_of

CACHE_LINE = 64
HUGE_PAGE = 2**21

# Spare pages serve a buffer of at least this share of their size; the second if all are kept.
LEAST_FILL, SNUG_FILL = 0.2, 0.6

_active = threading.local()


class Recycler:
    """Keeps the pages of the buffers that were made in its `use`, once they are freed.

    If it `keeps_all`, it takes smaller ones too, and frees none to make room for others.
    """

    def __init__(self, keeps_all: bool = False) -> None:
        self._spare: list[mmap.mmap] = []
        self._unused: list[mmap.mmap] = []  # since the last call of `drop_unused`
        self._keeps_all = keeps_all
        self.least_bytes = HUGE_PAGE // 2 if keeps_all else 4 * HUGE_PAGE
        # A buffer's size varies a little between frames, and untouched pages cost nothing.
        self.headroom = 0.125 if keeps_all else 0.0

    @contextlib.contextmanager
    def use(self) -> Iterator[None]:
        """Within that of another, the outer one serves."""
        outer = getattr(_active, "recycler", None)
        try:
            _active.recycler = outer or self
            yield
        finally:
            _active.recycler = outer

    def take(self, size: int) -> mmap.mmap | None:
        fill = SNUG_FILL if self._keeps_all else LEAST_FILL
        fitting = [pages for pages in self._spare if fill * len(pages) <= size <= len(pages)]
        if not fitting:
            if not self._keeps_all:  # the new pages must not come on top of these
                self._spare, self._unused = [], []
            return None
        self._spare.remove(best := min(fitting, key=len))
        self._unused = [pages for pages in self._unused if pages is not best]
        return best

    def drop_unused(self) -> None:
        """Free the pages that nothing has taken since the last call."""
        self._spare = [pages for pages in self._spare if pages not in self._unused]
        self._unused = list(self._spare)

    def watch(self, raw: NDArray[Any], pages: mmap.mmap) -> None:
        """Every view of `raw` keeps it alive."""
        weakref.finalize(raw, _hand_back, weakref.ref(self), pages)


def _hand_back(owner: weakref.ref[Recycler], pages: mmap.mmap) -> None:
    if (recycler := owner()) is not None:
        recycler._spare.append(pages)


def _new_pages(size: int) -> mmap.mmap:
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"could not allocate {size:,} bytes: {error.strerror}") from None
    with contextlib.suppress(OSError):  # a kernel built without them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def aligned_zeros(count: int, dtype: DTypeLike, cleared: bool = True) -> NDArray[Any]:
    """Return zeros that start on a cache line. Unless `cleared`, they may be any numbers."""
    size, used = count * np.dtype(dtype).itemsize, None
    if size >= HUGE_PAGE // 2 and hasattr(mmap, "MADV_HUGEPAGE"):
        recycler = getattr(_active, "recycler", None)
        recycler = recycler if recycler and size >= recycler.least_bytes else None
        used = recycler and recycler.take(size + 2 * HUGE_PAGE)
        headroom = int(recycler.headroom * size) if recycler else 0
        pages = used or _new_pages(size + headroom + 2 * HUGE_PAGE)
        raw, alignment = np.frombuffer(pages, np.uint8), HUGE_PAGE
        if recycler is not None:
            recycler.watch(raw, pages)
    else:
        raw, alignment = np.zeros(size + CACHE_LINE, np.uint8), CACHE_LINE
    start = -address_of(raw) % alignment
    if used and cleared:
        raw[start : start + size] = 0
    return raw[start : start + size].view(dtype)
