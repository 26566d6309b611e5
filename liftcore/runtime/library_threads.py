"""Limits the threads of the libraries that liftcore calls: the BLAS, and SciPy's transforms.

NumPy and SciPy each have a BLAS with its own pool, whose threads spin between calls. Where small
products alternate with our kernels, the pools crowd each other out, and double the time.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@functools.cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  (a library must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasLimits:
    """The BLAS has one setting for the whole process, so the least of all callers' limits holds."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: list[tuple[int, int]] = []  # each caller's thread and limit
        self._before: list[int] = []  # each pool's size, while any limit holds

    def _apply(self) -> None:
        self._before = self._before or [pool.num_threads for pool in _pools()]
        for pool, usual in zip(_pools(), self._before, strict=True):
            if (size := min([usual, *(most for _, most in self._wanted)])) != pool.num_threads:
                pool.set_num_threads(size)
        self._before = self._before if self._wanted else []

    @contextmanager
    def holding(self, most: int) -> Iterator[None]:
        own = threading.get_ident(), most
        try:
            with self._lock:
                self._wanted.append(own)
                self._apply()
            yield
        finally:
            with self._lock:
                if own in self._wanted:  # it is not, after an interrupt in the first lines
                    self._wanted.remove(own)
                self._apply()

    def forget_other_threads(self) -> None:
        """They do not exist in a forked child, and would never lift their limits."""
        self._lock = threading.Lock()
        self._wanted = [each for each in self._wanted if each[0] == threading.get_ident()]
        if self._before:
            self._apply()


_limits = _BlasLimits()
os.register_at_fork(after_in_child=_limits.forget_other_threads)
blas_threads = _limits.holding


@contextmanager
def library_threads(most: int) -> Iterator[None]:
    """Let the BLAS, and SciPy's transforms in this thread, use up to so many threads."""
    from scipy import fft

    with blas_threads(most), fft.set_workers(most):
        yield
