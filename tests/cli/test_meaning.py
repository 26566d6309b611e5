"""A file's axes, spacing, no-data value, place and type pass through the subcommands."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.transform import Affine

import liftcore as lc
from bench.geometry_scenes import diffusion_scan, fibres
from liftcore.cli import main
from liftcore.io import Raster, read, write

Y, X = np.indices((24, 32))
GROUND = 500 + 20 * np.sin(X / 15) + Y / 2
PLACE = Affine.translation(5e5, 4e6) @ Affine.scale(30, -30)
AFFINE = np.array([[-2, 0, 0, 30], [0, 1.5, 0, -8], [0, 0, 3, 5], [0, 0, 0, 1]])
RESTORING = {
    "denoise": "",
    "inpaint": "",
    "deblur": "--gaussian 0.6",
    "zoom": "--factor 2",
    "dequantize": "--step 1",
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(deviation, shape):
    return np.random.default_rng(0).normal(0, deviation, shape)


def run(line):
    return main([*line.split(), "--quiet"])


def geotiff(name, values, place=PLACE, crs="EPSG:32633"):
    profile = {"crs": crs, "transform": place, "nodata": -9999, "dtype": "float32"}
    with rasterio.open(name, "w", "GTiff", 32, 24, 1, **profile) as file:
        file.write(values, 1)


@pytest.mark.parametrize("command", RESTORING)
@pytest.mark.parametrize("axes", ["ZCYX", "CYX", "TYX", "XYZT"])
def test_channels_and_time_points_are_solved_apart(command, axes):
    part = np.float32(GROUND + noise(2, GROUND.shape))
    part = np.array([part, part + 1]) if "Z" in axes else part
    part[..., 5, 5], separate = np.nan, next(k for k, axis in enumerate(axes) if axis in "TC")
    name = "in.nii" if axes == "XYZT" else "in.tif"
    write(name, Raster(np.stack([part, 0 * part + 9], separate), axes))
    np.save("one.npy", part)
    assert run(f"{command} {name} {RESTORING[command]} -o o{name}") == 0
    assert run(f"{command} one.npy {RESTORING[command]} -o out.npy") == 0
    found = read(f"o{name}")
    assert found.axes == axes
    np.testing.assert_allclose(found.values.take(0, separate), np.load("out.npy"), 1e-6)
    np.testing.assert_allclose(found.values.take(1, separate), 9, 1e-4)


@pytest.mark.parametrize("command", RESTORING)
def test_a_void_is_no_height_and_the_map_stays(command):
    void = (abs(Y - 12) < 3) & (abs(X - 12) < 3)
    geotiff("dem.tif", np.where(void, -9999, GROUND + noise(0.1, GROUND.shape)))
    assert run(f"{command} dem.tif {RESTORING[command]} -o out.tif") == 0
    with rasterio.open("out.tif") as file, rasterio.open("dem.tif") as source:
        assert (file.bounds, file.crs, file.nodata) == (source.bounds, source.crs, -9999)
        heights = file.read(1, masked=True, out_shape=GROUND.shape)
    assert np.abs(heights - GROUND).max() < 3
    assert np.array_equal(
        np.ma.getmaskarray(heights), void & (command not in ("denoise", "inpaint"))
    )


@pytest.mark.parametrize(
    "line",
    [
        "segment a.tif",
        "unwrap-phase a.tif --period 40",
        "stereo a.tif b.tif --disparities 0 3",
        "flow a.tif b.tif --max-motion 2",
        "tonemap a.tif",
        "depth-from-focus c.tif b.tif",
    ],
)
def test_every_map_lies_where_its_image_does(line):
    texture = GROUND + noise(3, GROUND.shape)
    for name, values in {"a": np.where(Y < 3, -9999, texture), "b": texture, "c": GROUND}.items():
        geotiff(f"{name}.tif", values)
    assert run(f"{line} -o out.tif") == 0
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs.to_epsg(), file.shape) == (PLACE, 32633, GROUND.shape)
        if line.split()[0] not in ("tonemap", "depth-from-focus"):
            assert np.array_equal(file.read_masks(1) == 0, Y < 3)


def test_a_tiffs_voxel_size_is_used_and_written():
    volume = np.float32(noise(1, (6, 12, 12)))
    notes = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("in.tif", volume, imagej=True, resolution=(2, 2), metadata=notes)
    assert run("denoise in.tif --weight 0.5 -o out.nii") == 0
    expected, image = lc.denoise(volume, 0.5, spacing=[6, 1, 1]).solution, nibabel.load("out.nii")
    np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-6)
    assert (image.header.get_zooms(), image.header.get_xyzt_units()[0]) == ((3, 0.5, 0.5), "micron")


def test_the_channels_of_a_hyperstack_are_segmented_together():
    classes = np.broadcast_to(X > 15, (2, 5, 24, 32))
    values = np.stack([noise(1, classes.shape), 20 * classes + noise(1, classes.shape)], 2)
    write("in.tif", Raster(np.float32(values), "TZCYX", spacing=(2, 1, 1)))
    assert run("segment in.tif -o out.tif") == 0
    found = read("out.tif")
    assert (found.axes, found.spacing) == ("TZYX", (2, 1, 1)) and np.array_equal(
        found.values, classes
    )


@pytest.mark.parametrize(
    "flag", ["inpaint --mask", "segment --mask", "segment --scribbles", "unwrap-phase --magnitude"]
)
def test_a_second_file_is_turned_like_the_first(flag, capsys):
    shape = 8, 9, 10
    image = np.float32(np.indices(shape)[1] // 5 + noise(0.5, shape))
    marks = nibabel.Nifti1Image(np.uint8(np.indices(shape)[0] // 3 * (noise(1, shape) > 0)), AFFINE)
    nibabel.Nifti1Image(image, AFFINE).to_filename("in.nii")
    marks.to_filename("same.nii")
    marks.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("turned.nii")
    nibabel.Nifti1Image(marks.dataobj, AFFINE + 2 * np.eye(4, k=3)).to_filename("moved.nii")
    command, option = flag.split()
    for name in "same", "turned":
        assert run(f"{command} in.nii {option} {name}.nii -o {name}.npy") == 0
    np.testing.assert_array_equal(np.load("same.npy"), np.load("turned.npy"))
    capsys.readouterr()
    assert run(f"{command} in.nii {option} moved.nii -o out.npy") == 1
    message = capsys.readouterr().err
    assert "moved.nii" in message and "-2 0 0 32;" in message and "-2 0 0 30;" in message


def test_a_mask_on_another_map_is_refused_and_one_upside_down_is_turned(capsys):
    geotiff("in.tif", GROUND + noise(1, GROUND.shape))
    geotiff("up.tif", (Y < 4)[::-1], PLACE @ Affine.translation(0, 24) @ Affine.scale(1, -1))
    geotiff("far.tif", Y < 4, crs="EPSG:32634")
    assert run("segment in.tif --mask up.tif -o out.npy") == 0
    assert np.array_equal(np.load("out.npy") != 255, Y < 4)
    assert run("segment in.tif --mask far.tif -o out.npy") == 1
    assert "EPSG:32634" in capsys.readouterr().err


@pytest.mark.parametrize(
    "stored, typed, matches",
    [
        (np.finfo("f4").min, "-3.4e38", True),
        (np.finfo("f4").min, "-3.40282e+38", True),
        (np.finfo("f4").min, "-3.41e38", False),
        (-999.9, "-999.9", True),
        (0.3, "0", False),
        (-np.inf, "-inf", True),
    ],
)
def test_a_missing_value_matches_as_it_was_typed(stored, typed, matches, capsys):
    np.save("in.npy", np.float32(np.where(Y == 9, stored, GROUND)))
    assert run(f"inpaint in.npy --missing {typed} -o out.npy") == 0
    assert (np.abs(np.load("out.npy") - GROUND).max() < 1) == matches
    assert ("matches no pixel of in.npy" in capsys.readouterr().err) != matches


@pytest.mark.parametrize(
    "source, flags, name, kind",
    [
        ("uint8", "", "out.tif", "float32"),
        ("uint8", "--dtype input", "out.tif", "uint8"),
        ("uint8", "", "out.jpg", "uint8"),
        ("uint16", "", "out.png", "uint16"),
        ("float32", "--dtype uint16", "out.png", "uint16"),
        ("float64", "--dtype float16", "out.exr", "float16"),
    ],
)
def test_the_type_of_the_output(source, flags, name, kind):
    colours = np.dstack([4 * X, 5 * Y, 3 * (X + Y)]).astype(source)
    tifffile.imwrite("in.tif", colours, photometric="rgb")
    assert run(f"denoise in.tif --weight 0 {flags} -o {name}") == 0
    assert read(name).dtype == kind
    np.testing.assert_allclose(read(name).values * 1.0, colours, atol=6 if "jpg" in name else 1e-6)
    if kind == "uint8":
        with Image.open(name) as image:
            assert image.mode == "RGB"


def test_a_scaled_nifti_goes_back_into_its_whole_numbers():
    image = nibabel.Nifti1Image(GROUND[..., None] / 1000, AFFINE, dtype=np.int16)
    image.to_filename("in.nii")
    assert run("denoise in.nii --weight 0 --dtype input -o out.nii") == 0
    found = nibabel.load("out.nii")
    assert found.get_data_dtype() == np.int16
    np.testing.assert_allclose(found.get_fdata(), image.get_fdata(), atol=1e-4)


def test_alpha_stays_or_says_what_to_fill_in():
    layer = np.uint8(np.dstack([4 * X, 5 * Y, X + Y, 255 * (Y != 9)]))
    Image.fromarray(layer * (Y != 9)[..., None]).save("in.png")
    assert run("zoom in.png --factor 2 -o large.png") == run("inpaint in.png -o whole.png") == 0
    assert np.array_equal(read("large.png").alpha[::2, ::2], layer[..., 3])
    assert read("whole.png").alpha is None
    np.testing.assert_allclose(read("whole.png").values * 1.0, layer[..., :3], atol=1)


@pytest.mark.parametrize("handed", [-1, 1])
def test_the_orders_of_a_tensor(handed):
    dwi, bvals, bvecs = diffusion_scan(truth := fibres(6), 1e9, 12)
    swapped = np.array([[0, 2, 0, 0], [-2 * handed, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    nibabel.Nifti1Image(dwi, swapped).to_filename("dwi.nii")
    np.savetxt("dwi.bval", bvals[None])
    np.savetxt("dwi.bvec", bvecs.T)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(truth, (-2, -1), (0, 1))
    # In both scans, FSL's x is the scanner's y, and its y the scanner's x.
    orders = {"fsl": (xx, xy, xz, yy, yz, zz), "mrtrix": (yy, xx, zz, xy, yz, xz)}
    orders |= dict.fromkeys(["dipy", "nifti"], (xx, xy, yy, xz, yz, zz))
    for order, entries in orders.items():
        assert run(f"fit-tensors dwi.nii --weight 0 --order {order} -o out.nii") == 0
        image = nibabel.load("out.nii")
        np.testing.assert_allclose(image.get_fdata().squeeze(), np.stack(entries, -1), atol=1e-9)
    assert image.shape[3:] == (1, 6) and image.header.get_intent()[0] == "symmetric matrix"


@pytest.mark.parametrize(
    "task",
    [
        lc.denoise,
        lc.inpaint,
        lambda a: lc.PrimalDual(a, lc.TV(1)).solve(),
        lambda a: lc.stereo(a, GROUND, (0, 2)),
        lambda a: lc.zoom(a, 2),
    ],
)
def test_masked_and_declared_values_are_missing_in_python_too(task):
    stored = np.int16(np.where(Y == 9, -9999, GROUND))
    expected = task(np.where(Y == 9, np.nan, np.float32(stored))).solution
    for image in np.ma.masked_equal(stored, -9999), Raster(stored, missing=-9999):
        np.testing.assert_array_equal(task(image).solution, expected)
        assert np.array_equal(lc.segment(image).solution < 0, Y == 9)


def test_gdals_mask_page_marks_missing_values():
    with rasterio.open("in.tif", "w", "GTiff", 32, 24, 1, dtype="float32", transform=PLACE) as file:
        file.write(np.where(Y == 9, 0, GROUND), 1)
        file.write_mask(Y != 9)
    assert run("inpaint in.tif -o whole.tif") == run("zoom in.tif --factor 2 -o large.tif") == 0
    assert np.abs(tifffile.imread("whole.tif") - GROUND).max() < 1
    assert np.array_equal(np.isnan(tifffile.imread("large.tif")[::2, ::2]), Y == 9)


def test_a_fourth_band_is_no_alpha():
    bands = np.uint16(np.dstack([GROUND + k for k in range(4)]))
    tifffile.imwrite("in.tif", bands, photometric="rgb", extrasamples=["unspecified"])
    assert run("denoise in.tif --weight 0 -o out.npy") == 0
    assert np.array_equal(np.load("out.npy"), bands)
    assert run("stereo in.tif in.tif --disparities 0 2 -o out.npy") == 0


@pytest.mark.parametrize("flags", ["", "--dtype float16", "--dtype input"])
@pytest.mark.parametrize("shape", [(24, 32, 1), (24, 32, 2), (24, 32, 1, 2)])
def test_a_scaled_nifti_becomes_a_true_tiff(shape, flags):
    values = np.resize(GROUND / 1000, shape)
    nibabel.Nifti1Image(values, AFFINE, dtype=np.int16).to_filename("in.nii")
    assert run(f"denoise in.nii --weight 0 {flags} -o out.tif") == 0
    expected = np.moveaxis(values, -1, 0) if len(shape) == 4 else values
    np.testing.assert_allclose(read("out.tif").values.squeeze(), expected.squeeze(), atol=1e-3)


def test_pages_that_are_called_channels_can_be_made_slices(capsys):
    volume = np.float32(noise(1, (6, 12, 12)))
    tifffile.imwrite("in.tif", volume, imagej=True)
    assert run("denoise in.tif --weight 0.5 -o out.npy") == 0
    assert "give --axes ZYX" in capsys.readouterr().err
    assert run("denoise in.tif --weight 0.5 --axes zyx -o out.npy") == 0
    np.testing.assert_allclose(np.load("out.npy"), lc.denoise(volume, 0.5).solution, atol=1e-6)
    assert run("denoise in.tif --axes YX -o out.npy") == 1
    assert "in.tif: axes must have" in capsys.readouterr().err


def nifti(name, values, affine=AFFINE, turn=None):
    image = nibabel.Nifti1Image(np.float32(values), np.array(affine, float))
    nibabel.save(image.as_reoriented(turn) if turn else image, name)


SHIFTED = AFFINE + np.outer([6, 0, 0, 0], [0, 0, 0, 1])
SPECKLES = (GROUND + noise(9, GROUND.shape))[..., None]

# The words of each command around its second file, and that file's values.
SECOND_FILES = {
    "segment --mask": ("segment first.nii --mask second.nii", X < 20),
    "segment --scribbles": ("segment first.nii --scribbles second.nii", (X == 3) + 2 * (X == 20)),
    "segment --probabilities": ("segment first.nii --probabilities second.nii", X / 40),
    "inpaint": ("inpaint first.nii --mask second.nii", (X < 4) & (Y < 9)),
    "unwrap-phase": ("unwrap-phase first.nii --period 2000 --mask second.nii", X < 20),
    "stereo": ("stereo first.nii second.nii --disparities 0 4", np.roll(SPECKLES[..., 0], -2, 1)),
    "stereo --left-mask": (
        "stereo first.nii first.nii --disparities 0 4 --left-mask second.nii",
        X < 20,
    ),
    "flow": ("flow first.nii second.nii", np.roll(SPECKLES[..., 0], 1, 1)),
    "depth-from-focus": (
        "depth-from-focus first.nii second.nii --no-align",
        (X < 12) * 2 * SPECKLES[..., 0],
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("affine", [AFFINE, np.eye(4)], ids=["placed", "identity"])
@pytest.mark.parametrize("name", SECOND_FILES)
def test_a_second_file_is_turned_by_its_header_or_refused(name, affine, capsys):
    words, values = SECOND_FILES[name]
    nifti("first.nii", SPECKLES, affine)
    for number, turn in enumerate([None, [[1, -1], [0, 1], [2, 1]], [[0, -1], [1, -1], [2, 1]]]):
        nifti("second.nii", values[..., None], affine, turn)
        assert run(f"{words} --max-iter 5 -o {number}.npy") == 0
        np.testing.assert_array_equal(np.load(f"{number}.npy"), np.load("0.npy"))
    nifti("second.nii", values[..., None], SHIFTED)
    assert run(f"{words} -o far.npy") == 1
    assert "second.nii: does not lie on the grid of first.nii" in capsys.readouterr().err


def test_frames_may_be_parallel_slices():
    nifti("first.nii", SPECKLES)
    nifti("second.nii", SPECKLES, AFFINE + np.outer([0, 0, 3, 0], [0, 0, 0, 1]))
    assert run("flow first.nii second.nii -o out.npy") == 0
    assert run("segment first.nii --mask second.nii -o out.npy") == 1


def test_true_disparities_on_another_grid_are_refused(capsys):
    geotiff("in.tif", SPECKLES[..., 0])
    geotiff("up.tif", Y + 1, PLACE @ Affine.translation(0, 24) @ Affine.scale(1, -1))
    assert run("stereo in.tif in.tif --disparities 0 4 --truth up.tif -o out.npy") == 1
    assert "up.tif: does not lie on the grid" in capsys.readouterr().err


def test_a_kernel_is_turned_wherever_it_lies():
    nifti("in.nii", SPECKLES)
    for number, turn in enumerate([None, [[1, -1], [0, 1], [2, 1]]]):
        nifti("kernel.nii", np.arange(15).reshape(3, 5, 1) ** 2, SHIFTED, turn)
        assert run(f"deblur in.nii --kernel kernel.nii --max-iter 3 -o {number}.npy") == 0
    np.testing.assert_array_equal(np.load("0.npy"), np.load("1.npy"))


def test_a_task_warns_of_rasters_that_lie_differently():
    nifti("in.nii", SPECKLES)
    nifti("mask.nii", X[..., None] < 20, turn=[[0, 1], [1, -1], [2, 1]])
    image, mask = read("in.nii"), read("mask.nii")
    for call in (
        lambda: lc.inpaint(image, mask, max_iter=1),
        lambda: image.apply(lc.segment, mask=mask),
    ):
        with pytest.warns(UserWarning, match="mask has another orientation or position"):
            call()


def test_the_image_has_the_dimensions_that_bart_gave_its_kspace():
    np.complex64(np.fft.fftshift(np.fft.fft2(GROUND))).tofile("k.cfl")
    Path("k.hdr").write_text("# Dimensions\n1 32 24 1\n")
    assert run("reconstruct k.cfl --max-iter 2 -o out.cfl") == 0
    assert Path("out.hdr").read_text().split()[2:6] == ["1", "32", "24", "1"]
