"""Rows of numbers as text: a diffusion scan's bval and bvec files, or a blur kernel."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from liftcore.io.files import FileError, read_bytes
from liftcore.io.text import bad_line, worded_lines

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")


def _cells(words: list[str]) -> list[float | None]:
    """Return the line's numbers, and None for each empty cell."""
    line = " ".join(words).replace('"', "")
    # Commas part the numbers, unless something else does: then they are decimal commas.
    decimal = "." not in line and re.search(r"[^,;\s] +[^,;\s]|;", line)
    if decimal and any(re.fullmatch(r"[1-9]\d{0,2},\d{3}", c) for c in re.split(r"[;\s]+", line)):
        raise ValueError("a comma may set thousands apart")
    cells = re.split(r" ?[,;] ?| ", line.replace(",", ".") if decimal else line)
    return [float(cell) if cell else None for cell in cells]


def read_rows(path: Path) -> NDArray[np.float64]:
    """Return the lines as rows. Empty cells may only lie around the numbers."""
    rows: list[list[float]] = []
    margin = 0
    for number, words in worded_lines(read_bytes(path), table=True):
        try:
            cells = _cells(words)
        except ValueError:
            raise FileError(path, bad_line(number, words, "numbers like 1000 or -0.25")) from None
        if not (row := [cell for cell in cells if cell is not None]):
            continue
        margin = margin if rows else next(k for k, cell in enumerate(cells) if cell is not None)
        if rows and len(row) != len(rows[0]):
            cause = f"line {number} has {len(row)} numbers, and the lines before it {len(rows[0])}"
            raise FileError(path, cause)
        if sum(cell is not None for cell in cells[margin : margin + len(row)]) < len(row):
            raise FileError(path, bad_line(number, words, "a number in each cell"))
        rows.append(row)
    if not rows:
        raise FileError(path, "has no numbers")
    return np.array(rows)
