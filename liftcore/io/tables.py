"""Tables with a row for each vertex or face, as text or .npy."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.io.files import FileError, read_bytes, reading, replacing, suffix_of
from liftcore.io.images import read_npy
from liftcore.io.number_rows import read_rows
from liftcore.io.text import bad_line, worded_lines
from liftcore.meshes.surface import Indices

TABLE_SUFFIXES = (".txt", ".csv", ".npy")


def read_pairs(path: Path) -> Indices:
    """Read two whole numbers a line, set apart by spaces, a comma or a semicolon.

    The source's comes first, unless a heading says otherwise.
    """
    pairs: list[list[float]] = []
    lines, order = worded_lines(read_bytes(path), table=True), 1
    for index, (number, words) in enumerate(lines):
        line = " ".join(words)
        cells = re.sub('[,;"]', " ", line).split()
        if index == 0 and len(cells) == 2 and all(cell[0].isalpha() for cell in cells):
            order = -1 if re.search(r"(?i)target.*source", line) else 1
            continue
        if not cells:
            continue
        if ";" in line and "." in line:  # where semicolons part the cells, 1.000 may be a thousand
            raise FileError(path, bad_line(number, words, "vertex numbers without points"))
        try:
            pair = [float(cell) for cell in cells]
        except ValueError:
            pair = []
        if len(pair) != 2 or not all(0 <= cell < 1e15 and cell.is_integer() for cell in pair):
            raise FileError(path, bad_line(number, words, "two vertex numbers, counted from 0"))
        pairs.append(pair[::order])
    if not pairs:
        raise FileError(path, "has no pair of vertex numbers")
    return np.array(pairs, np.intp)


def read_vertex_rows(path: Path, vertices: int) -> NDArray[Any]:
    with reading(path):
        rows = checks.real_array(
            "it", read_npy(path) if suffix_of(path) == ".npy" else read_rows(path)
        )
    if rows.shape[:1] != (vertices,):
        raise FileError(path, f"has the shape {rows.shape}, but its mesh has {vertices} vertices")
    return rows


def write_table(path: Path, rows: NDArray[Any]) -> None:
    with replacing(path) as file:
        if suffix_of(path) == ".npy":
            np.save(file, rows)
        else:
            comma = suffix_of(path) == ".csv"
            np.savetxt(file, rows.reshape(len(rows), -1), "%.17g", "," if comma else " ")
