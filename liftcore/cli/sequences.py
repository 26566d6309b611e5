"""Lets a command take many pairs: two folders, or two patterns, in the place of two files."""

from __future__ import annotations

import argparse
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from liftcore.io import arrays
from liftcore.io.files import FileError, suffix_of

# In the name of another file, this stands for the name of the pair's first image.
PLACEHOLDER = "{}"


def numbered(path: Path) -> list[str | float]:
    """Return a key that sorts frame2 before frame10."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def _files(given: Path) -> list[Path] | None:
    """Return None for a single file."""
    if given.is_dir():
        found = [path for path in given.glob("[!.]*") if suffix_of(path) in arrays.SUFFIXES]
    elif glob.escape(str(given)) != str(given) and not given.exists():
        found = [*map(Path, glob.glob(str(given)))]
    else:
        return None
    if not found:
        raise FileError(
            given, "is a folder without images" if given.is_dir() else "matches no file"
        )
    return sorted(found, key=numbered)


def _names(paths: list[Path]) -> list[str]:
    """Return their stems. Where those repeat, the folders that differ come before them."""
    stems = [path.name[: -len(suffix_of(path)) or None] for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    shared = os.path.commonpath(paths)
    folders = (path.parent.relative_to(shared).parts for path in paths)
    return ["_".join([*parts, stem]) for parts, stem in zip(folders, stems, strict=True)]


def _refuse_if_out_of_step(first: list[Path], second: list[Path]) -> None:
    """Each side may have lost another frame, and neighbours in a video match in silence."""
    names = {path.name for path in second}
    for own, other in zip(first, second, strict=True):
        if own.parent != other.parent and own.name != other.name and own.name in names:
            raise FileError(
                own, f"would be paired with {other}, and not with its namesake: an image is missing"
            )


def pairs(
    arguments: argparse.Namespace, names: Sequence[str], read: Sequence[str], written: Sequence[str]
) -> list[argparse.Namespace] | None:
    """Return the arguments for each pair of the images `names`, or None if there is only one.

    `read` and `written` name the other files. Those that are read may be the same for all pairs.
    """
    given = [getattr(arguments, name) for name in names]
    first, second = map(_files, given)
    if first is None and second is None:
        return None
    if first is None or second is None or len(first) != len(second):
        counts = [1 if files is None else len(files) for files in (first, second)]
        raise FileError(
            given[1],
            f"gives {counts[1]} images, but {given[0]} gives {counts[0]}: both must be "
            "folders or patterns with as many",
        )
    others = {name: path for name in (*read, *written) if (path := getattr(arguments, name))}
    for name in written:
        if name in others and PLACEHOLDER not in str(others[name]):
            raise FileError(
                others[name], f"needs {PLACEHOLDER} in its name, for the name of each pair"
            )
    _refuse_if_out_of_step(first, second)
    runs = []
    for stem, *pair in zip(_names(first), first, second, strict=True):
        files = {name: Path(str(path).replace(PLACEHOLDER, stem)) for name, path in others.items()}
        runs.append(
            argparse.Namespace(**vars(arguments) | files | dict(zip(names, pair, strict=True)))
        )
    return runs
