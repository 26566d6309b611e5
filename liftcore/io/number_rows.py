"""Rows of numbers as text: a diffusion scan's bval and bvec files, or a blur kernel."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from liftcore.io.files import FileError, read_bytes
from liftcore.io.text import bad_line, worded_lines

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")


def _numbers(words: list[str]) -> list[float]:
    line = " ".join(words).replace('"', "").replace("\N{MINUS SIGN}", "-")
    # Commas part the numbers, unless something else does: then they are decimal commas.
    decimal = "." not in line and re.search(r"[^,;\s] +[^,;\s]|;", line)
    cells = re.split(r"[,;\s]+", line.replace(",", ".") if decimal else line)
    if any(
        re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in re.split(r"[;\s]+", line) if decimal
    ):
        raise ValueError("a comma may set thousands apart")
    return [float(cell) for cell in cells if cell]


def read_rows(path: Path) -> NDArray[np.float64]:
    """Return the lines as rows."""
    rows: list[list[float]] = []
    for number, words in worded_lines(read_bytes(path)):
        try:
            row = _numbers(words)
        except ValueError:
            raise FileError(path, bad_line(number, words, "numbers like 1000 or -0.25")) from None
        if row and rows and len(row) != len(rows[0]):
            cause = f"line {number} has {len(row)} numbers, and the lines before it {len(rows[0])}"
            raise FileError(path, cause)
        rows += [row] * bool(row)
    if not rows:
        raise FileError(path, "has no numbers")
    return np.array(rows)
