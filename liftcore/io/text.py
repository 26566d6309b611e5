"""Text files as editors and tools save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator

# What word processors and web pages put for a minus sign.
DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212, 0xFE63, 0xFF0D], "-")

# A spreadsheet's errors begin like comments: #DIV/0!, #NAME? and #N/A, their translations, and the
# #### of a narrow column.
SPREADSHEET_ERROR = re.compile(
    r'#([^\s,;"#a-z]+[!?]|N/?[ABDV])([\s,;"]|$)'  # a known form
    r'|#[^\s,;"a-z\d.+-]+"?([,;\t]"?[-+.\d]|[,;]$)'  # capitals in the place of a number
)


def worded_lines(data: bytes, table: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that has some before any #.

    In a `table` of numbers, any dash is a minus sign, and a spreadsheet's error is no comment.
    """
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        content, comment, _ = line.partition("#")
        if table:
            is_error = comment and SPREADSHEET_ERROR.match(line, len(content))
            content = (line if is_error else content).translate(DASHES)
        if words := content.split():
            yield number, words


def bad_line(number: int, words: list[str], expected: str) -> ValueError:
    return ValueError(f"line {number} should hold {expected}, got {' '.join(words)[:60]!r}")
