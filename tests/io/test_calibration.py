import json

import cv2
import numpy as np
import pytest
import trimesh

import liftcore as lc

MIDDLEBURY = """cam0=[100 0 8; 0 100 5; 0 0 1]
cam1=[100 0 11; 0 100 5; 0 0 1]
doffs=3
baseline=0.5
width=20
height=10
"""
KITTI = """P0: 1 0 0 0 0 1 0 0 0 0 1 0
P2: 1e2 0 8 4.5e1 0 100 5 0.2 0 0 1 0.002
P3: 1e2 0 11 -5.0 0 100 5 2.1 0 0 1 0.002
"""
RAW_KITTI = KITTI.replace("P2", "S_rect_02: 2e1 1e1\nP_rect_02").replace("P3", "P_rect_03")
DISPARITY = np.random.default_rng(0).uniform(1, 9, (10, 20))


@pytest.mark.parametrize("text", [MIDDLEBURY, MIDDLEBURY.replace("\n", "\r\n"), KITTI, RAW_KITTI])
def test_text_files(text, tmp_path):
    (tmp_path / "calib.txt").write_bytes(text.encode())
    rig = lc.Calibration.read(tmp_path / "calib.txt")
    assert (rig.focal, rig.baseline, rig.centre, rig.offset) == (100, 0.5, (8, 5), 3)
    np.testing.assert_allclose(rig.depth(DISPARITY), 50 / (DISPARITY + 3))


@pytest.mark.parametrize("suffix", ["yml", "xml", "json", "npy", "txt"])
def test_points_are_opencvs(suffix, tmp_path):
    cameras = [np.array([[90.0, 0, x], [0, 90, 5], [0, 0, 1]]) for x in (9, 12)]
    shift, plain = np.array([[-0.2], [0], [0]]), np.zeros(5)
    q = cv2.stereoRectify(
        cameras[0], plain, cameras[1], plain, (20, 10), np.eye(3), shift, flags=0
    )[4]
    path = tmp_path / f"rig.{suffix}"
    if suffix in ("npy", "txt"):
        (np.save if suffix == "npy" else np.savetxt)(path, q)
    else:
        file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
        file.write("M1", cameras[0])
        file.write("Q", q)
        file.release()
    expected = cv2.reprojectImageTo3D(DISPARITY.astype("f4"), q)
    np.testing.assert_allclose(lc.Calibration.read(path).points(DISPARITY), expected, 1e-4, 1e-6)


def test_a_cloud_has_the_known_points_in_their_colours(tmp_path):
    rig, disparity = lc.Calibration(100, 0.5), DISPARITY.copy()
    disparity[0, :3] = np.nan, 0, -1
    image = np.random.default_rng(0).integers(256, size=(10, 20, 3), dtype=np.uint8)
    rig.write_cloud(tmp_path / "cloud.ply", disparity, image, np.indices((10, 20))[0] < 9)
    cloud = trimesh.load(tmp_path / "cloud.ply")
    np.testing.assert_allclose(cloud.vertices, rig.points(disparity).reshape(-1, 3)[3:180], 1e-6)
    assert np.array_equal(cloud.colors[:, :3], image.reshape(-1, 3)[3:180])
    np.testing.assert_array_equal(rig.depth(disparity)[0, :3], [np.nan, np.inf, np.inf])


def test_plain_json_with_a_size(tmp_path):
    q = [[1, 0, 0, -8], [0, 1, 0, -5], [0, 0, 0, 100], [0, 0, 2, 0]]
    text = json.dumps({"Q": q, "rms": 0.3, "image_width": 20, "image_height": 10})
    (tmp_path / "rig.json").write_text(text)
    assert lc.Calibration.read(tmp_path / "rig.json") == lc.Calibration(
        100, 0.5, (8, 5), 0, (20, 10)
    )


def test_points_behind_the_cameras_are_told():
    with pytest.warns(UserWarning, match="behind the cameras"):
        lc.Calibration(100, -1).depth(DISPARITY)


