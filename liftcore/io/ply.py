"""PLY, as text and in both byte orders."""

from __future__ import annotations

import contextlib
import itertools
import re
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.io.text import bad_line, worded_lines
from liftcore.meshes.surface import Indices, Points

OLD_NAMES = ("char", "uchar", "short", "ushort", "int", "uint", "float", "double")
NEW_NAMES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
CODES = dict(zip(OLD_NAMES + NEW_NAMES, 2 * "bBhHiIfd", strict=True))
BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}

Layout = list[tuple[str, int]]  # of a row: struct codes, and how many numbers of each


class Lists(NamedTuple):
    """Lists of numbers, such as the corners of polygons, one after the other."""

    lengths: Indices
    items: NDArray[Any]

    @classmethod
    def of(cls, lists: Sequence[Sequence[float]]) -> Lists:
        items = np.fromiter(itertools.chain.from_iterable(lists), np.float64)
        return cls(np.fromiter(map(len, lists), np.intp), items)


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


def _whole(numbers: Any) -> Indices:
    numbers = np.asarray(numbers)
    if (
        numbers.dtype.kind == "f"
        and (wrong := ~(np.abs(numbers) < 2**53) | (numbers % 1 != 0)).any()
    ):
        raise ValueError(f"{numbers[wrong][0]} is not a whole number")
    return np.asarray(numbers, np.intp)


class _BinaryBody:
    """The numbers after the header, to be taken in their order."""

    def __init__(self, body: bytes, order: str) -> None:
        self._body, self._order, self.place = body, order, 0

    def next_row(self) -> None:
        pass

    def take(self, code: str, count: int) -> Sequence[Any]:
        start, self.place = self.place, self.place + count * struct.calcsize(code)
        if not start <= self.place <= len(self._body):
            raise ValueError("it is cut short")
        return struct.unpack_from(f"{self._order}{count}{code}", self._body, start)

    def take_table(self, layout: Layout, rows: int) -> list[NDArray[Any]]:
        row = np.dtype([("", self._order + code, (count,)) for code, count in layout])
        table = np.frombuffer(self._body, row, rows, self.place)
        self.place += table.nbytes
        return [table[name] for name in row.names or ()]


class _TextBody:
    """Likewise. A line is a row, even where MeshLab has written more into it than it declares."""

    def __init__(self, body: bytes) -> None:
        lines = body.decode(errors="replace").splitlines()
        self._lines, self.place = [line for line in lines if line.lstrip()[:1] not in "#"], 0

    def next_row(self) -> None:
        self._words = "".join(self._lines[self.place : self.place + 1]).partition("#")[0].split()
        self.place += 1

    def take(self, code: str, count: int) -> Sequence[Any]:
        if not 0 <= count <= len(self._words):
            raise ValueError("it is cut short")
        taken, self._words[:count] = self._words[:count], []
        return [float(word) for word in taken]

    def take_table(self, layout: Layout, rows: int) -> list[NDArray[Any]]:
        if self.place + rows > len(self._lines):
            raise ValueError("it is cut short")
        ends = np.cumsum([count for _, count in layout])
        table = np.loadtxt(self._lines[self.place :][:rows], usecols=range(ends[-1]), ndmin=2)
        self.place += rows
        return np.split(table, ends[:-1], 1)


def _row_by_row(element: Element, body: _BinaryBody | _TextBody, rows: int) -> dict[str, Lists]:
    columns: dict[str, list[Any]] = {name: [] for name in element.properties}
    for row in range(rows):
        body.next_row()
        try:
            for name, (first, *items) in element.properties.items():
                taken = body.take(first, 1)
                if items and not float(taken[0]).is_integer():
                    raise ValueError(f"{taken[0]} is not a whole number")
                columns[name].append(body.take(items[0], int(taken[0])) if items else taken)
        except ValueError as error:
            where = f"{element.name!r} {row} of {element.rows}"
            raise ValueError(f"cannot be read at {where}: {str(error)[:80]}") from None
    return {name: Lists.of(column) for name, column in columns.items()}


def _columns(element: Element, body: _BinaryBody | _TextBody) -> dict[str, Lists]:
    """Return each property's values. A single number counts as a list of one.

    Nearly always, all lists are as long as the first row's, and the rows are read at once.
    """
    start, rows = body.place, element.rows if element.properties else 0
    first = _row_by_row(element, body, min(rows, 1))
    if rows < 2:
        return first
    layout: Layout = []
    for name, (*length_code, code) in element.properties.items():
        layout += [*((each, 1) for each in length_code), (code, len(first[name].items))]
    body.place = start
    with contextlib.suppress(ValueError, OverflowError):
        parts, columns = iter(body.take_table(layout, rows)), {}
        for name, codes in element.properties.items():
            lengths = np.full(rows, first[name].lengths[0])
            if len(codes) == 2 and not np.array_equal(next(parts)[:, 0], lengths):
                raise ValueError("the lists differ in length")
            columns[name] = Lists(lengths, next(parts).ravel())
        return columns
    body.place = start
    return _row_by_row(element, body, rows)


def parse(data: bytes) -> tuple[Points, Lists]:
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
    body = _BinaryBody(data[end.end() :], order) if order else _TextBody(data[end.end() :])
    tables = {element.name: _columns(element, body) for element in elements}
    lengths, corners = tables["face"][lists[0]]
    points = np.stack([tables["vertex"][axis].items for axis in "xyz"], 1, dtype=np.float64)
    return points, Lists(lengths, _whole(corners))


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
