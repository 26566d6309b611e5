"""Errors that name their file, and writes that never leave half of one."""

from __future__ import annotations

import importlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NoReturn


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


class _Draft(io.BufferedWriter):
    """A temporary file beside the one that it is to replace.

    It hides its descriptor. NumPy and Pillow would write to that themselves, and they miss a write
    that a full disk cuts short.
    """

    def __init__(self, path: Path) -> None:
        name = path.resolve().with_name(f".liftcore-{secrets.token_hex(6)}")
        super().__init__(io.FileIO(name, "x"))

    def fileno(self) -> NoReturn:
        raise io.UnsupportedOperation("fileno")

    def complete(self) -> None:
        self.flush()
        os.fsync(super().fileno())
        self.close()

    def discard(self) -> None:
        self.raw.close()  # without another attempt at what is still buffered
        Path(self.name).unlink(missing_ok=True)


def check_writable(path: Path, suffixes: Sequence[str]) -> None:
    """Raise now, and not after the solve, if `path` cannot be written."""
    if suffix_of(path) not in suffixes:
        raise FileError(path, f"the name must end in {' or '.join(suffixes)}")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise FileError(path, "exists, and is not a writable file")
        _Draft(path).discard()
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


@contextmanager
def replacing_together(*paths: Path) -> Iterator[Sequence[BinaryIO]]:
    """Yield files that take the places of `paths` once all of them are complete."""
    try:
        with ExitStack() as cleanup:
            drafts = []
            for path in paths:
                drafts.append(_Draft(path))
                cleanup.callback(drafts[-1].discard)
            yield drafts
            for draft, path in zip(drafts, paths, strict=True):
                draft.complete()
                if path.exists():
                    shutil.copymode(path, draft.name)
            for draft, path in zip(drafts, paths, strict=True):
                os.replace(draft.name, path.resolve())
    except OSError as error:
        raise FileError(paths[0], error) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete."""
    with replacing_together(path) as (file,):
        yield file