def test_another_size_is_refused():
    with pytest.raises(ValueError, match="for images of 40x20 pixels, not 20x10"):
        lc.Calibration(100, 1, size=(40, 20)).depth(DISPARITY)
    with pytest.raises(ValueError, match=r"centre at \(300, 5\), outside images of 20x10"):
        lc.Calibration(100, 1, (300, 5)).depth(DISPARITY)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "neither Middlebury's"),
        (MIDDLEBURY.replace("baseline=0.5", ""), "baseline must have 1"),
        (MIDDLEBURY.replace("=0.5", "=0"), "baseline not 0"),
        (KITTI.replace("P3", "P4"), "P3 must have 12"),
        (MIDDLEBURY.replace("doffs=3", "doffs=- 3"), "doffs has '-', which is no number"),
        (MIDDLEBURY.replace("doffs=3", "doffs=\x7f3"), "which is no number"),
        (MIDDLEBURY.replace("=0.5", "=0,5"), "baseline must have 1 numbers, got 2"),
        (MIDDLEBURY.replace("width=20", "width=1,020"), "width must have 1"),
        (MIDDLEBURY.replace("100 0 8", "100 2 8"), "skew"),
        ("1 " * 16, "form that stereoRectify gives"),
    ],
)
def test_bad_files_are_named(text, words, tmp_path):
    (tmp_path / "calib.txt").write_text(text)
    with pytest.raises(ValueError, match=f"calib.txt: .*{words}"):
        lc.Calibration.read(tmp_path / "calib.txt")


@pytest.mark.parametrize("minus", ["-", "\N{MINUS SIGN}", "\N{EN DASH}"])
def test_any_dash_is_a_minus(minus, tmp_path):
    text = MIDDLEBURY.replace("doffs=3", f"doffs={minus}3 px").replace("0.5", f"5e{minus}1mm # 2")
    q = f"1 0 0 {minus}8\n0 1 0 {minus}5\n0 0 0 100\n0 0 2 {minus}6"
    for content in text, q:
        (tmp_path / "calib.txt").write_text(content, "utf-8")
        rig = lc.Calibration.read(tmp_path / "calib.txt")
        assert (rig.baseline, rig.centre, rig.offset) == (0.5, (8, 5), -3)


@pytest.mark.parametrize("text", [MIDDLEBURY, KITTI])
def test_points_project_back_onto_oblong_pixels(text, tmp_path):
    (tmp_path / "calib.txt").write_text(text.replace("0 100 5", "0 130 5"))
    points = lc.Calibration.read(tmp_path / "calib.txt").points(DISPARITY)
    seen = points @ np.transpose([[100, 0, 8], [0, 130, 5], [0, 0, 1]]) / points[..., 2:]
    np.testing.assert_allclose(
        np.moveaxis(seen[..., 1::-1], 2, 0), np.indices((10, 20)), atol=1e-12
    )


def test_cameras_that_are_not_rectified_are_told(tmp_path):
    (tmp_path / "calib.txt").write_text(MIDDLEBURY.replace("100 0 11", "104 0 11"))
    with pytest.warns(UserWarning, match="focal lengths differ"):
        lc.Calibration.read(tmp_path / "calib.txt")


@pytest.mark.parametrize("factor", [0.6, 1.25, 2])
@pytest.mark.filterwarnings("error")
def test_a_q_for_another_size_is_told(factor):
    q = [[1, 0, 0, -320], [0, 1, 0, -240], [0, 0, 0, 500], [0, 0, 2, 0]]
    scaled = np.ones((round(480 * factor), round(640 * factor)))
    with pytest.warns(UserWarning, match="images of about 640x480 pixels"):
        lc.Calibration.from_q(q).depth(scaled)
    lc.Calibration.from_q(q, scaled.shape[::-1]).depth(scaled)
    lc.Calibration.from_q(q).depth(np.ones((470, 900)))  # cameras that converge
