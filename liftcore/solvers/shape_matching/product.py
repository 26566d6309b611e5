"""The product of two meshes as tables for the kernels: see csrc/shape_matching/product_math.hpp."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.meshes.surface import Surface, directed_sides, undirected_edges
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.device import Device

Floats = NDArray[np.float32]
Columns = NDArray[Any]  # of the type COLUMN


Mesh = struct_type("shape_matching/product_math.hpp", "Mesh")
Product = struct_type("shape_matching/product_math.hpp", "Product")
TRIANGLE = np.dtype(struct_type("shape_matching/product_math.hpp", "Triangle"))
COLUMN = np.dtype(struct_type("shape_matching/product_math.hpp", "Column"))


def row_errors(columns: Columns, shares: Any, covered: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the rows that these shares of the columns do not satisfy, and their excess."""
    signed = columns["rows"].T
    rows, place = np.unique(np.r_[np.arange(covered + 1), signed.ravel() >> 1], return_inverse=True)
    amounts = np.r_[np.full(covered + 1, -1.0), ((1 - 2 * (signed & 1)) * shares).ravel()]
    errors = np.bincount(place, amounts)
    errors[covered] = 0
    return rows[errors != 0], errors[errors != 0]


def mesh_struct(surface: Surface, device: Device) -> Struct:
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
    tables = {
        "first": first,
        "proper": first[1:] - np.bincount(a),
        "of_face": np.argsort(order)[-len(a) :: 3],
    }
    indices = {name: device.upload(part.astype(np.int32)) for name, part in tables.items()}
    triangles = device.upload(table[order])
    return Mesh(
        vertices=len(vertices), edges=len(edges), faces=faces, triangles=triangles, **indices
    )


class ProductProblem(NamedTuple):
    """In working units, in which a face has an area of about 1."""

    source: Surface
    target: Surface
    dissimilarity: NDArray[np.float64]
    stiffness: float

    def struct(self, device: Device, duals: Buffer) -> Struct:
        return Product(
            source=mesh_struct(self.source, device),
            target=mesh_struct(self.target, device),
            dissimilarity=device.upload(self.dissimilarity),
            duals=duals,
            stiffness=self.stiffness,
        )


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
    """See Programme in halpern_math.hpp."""

    covered_rows: int
    entries: NDArray[np.int32]
    cost: Floats
    row_step: Floats
    primal: Floats
    dual: Floats
    trust_radius: float
