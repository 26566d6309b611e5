"""The tables and structs of csrc/shape, and what a back end offers for them."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int64, c_void_p
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.meshes.surface import Surface, directed_sides, undirected_edges

Floats = NDArray[np.float32]
Columns = NDArray[Any]  # of the type COLUMN
Keep = Callable[[NDArray[Any]], int]  # stores an array on the device, and returns its address

TRIANGLE = np.dtype(
    [("vertex", "i4", 3), ("side", "i4", 3), ("face", "i4"), ("square", "f8", 3), ("area", "f8")],
    align=True,
)
COLUMN = np.dtype(
    [
        ("cost", "f8"),
        ("reduced", "f8"),
        ("source", "i4", 3),
        ("target", "i4", 3),
        ("rows", "i8", 5),
        ("key", "i8"),
    ]
)


def row_errors(columns: Columns, shares: Any, covered: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the rows that these shares of the columns do not satisfy, and their excess."""
    signed = columns["rows"].T
    rows, place = np.unique(np.r_[np.arange(covered + 1), signed.ravel() >> 1], return_inverse=True)
    amounts = np.r_[np.full(covered + 1, -1.0), ((1 - 2 * (signed & 1)) * shares).ravel()]
    errors = np.bincount(place, amounts)
    errors[covered] = 0
    return rows[errors != 0], errors[errors != 0]


class Mesh(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("vertices", "edges", "faces")),
        *((name, c_void_p) for name in ("triangles", "first", "proper", "of_face")),
    )


class Product(ctypes.Structure):
    _fields_ = (
        ("source", Mesh),
        ("target", Mesh),
        ("unlikeness", c_void_p),
        ("duals", c_void_p),
        ("stiffness", c_double),
    )


class Programme(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("columns", "rows", "covered_rows")),
        *((name, c_void_p) for name in ("entries", "cost", "row_step", "primal", "dual")),
        *((name, c_void_p) for name in ("primal_anchor", "dual_anchor")),
        ("reach", c_double),
    )


def mesh_struct(surface: Surface, keep: Keep) -> Mesh:
    edges, of_side, _ = undirected_edges(surface.faces)
    a, b = directed_sides(surface.faces)
    vertices, faces, square = (
        np.arange(len(surface.points)),
        len(surface.faces),
        surface.squares.ravel(),
    )
    out = 2 * of_side + (a > b)
    back, at_a, at_b, zero = out ^ 1, 2 * len(edges) + a, 2 * len(edges) + b, 0 * square

    def rotations(per_corner: NDArray[Any]) -> list[NDArray[Any]]:
        return [np.roll(per_corner.reshape(-1, 3), -k, 1).ravel() for k in range(3)]

    kinds = [
        ([vertices] * 3, [2 * len(edges) + vertices] * 3, [0.0 * vertices] * 3),
        ([a, a, b], [at_a, out, back], [zero, square, square]),
        ([a, b, a], [out, back, at_a], [square, square, zero]),
        ([a, b, b], [out, at_b, back], [square, zero, square]),
        (rotations(a), rotations(out), rotations(square)),
    ]
    table = np.zeros(len(vertices) + 4 * len(a), TRIANGLE)
    for name, parts in zip(("vertex", "side", "square"), zip(*kinds, strict=True), strict=True):
        table[name] = np.concatenate([np.stack(part, 1) for part in parts])
    table["face"], table["face"][-len(a) :] = -1, np.arange(faces).repeat(3)
    table["area"][-len(a) :] = surface.areas.repeat(3).clip(1e-30)  # inf times 0 is NaN
    order = np.argsort(table["vertex"][:, 0], kind="stable")
    first = np.searchsorted(table["vertex"][order, 0], np.arange(len(vertices) + 1))
    tables = first, first[1:] - np.bincount(a), np.argsort(order)[-len(a) :: 3]
    addresses = (keep(part.astype(np.int32)) for part in tables)
    return Mesh(len(vertices), len(edges), faces, keep(table[order]), *addresses)


class ProductProblem(NamedTuple):
    """In working units, in which a face has an area of about 1."""

    source: Surface
    target: Surface
    unlikeness: NDArray[np.float64]
    stiffness: float

    def struct(self, keep: Keep, duals: int) -> Product:
        meshes = mesh_struct(self.source, keep), mesh_struct(self.target, keep)
        return Product(*meshes, keep(self.unlikeness), duals, self.stiffness)


class ProductSize(NamedTuple):
    covered_rows: int
    rows: int
    source_groups: int
    groups: int

    @classmethod
    def of(cls, source: Surface, target: Surface) -> ProductSize:
        (v, f), (w, g) = ((len(mesh.points), len(mesh.faces)) for mesh in (source, target))
        edges = 3 * f // 2 * (3 * g + w) + v * (3 * g // 2)
        return cls(f + g, f + g + 1 + edges, f * w, f * w + v * g)


class ProgrammeArrays(NamedTuple):
    """See Programme in programme_math.hpp."""

    covered_rows: int
    entries: NDArray[np.int32]
    cost: Floats
    row_step: Floats
    primal: Floats
    dual: Floats
    reach: float


class Iterates(Protocol):
    def run(self, first: int, count: int, balance: float, finish: bool) -> None: ...

    def state(self) -> tuple[Floats, Floats]:
        """Return the primal and the dual point."""


class MatchingBackend(Protocol):
    device: str

    def set_duals(self, rows: NDArray[np.int64], values: Floats) -> None: ...

    def price(self, enough: float, near: float) -> Floats:
        """Return each group's least reduced cost. Those above `near` keep their last one."""

    def iterates(self, arrays: ProgrammeArrays) -> Iterates: ...

    def close(self) -> None: ...
