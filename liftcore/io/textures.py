"""The texture coordinates of an OBJ file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from liftcore.io.files import FileError, read_bytes, replacing, suffix_of
from liftcore.io.meshes import statements
from liftcore.meshes.surface import Indices, Points


class Texture(NamedTuple):
    coordinates: Points  # (triangle, corner, 2)
    materials: Indices  # each triangle's, counted in `names`
    names: list[str]
    libraries: list[Path]


def read_texture(path: Path) -> Texture:
    """The triangles are those of `read_mesh`."""
    if suffix_of(path) != ".obj":
        raise FileError(path, "only an .obj file's texture can be carried over")
    places, triangles, materials, names, libraries = [], [], [], [""], []
    for number, (kind, *words) in statements(read_bytes(path)):
        try:
            if kind == "vt":
                places.append([float(words[0]), float([*words, "0"][1])])
            elif kind == "usemtl":
                names.append(" ".join(words))
            elif kind == "mtllib":
                libraries.append(path.parent / " ".join(words))
            elif kind == "f":
                fan = [places[i - (i > 0)] for i in (int(word.split("/")[1]) for word in words)]
                triangles += [(fan[0], fan[k - 1], fan[k]) for k in range(2, len(fan))]
                materials += [len(names) - 1] * (len(fan) - 2)
        except (IndexError, ValueError):
            raise FileError(path, f"line {number} lacks its texture coordinates") from None
    return Texture(np.array(triangles), np.array(materials, np.intp), names, libraries)


def write_textured(path: Path, points: Points, faces: Indices, texture: Texture) -> None:
    corners = np.stack([faces, np.arange(faces.size).reshape(-1, 3)], -1).reshape(-1, 6) + 1
    starts = np.flatnonzero(np.diff(texture.materials, prepend=-1))
    with replacing(path) as file:
        for library in texture.libraries:
            file.write(b"mtllib %s\n" % os.fsencode(os.path.relpath(library, path.parent)))
        np.savetxt(file, points, "v %.17g %.17g %.17g")
        np.savetxt(file, texture.coordinates.reshape(-1, 2), "vt %.9g %.9g")
        for start, run in zip(starts, np.split(corners, starts[1:]), strict=True):
            name = texture.names[texture.materials[start]]
            file.write(b"usemtl %s\n" % name.encode() * bool(name))
            np.savetxt(file, run, "f %d/%d %d/%d %d/%d")
