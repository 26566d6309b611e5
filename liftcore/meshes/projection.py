"""The nearest points on a surface in any number of dimensions: see csrc/meshes/project.cpp."""

from __future__ import annotations

import numpy as np

from liftcore.meshes.surface import Indices, Points
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu

BoxTree = struct_type("meshes/box_tree.hpp", "BoxTree")

LEAF_FACES = 4


class Projector:
    def __init__(self, places: Points, faces: Indices, threads: int = 1) -> None:
        self._faces, self._kernels = faces, Cpu(threads).kernels("meshes/project")
        nodes = 2 << (len(faces) // LEAF_FACES).bit_length()
        self._tree = BoxTree(
            places=np.ascontiguousarray(places, np.float64),
            corners=np.ascontiguousarray(faces, np.intc),
            order=np.arange(len(faces), dtype=np.intc),
            boxes=np.empty((nodes, 2, places.shape[1])),
            faces=len(faces),
            dimensions=places.shape[1],
            leaf_faces=LEAF_FACES,
        )
        self._kernels.launch("build_box_tree", self._tree)

    def __call__(self, points: Points, guesses: Indices) -> tuple[Indices, Points]:
        """Return a face and barycentric weights for each point. A guessed face wins a tie."""
        faces, weights = guesses.astype(np.intc), np.empty((len(points), 3))
        points = np.ascontiguousarray(points, np.float64)
        self._kernels.launch("nearest_points", self._tree, points, len(points), faces, weights)
        return faces.astype(np.intp), weights

    def interpolated(self, values: Points, faces: Indices, weights: Points) -> Points:
        """Return the vertices' values at some points."""
        return np.asarray((weights[:, None] @ values[self._faces[faces]])[:, 0])
