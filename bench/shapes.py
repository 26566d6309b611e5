"""Shape matching beside pyFM's functional maps with ZoomOut, on poses with known partners."""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import liftcore as lc
from bench import measure
from bench.animals import Mesh
from liftcore.io.meshes import read_mesh
from liftcore.meshes.intrinsic import geodesics
from liftcore.meshes.repair import mended
from liftcore.meshes.surface import Indices, Points, Surface

# The source, the target, and whether the source loses a limb.
PAIRS = [
    ("sumner_cat/cat-reference.obj", "sumner_cat/cat-01.obj", False),
    ("sumner_cat/cat-reference.obj", "sumner_cat/cat-05.obj", False),
    ("sumner_cat/cat-01.obj", "sumner_cat/cat-05.obj", False),
    ("tosca_wolf/wolf0.off", "tosca_wolf/wolf1.off", False),
    ("tosca_wolf/wolf0.off", "tosca_wolf/wolf2.off", False),
    ("tosca_wolf/wolf1.off", "tosca_wolf/wolf2.off", False),
    ("sumner_horse/horse-01.obj", "sumner_horse/horse-05.obj", False),
    ("tosca_wolf/wolf0.off", "tosca_wolf/wolf1.off", True),
    ("sumner_cat/cat-reference.obj", "sumner_cat/cat-05.obj", True),
]

# On a surface of area 1. A limb is longer than the first, and partners of swapped ones are further
# apart than the second.
LIMB_LENGTH, FAR = 0.27, 0.2
SCORED_VERTICES = 1500


def disguised(mesh: Mesh, seed: int = 0) -> tuple[Mesh, Indices]:
    """Return the mesh shuffled, turned, scaled and shifted, and each old vertex's new number."""
    from scipy.spatial.transform import Rotation

    rng = np.random.default_rng(seed)
    numbers = rng.permutation(len(mesh[0]))
    points = 37 * Rotation.from_quat(rng.normal(size=4)).apply(mesh[0][np.argsort(numbers)]) + 5
    return (points, rng.permutation(numbers[mesh[1]])), numbers


def without_limb(mesh: Mesh) -> tuple[Mesh, Indices]:
    """Cut off the third of the points that are furthest apart. Return the vertices that stay."""
    surface = Surface(*mesh).of_unit_area()
    tips = [geodesics(surface, np.zeros(1, np.intp)).argmax()]
    for _ in range(2):
        tips.append(geodesics(surface, np.array(tips)).min(0).argmax())
    distances = geodesics(surface, np.array(tips[-1:]))[0]
    faces = mesh[1][(distances[mesh[1]] > LIMB_LENGTH).all(1)]
    kept, faces = np.unique(faces, return_inverse=True)
    return (mesh[0][kept], faces.reshape(-1, 3)), kept


def errors(target: Mesh, found: Any, truth: Indices) -> Points:
    """Return geodesic distances over the root of the area, for a random sample of vertices."""
    closed = mended("target", target)
    some = np.random.default_rng(0).permutation(len(truth))[:SCORED_VERTICES]
    some = some[: 10**8 // len(target[1]) // 2]  # a row of distances is as long as the mesh
    distances = geodesics(closed.surface, closed.places[truth[some]])
    return np.asarray(distances[np.arange(len(some)), closed.places[found[some]]])


def functional_maps(source: Mesh, target: Mesh) -> Any:
    from pyFM.functional import FunctionalMapping
    from pyFM.mesh import TriMesh

    first, second = (TriMesh(*mesh, area_normalize=True, center=True) for mesh in (target, source))
    model = FunctionalMapping(first, second)
    model.preprocess(subsample_step=5, descr_type="WKS", k_process=150)
    model.fit(K=(35, 35), w_descr=1, w_lap=1e-2, w_dcomm=1e-1, w_orient=1)
    return model.get_p2p(model.zoomout_refine(nit=15, step=5))


def ours(source: Mesh, target: Mesh, device: str, faces: int = 1000) -> tuple[Any, float]:
    warnings.simplefilter("ignore", lc.MeshRepairWarning)
    return lc.match_shapes(source, target, faces=faces, device=device), measure.peak_megabytes()


def _scored(distances: Points) -> str:
    return f"{distances.mean():.4f} ({100 * np.mean(distances > FAR):.1f} %)"


def compare_elastic(data: Path, device: str) -> None:
    """The energy of Schmidt and others alone, with no descriptors and no first guess."""
    warnings.simplefilter("ignore", lc.MeshRepairWarning)
    measure.print_header("pair", "gap", "seconds", "error of the matching", "when refined")
    for first, second, _ in (PAIRS[k] for k in (3, 4, 6, 0)):
        source, whole = (read_mesh(data / "meshes" / name) for name in (first, second))
        target, truth = disguised(whole)
        result = lc.match_shapes(source, target, descriptors=0, device=device)
        corners = np.asarray(result.triangles).transpose(1, 0, 2).reshape(2, -1)
        found = (
            errors(target, corners[1], truth[corners[0]]),
            errors(target, result.solution, truth),
        )
        figures = f"{result.gap:.1e}", f"{result.seconds:.0f}", *(f"{e.mean():.3f}" for e in found)
        measure.print_row(f"{Path(first).stem}, {Path(second).stem}", *figures)


def main() -> None:
    parser = measure.device_flags(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds meshes/")
    arguments = parser.parse_args()
    measure.announce(arguments.device)
    compare_elastic(arguments.data, arguments.device)
    measure.print_header(
        "pair", "faces", "error", "gap", "seconds", "MB", "pyFM's error", "seconds"
    )
    for (first, second, cut), faces in [*((pair, 1000) for pair in PAIRS), (PAIRS[2], 2000)]:
        source, whole = (read_mesh(arguments.data / "meshes" / name) for name in (first, second))
        target, truth = disguised(whole)
        if cut:
            source, kept = without_limb(source)
            truth = truth[kept]
        result, megabytes = measure.apart(ours, source, target, arguments.device, faces)
        peer = ["", ""]
        if faces == 1000:
            started = time.perf_counter()
            found, seconds = functional_maps(source, target), time.perf_counter() - started
            peer = [_scored(errors(target, found, truth)), f"{seconds:.0f}"]
        name = f"{Path(first).stem}{' less a limb' * cut}, {Path(second).stem}"
        figures = f"{result.gap:.0e}", f"{result.seconds:.0f}", f"{megabytes:.0f}"
        measure.print_row(
            name, faces, _scored(errors(target, result.solution, truth)), *figures, *peer
        )


if __name__ == "__main__":
    main()
