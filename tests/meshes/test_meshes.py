"""Reading, mending and decimating meshes. trimesh is the independent judge."""

import struct

import numpy as np
import pytest
import trimesh

from bench.animals import ball, creature
from liftcore.io import ply
from liftcore.io.files import FileError
from liftcore.io.meshes import read_mesh
from liftcore.io.tables import read_pairs
from liftcore.meshes.decimation import decimated
from liftcore.meshes.intrinsic import described, geodesics
from liftcore.meshes.repair import mended
from liftcore.meshes.surface import Surface
from tests.shape_matching import oracles as shapes

POINTS, FACES = creature(80)[0]
FORMATS = {
    "a.obj": {},
    "a.OFF": {},
    "a.stl": {},
    "text.stl": {"file_type": "stl_ascii"},
    "a.ply": {},
    "text.ply": {"encoding": "ascii"},
}


def exported(folder, name):
    trimesh.Trimesh(POINTS, FACES, process=False).export(folder / name, **FORMATS[name])
    return folder / name


def assert_closed(surface, genus=0):
    mesh = trimesh.Trimesh(surface.points, surface.faces, process=False)
    assert mesh.is_volume
    assert mesh.euler_number == 2 - 2 * genus
    assert len(np.unique(surface.faces)) == len(surface.points)


@pytest.mark.parametrize("name", FORMATS)
def test_reads_what_trimesh_writes(name, tmp_path):
    points, faces = read_mesh(exported(tmp_path, name))
    assert len(points) == len(POINTS)
    np.testing.assert_allclose(points[faces], POINTS[FACES], atol=1e-6)
    assert name.endswith("stl") or np.array_equal(faces, FACES)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_read_or_named(name, tmp_path):
    path, rng = exported(tmp_path, name), np.random.default_rng(0)
    whole, refused = path.read_bytes(), 0
    for trial in range(120):
        place = int(len(whole) * rng.random() ** 3)
        tail = rng.choice(list(b"9-e. \n/\xff\0"), 3).astype("u1").tobytes() + whole[place + 3 :]
        path.write_bytes(whole[:place] + tail * (trial % 2))
        try:
            points, faces = read_mesh(path)
        except FileError as error:
            refused += str(error).startswith(str(path))
        else:
            assert trial % 2 or name == "a.obj", "only OBJ does not say how long it is"
            assert 0 <= faces.min() <= faces.max() < len(points)
    assert refused >= 50


SQUARE = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
PLY_HEAD = (
    "ply\nformat {} 1.0\nelement vertex 4\nproperty float x\nproperty float y\nproperty float z\n"
    "element face 1\nproperty list uchar int vertex_index\nend_header\n"
)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.obj",
            "\ufeffv 0 0 0 1\r\nv 1 0 0\r\nvt 0 0\r\nv 1 1 0\rv 0 1 0\nf 1/1 2//1 \\\n-2 -1 # ok",
        ),
        ("a.off", f"COFF # a square\n\n4 1 0\n{SQUARE}4 0 1 2 3 255 0 0"),
        ("a.off", f"OFF4 1 0\n{SQUARE}4 0 1 2 3".encode("utf-16")),
        ("a.ply", PLY_HEAD.format("ascii") + SQUARE + "4 0 1 2 3 9 9"),
        (
            "a.ply",
            PLY_HEAD.format("binary_big_endian").encode()
            + struct.pack(">12fB4i", *map(float, SQUARE.split()), 4, 0, 1, 2, 3),
        ),
    ],
)
def test_dialects(name, content, tmp_path):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    points, faces = read_mesh(tmp_path / name)
    assert points.ravel().tolist() == list(map(float, SQUARE.split()))
    assert faces.tolist() == [[0, 1, 2], [0, 2, 3]]


def ply_of(polygons, form):
    head = PLY_HEAD.format(form).replace("face 1", f"face {len(polygons)}")
    rows = [(len(corners), *corners) for corners in polygons]
    if form == "ascii":
        return (head + SQUARE + "\n".join(" ".join(map(str, row)) for row in rows)).encode()
    body = [struct.pack(f"<B{row[0]}i", *row) for row in rows]
    return b"".join([head.encode(), struct.pack("<12f", *map(float, SQUARE.split())), *body])


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian"])
def test_ply_is_read_row_by_row_only_if_its_polygons_differ(form, tmp_path, monkeypatch):
    rows_read, row_by_row = [], ply._row_by_row
    monkeypatch.setattr(ply, "_row_by_row", lambda *a: rows_read.append(a[2]) or row_by_row(*a))
    (tmp_path / "a.ply").write_bytes(ply_of(50 * [(0, 1, 2), (0, 2, 3)], form))
    assert read_mesh(tmp_path / "a.ply")[1].tolist() == 50 * [[0, 1, 2], [0, 2, 3]]
    assert max(rows_read) == 1
    for polygons in [(3, 2, 1), (0, 1, 2, 3)], [(0, 1, 2, 3), (3, 2, 1)]:
        (tmp_path / "a.ply").write_bytes(ply_of(polygons, form))
        faces = read_mesh(tmp_path / "a.ply")[1].tolist()
        assert sorted(faces) == [[0, 1, 2], [0, 2, 3], [3, 2, 1]]


