"""Keeps what decoders log off the terminal, so that an error stays one line."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# While this thread reads a file: whether a logged error is raised. Else None.
_raising: ContextVar[bool | None] = ContextVar("raising", default=None)


def _passes(record: logging.LogRecord) -> bool:
    if _raising.get() and record.levelno >= logging.ERROR:
        raise OSError(record.getMessage().rpartition("> ")[2])
    return _raising.get() is None


@contextmanager
def unlogged(logger: str, raising: bool = False) -> Iterator[None]:
    """Drop a library's log, in this thread alone.

    With `raising`, an error that the library would log and work around is raised.
    """
    logging.getLogger(logger).addFilter(_passes)  # it stays, as other threads may be reading
    outer = _raising.set(raising)
    try:
        yield
    finally:
        _raising.reset(outer)
