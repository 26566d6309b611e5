"""Keeps the BLAS of NumPy and SciPy to one thread for a while.

Each of the two has its own pool, whose threads spin between calls. Where small products alternate
between them and our kernels, the pools crowd each other out, and double the time.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock, _restore, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit holds for the whole process, so only the last of several callers lifts it."""
    import scipy.linalg  # noqa: F401  (a library must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    global _users
    with _lock:
        if not _users:
            _restore.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