def test_reads_what_modelling_tools_write(data):
    paths = [*data.glob("meshes/formats/*"), *data.glob("meshes/spot/*.obj")]
    assert len(paths) > 10
    for path in paths:
        area = trimesh.load(path, force="mesh", process=False).area
        # A quad that is not flat can be cut in two ways.
        assert Surface(*read_mesh(path)).areas.sum() == pytest.approx(area, rel=1e-2), path


def test_seams_are_welded_and_spare_vertices_follow():
    soup = np.r_[
        POINTS[FACES].reshape(-1, 3) + np.random.default_rng(0).normal(0, 1e-9, (FACES.size, 3)),
        POINTS[:1] * 1.01,
    ]
    faces = np.arange(FACES.size).reshape(-1, 3)
    mesh = mended("source", (soup, np.r_[faces, faces[:2], [[0, 0, 1]]]))
    assert_closed(mesh.surface)
    assert (len(mesh.numbers), mesh.notices) == (80, [])
    np.testing.assert_allclose(soup[mesh.numbers[mesh.places]][:-1], soup[:-1], atol=1e-7)
    np.testing.assert_allclose(soup[mesh.numbers[mesh.places[-1]]], POINTS[0], atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_holes_loose_pieces_and_turned_faces_are_mended(seed):
    rng, (points, faces) = np.random.default_rng(seed), ball(300, seed)
    faces = faces[~np.isin(faces, [0, 1, 2, 200]).any(1)]
    turned = rng.random(len(faces)) < seed / 7
    faces = np.where(turned[:, None], faces[:, ::-1], faces)
    crumb = ball(5)
    mesh = mended("target", (np.r_[points, crumb[0] / 20], np.r_[faces, crumb[1] + 300]))
    assert_closed(mesh.surface)
    notices = [
        "target has 6 faces in loose pieces, which follow the rest",
        "target is open: closed 2 holes",
    ]
    notices += [f"target has {turned.sum()} of {len(faces)} faces inside out: turned them"] * (
        seed > 0
    )
    assert mesh.notices == notices


def moebius_strip():
    angles = np.arange(7) * 2 * np.pi / 7
    return np.c_[np.cos(2 * angles), np.sin(2 * angles), np.sin(angles)], (
        np.arange(7)[:, None] + [0, 1, 2]
    ) % 7


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (
            (np.r_[POINTS, POINTS + 5], np.r_[FACES, np.where(FACES == 7, 7, FACES + 80)]),
            "falls into 2 pieces",
        ),
        ((np.r_[POINTS, POINTS + 5], np.r_[FACES, FACES + 80]), "falls into 2 pieces"),
        ((ball(80)[0], ball(80)[1][ball(80)[1].min(1) > 40]), "has a hole of"),
        (moebius_strip(), "cannot be oriented"),
        ((POINTS * [1, 0, 0], FACES), "has no area"),
        ((POINTS, FACES + 1), "faces must be vertex numbers from 0 to 79, got 80"),
        ((POINTS[:, :2], FACES), r"vertices must have the shape \(n, 3\)"),
        ((np.where(POINTS[3, 1] == POINTS, np.nan, POINTS), FACES), r"NaN at \(3, 1\)"),
        ((POINTS, FACES[:2]), "2 distinct faces"),
    ],
)
def test_what_cannot_be_mended_is_named(mesh, message):
    with pytest.raises(ValueError, match=f"source .*{message}"):
        mended("source", mesh)


@pytest.mark.parametrize("faces", [4, 30, 200])
@pytest.mark.parametrize("genus", [0, 1])
def test_decimation_keeps_the_topology(genus, faces):
    surface = mended("source", shapes.torus(30, 14) if genus else creature(400)[0]).surface
    coarse, kept, owner = decimated(surface, faces)
    assert_closed(coarse, genus)
    assert len(coarse.faces) == faces or (genus and faces < len(coarse.faces) <= 20)
    assert np.array_equal(coarse.points, surface.points[kept])
    assert np.array_equal(owner[kept], np.arange(len(kept)))


def test_the_sphere_has_its_known_spectrum_curvature_and_distances():
    sphere = Surface(*ball(1200))
    samples, degrees = described(sphere), np.arange(1, 4).repeat([3, 5, 7])
    np.testing.assert_allclose(samples.eigenvalues[1:16], 4 * np.pi * degrees * (degrees + 1), 0.02)
    assert sphere.integrated_mean_curvature().sum() == pytest.approx(4 * np.pi, rel=0.01)
    arcs = np.arccos((sphere.points @ sphere.points[0]).clip(-1, 1))
    assert np.abs(geodesics(sphere, np.array([0]))[0] - arcs).mean() < 0.03


@pytest.mark.parametrize(
    "text",
    [
        "0 5\n3 7",
        "from,to\r\n0,5,\r\n,\r\n3;7 # tail",
        "0.0e+00 5.0\n3 7",
        "Target,Source\n5,0\n7,3",
    ],
)
def test_landmarks_as_tools_write_them(text, tmp_path):
    (tmp_path / "marks.csv").write_text(text)
    assert read_pairs(tmp_path / "marks.csv").tolist() == [[0, 5], [3, 7]]


@pytest.mark.parametrize("line", ["#N/A,5", "1.5 2", "-1 2", "1 2 3", "nose 2", "1.000;2"])
def test_a_bad_landmark_is_named(line, tmp_path):
    (tmp_path / "marks.csv").write_text(f"3,7\n{line}")
    with pytest.raises(FileError, match=r"line 2 should hold (two )?vertex numbers"):
        read_pairs(tmp_path / "marks.csv")
