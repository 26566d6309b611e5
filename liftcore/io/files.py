"""Errors that name their file, and writes that never leave half of one."""

from __future__ import annotations

import importlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO


class FileError(Exception):
    """A file cannot be read or written.

    Parameters
    ----------
    path, cause
        The file, and what is wrong with it. The message has both.

    Examples
    --------
    >>> try:
    ...     lc.io.read("missing.png")
    ... except lc.io.FileError as error:
    ...     print(str(error).startswith("missing.png"))
    True
    """

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: {getattr(cause, 'strerror', None) or cause}")
        self._parts = path, str(getattr(cause, "strerror", None) or cause)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileError, self._parts


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def optional_module(path: Path, name: str) -> Any:
    """Import the library that this file needs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FileError(path, f"this file needs a further library: pip install {name}") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong: decoders raise all kinds for damaged files."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(path, error if str(error) else "it is damaged") from None


def read_bytes(path: Path) -> bytes:
    with reading(path):
        data = path.read_bytes()
    if not data:
        raise FileError(path, "is empty")
    return data


def _open_temporary(path: Path) -> BinaryIO:
    return open(path.resolve().with_name(f".liftcore-{secrets.token_hex(6)}"), "xb")


def check_writable(path: Path, suffixes: Sequence[str]) -> None:
    """Raise now, and not after the solve, if `path` cannot be written."""
    if suffix_of(path) not in suffixes:
        raise FileError(path, f"the name must end in {' or '.join(suffixes)}")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise FileError(path, "exists, and is not a writable file")
        with _open_temporary(path) as probe:
            os.unlink(probe.name)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete."""
    try:
        file = _open_temporary(path)
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, file.name)
            os.replace(file.name, path.resolve())
        finally:
            Path(file.name).unlink(missing_ok=True)
    except OSError as error:
        raise FileError(path, error) from None
