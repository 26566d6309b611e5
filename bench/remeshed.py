"""Shape matching on the remeshed FAUST, SCAPE and SMAL shapes, clean and with a scan's faults."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path

import numpy as np

from bench import measure
from bench.animals import Mesh
from bench.mesh_defects import DEFECTS
from bench.shapes import disguised, errors, functional_maps, ours
from liftcore.io.meshes import read_mesh
from liftcore.meshes.surface import Indices, Surface

SETS = "faust_r", "scape_a", "smal_r"


def labelled_pair(first: Path, second: Path) -> tuple[Mesh, Mesh, Indices, Indices]:
    """Return the source, the disguised target, and vertices of each that are partners."""
    own, other = (np.loadtxt(path.with_suffix(".vts"), np.intp) - 1 for path in (first, second))
    target, numbers = disguised(read_mesh(second))
    return read_mesh(first), target, own, numbers[other]


def _cells(source: Mesh, target: Mesh, own: Indices, other: Indices, device: str) -> list[str]:
    result, megabytes = measure.apart(ours, source, target, device)
    error, found = errors(target, result.solution[own], other).mean(), result.surface_map
    shares = f"{100 * found.flipped:.1f}", f"{100 * found.coverage:.1f}"
    return [f"{error:.4f}", *shares, f"{result.seconds:.0f}", f"{megabytes:.0f}"]


def _finer(mesh: Mesh) -> Mesh:
    surface = Surface(*mesh).subdivided().subdivided()
    return surface.points, surface.faces


def main() -> None:
    parser = measure.device_flags(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds meshes/")
    arguments = parser.parse_args()
    measure.announce(arguments.device)
    names = "error", "flipped %", "coverage %", "seconds", "MB"
    files = {name: sorted((arguments.data / "meshes" / name).glob("*.off")) for name in SETS}
    measure.print_header("set", "pair", *names, "pyFM's error", "seconds")
    for name in SETS:
        for first, second in itertools.combinations(files[name], 2):
            source, target, own, other = pair = labelled_pair(first, second)
            found, seconds = measure.timed(partial(functional_maps, source, target))
            peer = f"{errors(target, found[own], other).mean():.4f}", f"{seconds:.0f}"
            cells = _cells(*pair, arguments.device)
            measure.print_row(name, f"{first.stem}, {second.stem}", *cells, *peer)

    source, target, own, other = labelled_pair(*files["faust_r"][:2])
    measure.print_header("the first pair's source has", *names)
    for name, spoil in DEFECTS.items():
        measure.print_row(name, *_cells(spoil(source), target, own, other, arguments.device))
    cells = _cells(_finer(source), _finer(target), own, other, arguments.device)
    measure.print_row(f"{16 * len(source[1]):,} faces, like the target", *cells)


if __name__ == "__main__":
    main()
