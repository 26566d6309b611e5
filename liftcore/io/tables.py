"""Tables of vertex numbers, as text or .npy."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from liftcore.io.files import FileError, replacing, suffix_of
from liftcore.io.text import bad_line, read_bytes, worded_lines
from liftcore.meshes.surface import Indices

TABLE_SUFFIXES = (".txt", ".csv", ".npy")


def read_pairs(path: Path) -> Indices:
    """Read two numbers a line, set apart by spaces, a comma or a semicolon."""
    pairs = []
    for number, words in worded_lines(read_bytes(path)):
        pair = re.fullmatch(r'"?([0-9]{1,15})"?(?: ?[,;] ?| )"?([0-9]{1,15})"?', " ".join(words))
        if pair is None:
            raise FileError(path, bad_line(number, words, "two vertex numbers, counted from 0"))
        pairs.append([int(part) for part in pair.groups()])
    if not pairs:
        raise FileError(path, "has no pair of vertex numbers")
    return np.array(pairs, np.intp)


def write_table(path: Path, rows: Indices) -> None:
    with replacing(path) as file:
        if suffix_of(path) == ".npy":
            np.save(file, rows)
        else:
            np.savetxt(
                file, rows.reshape(len(rows), -1), "%d", "," if suffix_of(path) == ".csv" else " "
            )
