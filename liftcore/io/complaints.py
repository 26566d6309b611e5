"""Keeps what decoders print off the terminal, so that an error stays one line."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """Yield a list that gets the printed lines at the end."""
    lines: list[str] = []
    for stream in sys.stdout, sys.stderr:
        stream.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with tempfile.TemporaryFile() as log:
        try:
            for descriptor in saved:
                os.dup2(log.fileno(), descriptor)
            with contextlib.redirect_stdout(io.StringIO()):
                yield lines
        finally:
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)
            log.seek(0)
            lines += log.read().decode(errors="replace").splitlines()


@contextlib.contextmanager
def unlogged(logger: str, raising: bool = False) -> Iterator[None]:
    """Drop a library's log. With `raising`, an error that it would work around is raised."""

    def drop(record: logging.LogRecord) -> bool:
        if raising and record.levelno >= logging.ERROR:
            raise OSError(record.getMessage().rpartition("> ")[2])
        return False

    logging.getLogger(logger).addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(drop)
