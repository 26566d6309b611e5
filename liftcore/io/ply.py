"""PLY, as text and in both byte orders."""

from __future__ import annotations

import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.io.text import bad_line, worded_lines
from liftcore.meshes.surface import Indices, Points

OLD_NAMES = ("char", "uchar", "short", "ushort", "int", "uint", "float", "double")
NEW_NAMES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
CODES = dict(zip(OLD_NAMES + NEW_NAMES, 2 * "bBhHiIfd", strict=True))
BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}

Take = Callable[[str, int], Sequence[Any]]  # the next numbers, of one struct code


class Element(NamedTuple):
    name: str
    rows: int
    properties: dict[str, list[str]]  # the code of a number, or of a list's length and items


def _header(text: bytes) -> tuple[str, list[Element]]:
    order, elements = None, []
    for number, words in worded_lines(text):
        match words:
            case ["format", form, *_] if form in BYTE_ORDERS:
                order = BYTE_ORDERS[form]
            case ["element", name, rows] if rows.isdecimal():
                elements.append(Element(name, int(rows), {}))
            case ["property", kind, name] if elements and kind in CODES:
                elements[-1].properties[name] = [CODES[kind]]
            case ["property", "list", size, kind, name] if elements and {size, kind} <= set(CODES):
                elements[-1].properties[name] = [CODES[size], CODES[kind]]
            case ["format" | "element" | "property", *_]:
                raise bad_line(number, words, f"a PLY {words[0]}")
    if order is None:
        raise ValueError("has no format line in its header")
    return order, elements


def _binary_rows(body: bytes, order: str) -> Iterator[Take]:
    place = 0

    def take(code: str, count: int) -> Sequence[Any]:
        nonlocal place
        start, place = place, place + count * struct.calcsize(code)
        if not start <= place <= len(body):
            raise ValueError("it is cut short")
        return struct.unpack_from(f"{order}{count}{code}", body, start)

    return itertools.repeat(take)


def _text_rows(body: bytes) -> Iterator[Take]:
    """A line is a row, even where MeshLab has written more into it than its header says."""
    words: list[str] = []

    def take(_: str, count: int) -> Sequence[Any]:
        if not 0 <= count <= len(words):
            raise ValueError("it is cut short")
        taken, words[:count] = words[:count], []
        return [float(word) for word in taken]

    lines = worded_lines(body)
    while True:
        words = next(lines, (0, list[str]()))[1]
        yield take


def _whole(number: float) -> int:
    if not float(number).is_integer():
        raise ValueError(f"{number} is not a whole number")
    return int(number)


def _columns(element: Element, rows: Iterator[Take]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {name: [] for name in element.properties}
    for row in range(element.rows if columns else 0):
        take = next(rows)
        try:
            for name, (first, *items) in element.properties.items():
                (number,) = take(first, 1)
                columns[name].append(take(items[0], _whole(number)) if items else number)
        except ValueError as error:
            where = f"{element.name!r} {row} of {element.rows}"
            raise ValueError(f"cannot be read at {where}: {str(error)[:80]}") from None
    return columns


def parse(data: bytes) -> tuple[Points, list[list[int]]]:
    # A binary body may begin with the byte of a line feed.
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data)
    if not data.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"ply") or end is None:
        raise ValueError("has no PLY header, from 'ply' to 'end_header'")
    order, elements = _header(data[: end.start()])
    kinds = {(e.name, name): len(codes) for e in elements for name, codes in e.properties.items()}
    if any(kinds.get(("vertex", axis)) != 1 for axis in "xyz"):
        raise ValueError("has no vertices with x, y and z")
    lists = [name for name in ("vertex_indices", "vertex_index") if kinds.get(("face", name)) == 2]
    if not lists or len({element.name for element in elements}) < len(elements):
        raise ValueError("has no faces" if not lists else "declares an element twice")
    rows = _binary_rows(data[end.end() :], order) if order else _text_rows(data[end.end() :])
    tables = {element.name: _columns(element, rows) for element in elements}
    polygons = [[_whole(vertex) for vertex in face] for face in tables["face"][lists[0]]]
    return np.array([tables["vertex"][axis] for axis in "xyz"], np.float64).T, polygons


def _encoded(
    points: Points, colours: NDArray[np.uint8] | None, kind: str, *more_header: str
) -> bytes:
    channels = () if colours is None else ("red", "green", "blue")
    rows = np.empty(
        len(points), [("point", f"<{CODES[kind]}", 3), ("colour", "u1", (len(channels),))]
    )
    rows["point"], rows["colour"] = points, 0 if colours is None else colours
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property {kind} {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in channels),
        *more_header,
        "end_header\n",
    ]
    return "\n".join(header).encode() + rows.tobytes()


def encode(points: Points, faces: Indices, colours: NDArray[np.uint8] | None) -> bytes:
    rows = np.empty(len(faces), [("size", "u1"), ("corners", "<i4", 3)])
    rows["size"], rows["corners"] = 3, faces
    header = f"element face {len(faces)}", "property list uchar int vertex_indices"
    return _encoded(points, colours, "double", *header) + rows.tobytes()


def encode_cloud(points: Points, colours: NDArray[np.uint8]) -> bytes:
    return _encoded(points, colours, "float")
