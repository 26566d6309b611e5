"""Text files as editors and tools save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator


def worded_lines(data: bytes) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that has some before any #."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if words := line.partition("#")[0].split():
            yield number, words


def bad_line(number: int, words: list[str], expected: str) -> ValueError:
    return ValueError(f"line {number} should hold {expected}, got {' '.join(words)[:60]!r}")
