import json
import time

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

import liftcore as lc
from bench import remeshed, shapes as bench
from bench.animals import ball, creature
from bench.mesh_defects import DEFECTS
from liftcore.cli import main
from liftcore.io.meshes import read_mesh, write_mesh
from liftcore.io.textures import read_texture
from liftcore.meshes import first_guess
from liftcore.meshes.surface import Surface
from liftcore.tasks.shapes import match, surface_map
from tests.shape_matching import oracles as shapes


@pytest.fixture
def small_levels(monkeypatch):
    """The whole way from coarse to fine, at a fraction of the faces."""
    monkeypatch.setattr(first_guess, "FACES", 160)
    monkeypatch.setattr(first_guess, "GENERATIONS", 1)


@pytest.fixture(scope="module")
def poses():
    (source, rest), (target, places) = creature(600), creature(700, 1, bend=0.4)
    target, numbers = bench.disguised(target)
    return source, target, numbers[np.linalg.norm(rest[:, None] - places, axis=2).argmin(1)]


@pytest.mark.parametrize("described_faces", [50_000, 900])
def test_another_pose_and_triangulation(poses, described_faces, small_levels, monkeypatch):
    monkeypatch.setattr(match, "DESCRIBED_FACES", described_faces)
    monkeypatch.setattr(surface_map, "FITTED_FACES", described_faces - 100)
    source, target, truth = poses
    seen = []
    result = lc.match_shapes(source, target, faces=300, callback=seen.append)
    shapes.check_matching(result)
    assert (result.status, result.bound_for) == ("converged", "reduced")
    assert {len(step.source_faces) for step in seen} == {160, 300}
    assert result.lower_bound <= result.energy
    errors = bench.errors(target, result.solution, truth)
    # The triangulations differ, so the truth itself is only good to an edge.
    edge = np.sqrt(Surface(*target).of_unit_area().squares).mean()
    assert errors.mean() < edge
    assert errors.max() < bench.FAR
    assert result.surface_map.flipped < 0.02
    assert result.surface_map.coverage > 0.97


@pytest.mark.parametrize(("faces", "bound_for"), [(160, "reduced"), (1000, "full")])
def test_a_disguised_copy_gives_the_identity(faces, bound_for, small_levels):
    mesh = creature(200)[0]
    copy, numbers = bench.disguised(mesh)
    result = lc.match_shapes(mesh, copy, faces=faces)
    assert np.array_equal(result.solution, numbers)
    assert result.bound_for == bound_for


def test_long_faces_match_their_own_subdivision(small_levels):
    box, cylinder = trimesh.creation.box((1, 2, 4)), trimesh.creation.cylinder(1, 4, sections=12)
    for mesh in box, cylinder:
        finer = mesh.subdivide()
        found = finer.vertices[lc.match_shapes(mesh, finer).solution]
        # Up to the shapes' symmetries.
        np.testing.assert_allclose(np.abs(found[:, 2]), np.abs(mesh.vertices[:, 2]))
        np.testing.assert_allclose(*(np.linalg.norm(p, axis=1) for p in (found, mesh.vertices)))


def test_a_real_pose_without_a_limb(data):
    source, whole = (read_mesh(data / f"meshes/tosca_wolf/wolf{pose}.off") for pose in (0, 2))
    (source, kept), (target, numbers) = bench.without_limb(source), bench.disguised(whole)
    with pytest.warns(lc.MeshRepairWarning, match="source is open"):
        result = lc.match_shapes(source, target)
    shapes.check_matching(result)
    errors = bench.errors(target, result.solution, numbers[kept])
    assert errors.mean() < 0.03
    assert errors.max() < bench.FAR


