"""`liftcore match`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core import checks
from liftcore.io import tables, textures
from liftcore.io.files import check_writable
from liftcore.io.images import write_picture
from liftcore.io.mesh_pictures import pictured, position_colours
from liftcore.io.meshes import read_mesh, write_mesh
from liftcore.meshes.similarity import BENDING_WEIGHT
from liftcore.meshes.surface import Surface
from liftcore.meshes.surface_points import carried_texture
from liftcore.solvers.shape_matching.solver import MEMBRANE_WEIGHT
from liftcore.tasks.shapes.match import match_shapes
from liftcore.tasks.shapes.morph import aligned, interpolate_shapes

MOST_FRAMES = 1000


def add_command(commands: Any) -> None:
    summary = "find a target vertex for each source vertex of two meshes"
    example = "standing.obj sitting.ply -o map.txt --preview look.png"
    parser = inputs.task_parser(commands, "match", summary, example, run)
    add = parser.add_argument
    add("source", type=Path, help="an .obj, .ply, .off or .stl file")
    add("target", type=Path, help="likewise")
    inputs.add_output(parser, "a target vertex for each source vertex, from 0: .txt, .csv or .npy")
    text = "the faces of each mesh that the linear programme matches (default: 1000 or 400)"
    add("--faces", type=int, metavar="N", help=text)
    text = "a text file with a source vertex and its target vertex on each line, from 0"
    add("--landmarks", type=Path, metavar="FILE", help=text)
    text = "a row of numbers for each vertex, such as learned descriptors: .npy or text"
    add("--features", type=Path, nargs=2, default=[], metavar=("SOURCE", "TARGET"), help=text)
    text = "the weight of stretching (default: %(default)s)"
    add("--membrane", type=float, default=MEMBRANE_WEIGHT, metavar="W", help=text)
    text = "the weight of the intrinsic cost; 0 leaves the elastic energy alone (default: 1)"
    add("--descriptors", type=float, default=1.0, metavar="W", help=text)
    text = "the weight of changes of curvature (default: %(default)s)"
    add("--bending", type=float, default=BENDING_WEIGHT, metavar="W", help=text)
    text = "also write a target triangle and three barycentric weights for each source vertex"
    add("--points", type=Path, metavar="FILE", help=text)
    text = "read a row of values for each target vertex, and write them for the source's"
    add("--transfer", type=Path, nargs=2, default=[], metavar=("IN", "OUT"), help=text)
    text = "also write the source as an .obj file with the texture of the target's"
    add("--textured", type=Path, metavar="FILE", help=text)
    text = "also write the matched triangles, as three source and three target vertices a row"
    add("--triangles", type=Path, metavar="FILE", help=text)
    text = "also write both meshes as .ply, with partners in one colour"
    add("--coloured", type=Path, nargs=2, default=[], metavar=("SOURCE", "TARGET"), help=text)
    text = "also write shapes from source to target: NAME.ply gives NAME-000.ply and so on"
    add("--morph", type=Path, metavar="NAME", help=text)
    add("--frames", type=int, default=5, metavar="N", help="how many of those (default: 5)")
    add_solver_flags(parser)


def _frame_paths(arguments: argparse.Namespace) -> list[Path]:
    if checks.integer("--frames", arguments.frames, least=2) > MOST_FRAMES:
        raise ValueError(f"--frames must be {MOST_FRAMES} or less, got {arguments.frames}")
    if (name := arguments.morph) is None:
        return []
    check_writable(name, [".ply"])
    return [name.with_stem(f"{name.stem}-{frame:03}") for frame in range(arguments.frames)]


def run(arguments: argparse.Namespace) -> int:
    files = {name: getattr(arguments, name) for name in ("source", "target", "landmarks")}
    frames = _frame_paths(arguments)
    values_file, transferred = arguments.transfer or (None, None)
    written = arguments.triangles, arguments.points, transferred
    inputs.check_targets(
        arguments,
        [*files.values(), *arguments.features, values_file],
        *written,
        arguments.textured,
        *arguments.coloured,
        *frames,
    )
    for path in filter(None, (arguments.output, *written)):
        check_writable(path, tables.TABLE_SUFFIXES)
    if arguments.textured:
        check_writable(arguments.textured, [".obj"])
    for path in *arguments.coloured, *frames:
        check_writable(path, [".ply"])
    source, target = read_mesh(arguments.source), read_mesh(arguments.target)
    landmarks = arguments.landmarks and tables.read_pairs(arguments.landmarks)
    counts = len(source[0]), len(target[0])
    features = tuple(map(tables.read_vertex_rows, arguments.features, counts)) or None
    values: Any = values_file and tables.read_vertex_rows(values_file, counts[1])
    texture = arguments.textured and textures.read_texture(arguments.target)

    with Run(arguments, **files) as solving:
        options = solving.options()
        options.update(faces=arguments.faces, landmarks=landmarks, features=features)
        options.update(descriptors=arguments.descriptors)
        options.update(membrane=arguments.membrane, bending=arguments.bending)
        result = match_shapes(source, target, **options)
        partners: Any = result.solution
        tables.write_table(arguments.output, partners)
        if arguments.triangles and result.triangles is not None:
            tables.write_table(arguments.triangles, result.triangles)
        points = result.surface_map
        assert points is not None
        if arguments.points:
            tables.write_table(arguments.points, np.c_[points.face, points.barycentric])
        if transferred:
            tables.write_table(transferred, points.transfer(values))
        if texture:
            carried = texture._replace(
                coordinates=carried_texture(points, source[1], target[0], texture.coordinates),
                materials=texture.materials[points.face[source[1][:, 0]]],
            )
            textures.write_textured(arguments.textured, *source, carried)

        colours = position_colours(Surface(*target))
        shades = colours[partners], colours
        for path, mesh, shade in zip(arguments.coloured, (source, target), shades, strict=False):
            write_mesh(path, *mesh, shade)
        if arguments.preview:
            used = np.unique(source[1])
            beside = Surface(aligned(target[0], source[0][used], partners[used]), target[1])
            write_picture(arguments.preview, pictured([Surface(*source), beside], shades))
        if frames:
            shapes = interpolate_shapes(source, target, partners, np.linspace(0, 1, len(frames)))
            for path, shape in zip(frames, shapes, strict=True):
                write_mesh(path, shape, source[1], shades[0])

        found = result.triangles is not None
        figures = {
            "faces": len(result.source_faces),
            "bound_for": result.bound_for,
            "consistent": found,
            "flipped": points.flipped,
            "coverage": points.coverage,
        }
        status = solving.report(result, figures)
    if arguments.triangles and not found:
        inputs.say("error", f"{arguments.triangles}: not written, as no whole matching was found")
    elif not found and result.status != "converged":
        inputs.say("warning", "stopped before a whole matching was found: the map is a guess")
    return status or int(bool(arguments.triangles) and not found)
