"""OBJ, OFF, STL and PLY. General readers split and reorder vertices; these keep the file's."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.io import ply
from liftcore.io.files import FileError, read_bytes, replacing, suffix_of
from liftcore.io.ply import Lists
from liftcore.io.text import bad_line, worded_lines
from liftcore.meshes.surface import Indices, Points

Parsed = tuple[Any, Lists]  # points and polygons

STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def _point(number: int, words: list[str]) -> list[float]:
    try:
        x, y, z = map(float, words[:3])
    except ValueError:
        raise bad_line(number, words, "three coordinates") from None
    return [x, y, z]


def statements(data: bytes) -> Iterator[tuple[int, list[str]]]:
    """Join the geometry that a backslash continues. File names may end in one too."""
    begun: list[str] = []
    for number, words in worded_lines(data):
        begun += words
        if begun[0] in ("v", "f") and begun[-1].endswith("\\"):
            begun += begun.pop()[:-1].split()
        else:
            yield number, begun
            begun = []
    if begun:
        raise ValueError("ends in the middle of a line that a backslash continues")


def _parse_obj(data: bytes) -> Parsed:
    points, polygons = [], []
    for number, (kind, *words) in statements(data):
        if kind == "v":
            points.append(_point(number, words))
        elif kind == "f":
            try:
                corners = [int(word.partition("/")[0]) for word in words]
            except ValueError:
                corners = []
            if len(corners) < 3 or 0 in corners:
                raise bad_line(number, words, "three or more vertex numbers, counted from 1")
            polygons.append([i - 1 if i > 0 else len(points) + i for i in corners])
    return points, Lists.of(polygons)


def _parse_off(data: bytes) -> Parsed:
    lines = list(worded_lines(data)) or [(1, [])]
    # Some tools put the counts on the first line, even without a space.
    if keyword := re.match(r"(ST)?C?N?OFF", first := " ".join(lines[0][1])):
        rest = first[keyword.end() :].split()
        lines[:1] = [(lines[0][0], rest)] if rest or len(lines) == 1 else []
    (number, counts), *lines = lines
    if len(counts) < 2 or not all(map(str.isdecimal, counts)):
        raise bad_line(number, counts, "the numbers of vertices and faces of a text OFF file")
    vertices, faces = map(int, counts[:2])
    if len(lines) < vertices + faces:
        promise = f"{vertices} vertices and {faces} faces"
        raise ValueError(
            f"is cut short: it promises {promise}, and has {len(lines)} lines for them"
        )
    polygons = []
    for number, words in lines[vertices : vertices + faces]:
        size = int(words[0]) if words[0].isdecimal() else 0
        if not 3 <= size < len(words) or not all(map(str.isdecimal, words[1 : size + 1])):
            raise bad_line(number, words, "a count and that many vertex numbers")
        polygons.append([int(word) for word in words[1 : size + 1]])
    return [_point(*line) for line in lines[:vertices]], Lists.of(polygons)


def _parse_stl(data: bytes) -> Parsed:
    """STL has no vertex numbers, so equal corners get one, in the order in which they appear."""
    promised = int.from_bytes(data[80:84], "little")
    corners: Any
    if len(data) >= 84 + STL_FACE.itemsize * promised and promised:
        corners = np.frombuffer(data, STL_FACE, promised, 84)["corners"]
    else:
        lines = [(number, words[0].lower(), words[1:]) for number, words in worded_lines(data)]
        if not lines or lines[0][1] != "solid" or not any(line[1] == "facet" for line in lines):
            raise ValueError(f"is cut short or no STL file: {len(data)} bytes for {promised} faces")
        corners = [_point(number, words) for number, kind, words in lines if kind == "vertex"]
        if len(corners) % 3 or lines[-1][1] != "endsolid":
            raise ValueError("is cut short: it does not end with whole facets and 'endsolid'")
    corners = np.reshape(corners, (-1, 3))
    order = np.lexsort(corners.T)  # it is stable, so each group begins with its earliest corner
    begins = np.append(True, (corners[order[1:]] != corners[order[:-1]]).any(1))[: len(order)]
    first, numbers = order[begins], np.empty(len(order), np.intp)
    numbers[order] = np.argsort(np.argsort(first))[np.cumsum(begins) - 1]
    return corners[np.sort(first)], Lists(np.full(len(numbers) // 3, 3), numbers)


PARSERS: dict[str, Callable[[bytes], Parsed]] = {
    ".obj": _parse_obj,
    ".ply": ply.parse,
    ".off": _parse_off,
    ".stl": _parse_stl,
}


def read_mesh(path: Path) -> tuple[Points, Indices]:
    """Return the vertices in the file's order, and the faces cut into triangles."""
    if suffix_of(path) not in PARSERS:
        raise FileError(path, f"a mesh's name must end in one of {', '.join(PARSERS)}")
    try:
        with np.errstate(invalid="ignore"):  # NaN is refused later, by its position
            points, (lengths, corners) = PARSERS[suffix_of(path)](read_bytes(path))
            points = np.array(points, np.float64).reshape(-1, 3)
    except (ValueError, OverflowError) as error:
        raise FileError(path, error) from None
    starts = np.cumsum(lengths) - lengths
    if (outside := (corners < 0) | (corners >= len(points))).any():
        face = np.searchsorted(starts, outside.argmax(), "right") - 1
        raise FileError(path, f"face {face} names a vertex outside the file's {len(points)}")
    if not np.any(lengths >= 3):
        raise FileError(path, "has no faces")
    if np.any(lengths != 3):  # each corner from the third on ends a triangle of its polygon's fan
        hubs = np.repeat(starts, lengths)
        last = np.flatnonzero(np.arange(len(corners)) >= hubs + 2)
        corners = corners[np.stack([hubs[last], last - 1, last], 1)]
    return points, corners.astype(np.intp, copy=False).reshape(-1, 3)


def write_mesh(
    path: Path, points: Points, faces: Indices, colours: NDArray[np.uint8] | None = None
) -> None:
    """Only PLY keeps the colours."""
    suffix = suffix_of(path)
    with replacing(path) as file:
        if suffix == ".ply":
            file.write(ply.encode(points, faces, colours))
        elif suffix == ".stl":
            rows = np.zeros(
                len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")]
            )
            rows["corners"] = corners = points[faces]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            rows["normal"] = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
            file.write(bytes(80) + len(faces).to_bytes(4, "little") + rows.tobytes())
        else:
            is_obj = suffix == ".obj"
            file.write(b"" if is_obj else b"OFF\n%d %d 0\n" % (len(points), len(faces)))
            np.savetxt(file, points, "v " * is_obj + "%.17g %.17g %.17g")
            np.savetxt(file, faces + is_obj, ("f" if is_obj else "3") + " %d %d %d")