@pytest.mark.parametrize("hint", ["landmarks", "features"])
def test_hints_choose_among_symmetries(hint, small_levels):
    source, target = ball(150), ball(170, 1)
    turned = Rotation.from_rotvec([1, 2, 0.5]).apply(source[0])
    truth = np.linalg.norm(turned[:, None] - target[0], axis=2).argmin(1)
    marks = np.arange(0, 150, 19)
    hints = {"landmarks": np.c_[marks, truth[marks]], "features": (1e6 * turned, 1e6 * target[0])}
    result = lc.match_shapes(source, target, faces=160, **{hint: hints[hint]})
    assert np.linalg.norm(target[0][result.solution] - turned, axis=1).mean() < 0.2
    assert hint == "features" or np.array_equal(result.solution[marks], truth[marks])


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"max_iter": 1}, "max_iter"),
        ({"callback": bool, "tol": 0}, "stopped"),
    ],
)
def test_an_early_end_still_answers(poses, options, status, small_levels):
    started = time.perf_counter()
    result = lc.match_shapes(*poses[:2], faces=300, **options)
    assert result.status == status
    assert result.seconds <= time.perf_counter() - started
    assert result.solution.shape == (600,)
    assert len(np.unique(result.solution)) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faces": 3}, "faces must be 20 or more"),
        ({"membrane": -1}, "membrane must be"),
        ({"bending": 1e200}, "bending must be"),
        ({"landmarks": [1, 2]}, r"landmarks must have the shape \(n, 2\)"),
        (
            {"landmarks": [[1, 30]]},
            r"below 20 in the source and 30 in the target, got 30 at \(0, 1\)",
        ),
        ({"landmarks": [[1, 2], [1, 3]]}, "source vertex 1 two partners"),
        ({"features": (np.ones((20, 2)), np.ones((30, 3)))}, "features must have the shapes"),
        ({"features": (np.ones(20), np.full(30, np.nan))}, "features must be finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        lc.match_shapes(ball(20), ball(30), **options)


def test_interpolation_meets_both_shapes_and_keeps_lengths():
    source, bent = creature(400)[0], creature(400, bend=1.0)[0]
    target, numbers = bench.disguised(bent)
    start, middle, end = lc.interpolate_shapes(source, target, numbers, [0, 0.5, 1])
    np.testing.assert_allclose(start, source[0], atol=1e-9)
    _, moved, _ = trimesh.registration.procrustes(end, bent[0], reflection=False)
    np.testing.assert_allclose(moved, bent[0], atol=1e-9)
    volumes = [
        trimesh.Trimesh(points, source[1]).volume
        for points in (start, middle, (start + end) / 2, end)
    ]
    expected = (volumes[0] + volumes[3]) / 2
    assert abs(volumes[1] - expected) < abs(volumes[2] - expected) / 2
    with pytest.raises(ValueError, match="solution must be vertex numbers from 0 to 399"):
        lc.interpolate_shapes(source, target, numbers + 1, 0.5)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = creature(60)[0]
    copy, numbers = bench.disguised(mesh)
    trimesh.Trimesh(mesh[0], mesh[1][:, ::-1], process=False).export("a.obj")
    write_mesh(tmp_path / "b.ply", *copy, np.zeros((60, 3), np.uint8))
    return numbers


def test_the_command_writes_all_its_files(files, tmp_path, capsys):
    (tmp_path / "marks.csv").write_text(f"# nose\n3, {files[3]}\n")
    words = "match a.obj b.ply -o map.txt --triangles t.npy --coloured c.ply d.ply --json"
    words += " --preview p.png --morph m.ply --frames 3 --landmarks marks.csv"
    assert main(words.split()) == 0
    printed = capsys.readouterr()
    assert "source has 116 of 116 faces inside out" in printed.err
    assert json.loads(printed.out)["consistent"]
    assert np.array_equal(np.loadtxt("map.txt"), files)
    triangles = np.load("t.npy")
    assert np.array_equal(files[triangles[:, 0]], triangles[:, 1])
    own, other, last = (
        trimesh.load(name, process=False) for name in ("c.ply", "d.ply", "m-002.ply")
    )
    assert np.array_equal(own.visual.vertex_colors, other.visual.vertex_colors[files])
    np.testing.assert_allclose(last.vertices, own.vertices, atol=1e-6)
    left, right = np.hsplit(np.asarray(Image.open("p.png")).astype(int), 2)
    assert left.std() > 20
    assert np.abs(left - right).mean() < 0.5


def test_the_command_says_when_there_are_no_triangles(files, tmp_path, capsys):
    assert (
        main(
            [
                "match",
                "a.obj",
                "b.ply",
                "-o",
                "map.npy",
                "--triangles",
                "t.txt",
                "--max-iter",
                "0",
                "--json",
            ]
        )
        == 1
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out)["energy"] is None
    assert "t.txt: not written" in printed.err
    assert np.load("map.npy").shape == (60,)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.obj ring.off -o map.txt", "a.obj: source has genus 0 and target has genus 1"),
        ("a.obj b.ply -o map.txt --textured t.obj", "b.ply: only an .obj"),
        ("b.ply a.obj -o map.txt --textured t.obj", "lacks its texture coordinates"),
        ("a.obj b.ply -o map.txt --transfer ring.off v.txt", "ring.off: line 1"),
        ("a.obj gone.obj -o map.txt", "gone.obj: No such file"),
        ("a.obj b.ply -o map.png", "map.png: the name must end in"),
        ("a.obj b.ply -o map.txt --coloured c.ply b.ply", "b.ply: would overwrite"),
        ("a.obj b.ply -o map.txt --landmarks ring.off", "ring.off: line 1 should hold two vertex"),
        ("a.obj b.ply -o map.txt --morph m.ply --frames 1", "--frames must be 2 or more"),
    ],
)
def test_the_command_refuses(files, words, message, capsys):
    trimesh.Trimesh(*shapes.torus()).export("ring.off")
    assert main(["match", *words.split()]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("side", [0, 1])
def test_points_lie_on_the_users_own_faces(side, poses, small_levels):
    *meshes, truth = poses
    for defect in "handles", "holes", "edges with three faces":
        meshes[side] = DEFECTS[defect](meshes[side])
    meshes[1] = meshes[1][0], meshes[1][1][:, ::-1]
    with pytest.warns(lc.MeshRepairWarning):
        result = lc.match_shapes(*meshes, faces=160)
    found, (points, faces) = result.surface_map, meshes[1]
    assert np.array_equal(found.corners, faces[found.face])
    assert found.barycentric.min() >= 0
    assert np.allclose(found.barycentric.sum(1), 1)
    assert np.allclose(found.transfer(points), found.transfer(points[faces], per_corner=True))
    assert bench.errors(poses[1], result.solution[:600], truth).mean() < 0.05
    with pytest.raises(ValueError, match="values must have a row for each"):
        found.transfer(points[1:])


def test_the_elastic_weights_raise_the_energy(poses, small_levels):
    plain, stiff, bent = (
        lc.match_shapes(*poses[:2], faces=160, **weights).lower_bound
        for weights in ({}, {"membrane": 0.2}, {"bending": 1})
    )
    assert plain < min(stiff, bent) / 1.05


def test_a_symmetric_shape_draws_a_warning(small_levels):
    (points, faces), (others, other_faces) = ball(300), ball(330, 1)
    source, target = (points * [3, 2, 1], faces), (others[:, [2, 0, 1]] * [3, 2, 1], other_faces)
    with pytest.warns(UserWarning, match="another matching costs only") as caught:
        lc.match_shapes(source, target, faces=160)
    assert caught[0].filename == __file__


def test_the_programme_overrules_a_guess_that_swaps_limbs(data):
    files = (data / f"meshes/smal_r/{name}.off" for name in ("cow2", "fox"))
    source, target, own, other = remeshed.labelled_pair(*files)
    result = lc.match_shapes(source, target, faces=400)
    assert bench.errors(target, result.solution[own], other).mean() < 0.045


def test_the_command_transfers_values_and_a_texture(files, tmp_path, capsys):
    points, faces = read_mesh(tmp_path / "b.ply")
    charts = np.where(points[faces].mean(1)[:, :1, None] > points[:, 0].mean(), 1000, 0)
    coordinates = (points[faces][..., :2] + charts).reshape(-1, 2)
    lines = ["mtllib skin.mtl", *(f"v {x} {y} {z}" for x, y, z in points), "usemtl fur"]
    lines += [f"vt {u} {v}" for u, v in coordinates]
    corners = np.dstack([faces + 1, np.arange(-faces.size, 0).reshape(-1, 3)])
    lines += ["f " + " ".join(f"{v}/{t}" for v, t in face) for face in corners]
    (tmp_path / "c.obj").write_text("\n".join(lines))
    np.save("own.npy", points[files])
    np.savetxt("other.txt", points)
    words = "match a.obj c.obj -o map.txt --points p.csv --transfer other.txt v.npy --json"
    words += " --textured t.obj --features own.npy other.txt --membrane 0.1 --bending 0"
    assert main(words.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["flipped"] < 0.1 < 0.9 < report["coverage"]
    rows = np.loadtxt("p.csv", delimiter=",")
    at_points = (rows[:, 1:, None] * points[faces[rows[:, 0].astype(int)]]).sum(1)
    np.testing.assert_allclose(at_points, np.load("v.npy"), atol=1e-9)
    assert np.abs(at_points - points[files]).mean() < 0.01 * np.ptp(points)
    texture = read_texture(tmp_path / "t.obj")
    assert (texture.names[-1], texture.libraries) == ("fur", [tmp_path / "skin.mtl"])
    assert np.ptp(texture.coordinates, axis=1).max() < 200 < np.ptp(texture.coordinates)


def test_unlike_animals_are_matched_with_few_flips(data):
    files = (data / f"meshes/smal_r/{name}.off" for name in ("MaleLion800", "fox"))
    source, target, _, _ = remeshed.labelled_pair(*files)
    found = lc.match_shapes(source, target, faces=400).surface_map
    assert found.flipped < 0.01 and found.coverage > 0.95


@pytest.mark.parametrize("marked", [False, True])
def test_the_elastic_energy_alone_needs_no_guess(marked, monkeypatch):
    monkeypatch.setattr(match, "best_guess", None)
    source = creature(150)[0]
    target, truth = bench.disguised((source[0] * [1, 1.05, 0.97], source[1]))
    landmarks = [[0, truth[0]]] if marked else None
    result = lc.match_shapes(source, target, descriptors=0, landmarks=landmarks)
    assert result.gap < 1e-3 and np.mean(result.solution == truth) > 0.95
    if not marked:
        plain = lc.ShapeMatching(source, target, descriptors=0).solve()
        assert result.energy == pytest.approx(plain.energy, rel=1e-3)


def test_only_the_weights_ratios_change_a_matching(poses, small_levels):
    plain, scaled = (
        lc.match_shapes(*poses[:2], faces=160, descriptors=k, membrane=0.05 * k, bending=0.1 * k)
        for k in (1, 4)
    )
    assert scaled.lower_bound == pytest.approx(4 * plain.lower_bound, rel=1e-2)
