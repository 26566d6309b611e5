"""What each format's specification says where we rely on it, checked with the field's readers."""

import itertools
import pickle
import sys

import cv2
import h5py
import nibabel
import numpy as np
import OpenEXR
import pytest
import rasterio
import tifffile
import trimesh
from PIL import Image
from rasterio.transform import Affine

import liftcore as lc
from liftcore.io import FileError, Raster, read, write

RNG = np.random.default_rng(0)
GREY = RNG.integers(1, 250, (6, 8)).astype(np.uint8)
COLOUR = RNG.integers(1, 250, (6, 8, 3)).astype(np.uint8)

# The table in docs/guide/files.md.
KEEPS = {
    ".tif": {"volume", "axes", "colour", "spacing", "missing", "alpha"},
    ".ome.tif": {"volume", "axes", "colour", "spacing", "missing", "alpha"},
    ".nii.gz": {"volume", "axes", "colour", "spacing", "holes"},
    ".npy": {"volume", "colour", "holes"},
    ".exr": {"colour", "holes", "alpha"},
    ".pfm": {"colour", "holes"},
    ".png": {"colour", "alpha"},
}
HOLED = np.where(GREY < 60, -9999, GREY).astype(np.float32)
SAMPLES = {
    "volume": Raster(RNG.random((2, 6, 8), np.float32)),
    "axes": Raster(RNG.random((2, 5, 2, 6, 8), np.float32), "TZCYX"),
    "colour": Raster(COLOUR),
    "spacing": Raster(RNG.random((2, 6, 8), np.float32), spacing=(2, 0.5, 0.25), unit="um"),
    "missing": Raster(HOLED, missing=-9999),
    "alpha": Raster(COLOUR, alpha=GREY),
}


def in_order(raster):
    """Time and channels first. Space keeps its order, whatever a format calls its axes."""
    separate = [raster.axes.index(axis) for axis in "TC" if axis in raster.axes]
    return np.moveaxis(np.asarray(raster), separate, range(len(separate)))


@pytest.mark.parametrize("first, second", list(itertools.product(KEEPS, repeat=2)))
def test_each_pair_of_formats_keeps_what_both_hold(first, second, tmp_path):
    for name, sample in SAMPLES.items():
        either = {name, "holes"} if name == "missing" else {name}
        if not (either & KEEPS[first] and either & KEEPS[second]):
            continue
        write(tmp_path / f"a{first}", sample)
        between = read(tmp_path / f"a{first}")
        write(tmp_path / f"b{second}", between, dtype="uint8" if second == ".png" else None)
        found = read(tmp_path / f"b{second}")
        # OpenEXR has alpha multiplied into the colours: see test_colours.py.
        converted = name == "alpha" and first != second and ".exr" in (first, second)
        assert converted or np.array_equal(in_order(found), in_order(sample), True), name
        assert found.has_colour == sample.has_colour
        if name == "spacing":
            assert (found.spacing, found.unit) == (sample.spacing, "um")
        if name == "missing" and name in KEEPS[first] & KEEPS[second]:
            assert found.missing == -9999
        if name == "alpha":
            white = 255 if found.alpha.dtype == np.uint8 else 1
            np.testing.assert_allclose(found.alpha / white, GREY / 255, 1e-6)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".pfm", ".exr", ".hdr"])
def test_a_picture_format_refuses_a_volume(suffix, tmp_path):
    for sample in SAMPLES["volume"], Raster(np.ones((5, 6), np.uint8), "TX"):
        with pytest.raises(FileError, match="cannot hold shape"):
            write(tmp_path / f"a{suffix}", sample)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pfm", ".hdr", ".jpg"])
def test_opencv_opens_our_pictures(suffix, tmp_path):
    """PNG stores 16 bits with the high byte first, and PFM its rows from the bottom up."""
    smooth = cv2.resize(COLOUR[:2, :2], (48, 32))
    pixels = {".png": smooth * np.uint16(251), ".jpg": smooth}.get(suffix, np.float32(smooth))
    write(path := tmp_path / f"a{suffix}", pixels)
    allowed = {".hdr": 1, ".jpg": 8}.get(suffix, 0)
    for found in cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[..., ::-1], read(path).values:
        np.testing.assert_allclose(found, pixels * 1.0, atol=allowed)


def test_flows_and_disparities(tmp_path):
    """Middlebury's .flo marks the unknown by 1e9 or more. KITTI stores 256 d, and 0 for unknown."""
    flow = RNG.normal(0, 9, (6, 8, 2))
    flow[2, 3] = np.nan
    for name, error in ("a.flo", 1e-5), ("a.png", 1 / 128), ("a.tif", 1e-5), ("a.npy", 1e-5):
        write(tmp_path / name, flow, "flow")
        np.testing.assert_allclose(read(tmp_path / name, "flow"), flow, atol=error)
    theirs = cv2.readOpticalFlow(str(tmp_path / "a.flo"))
    np.testing.assert_allclose(np.where(theirs >= 1e9, np.nan, theirs), read(tmp_path / "a.flo"))
    write(tmp_path / "d.png", [[1.5, np.nan, 200]], "disparity")
    assert cv2.imread(str(tmp_path / "d.png"), cv2.IMREAD_UNCHANGED).tolist() == [[384, 0, 51200]]
    np.testing.assert_array_equal(read(tmp_path / "d.png", "disparity"), [[1.5, np.nan, 200]])


@pytest.mark.parametrize("suffix", [".ply", ".obj", ".off", ".stl"])
def test_trimesh_opens_our_meshes(suffix, tmp_path):
    ball = trimesh.creation.icosphere(1)
    write(path := tmp_path / f"a{suffix}", ball)
    vertices, faces = read(path)
    np.testing.assert_allclose(vertices[faces], ball.triangles, atol=1e-7)
    assert trimesh.load(path).volume == pytest.approx(ball.volume)


def test_bart_stores_its_first_dimension_fastest_and_coils_as_the_fourth(tmp_path):
    kspace = (RNG.random((3, 4, 5)) + 1j).astype(np.complex64)
    write(tmp_path / "k.cfl", Raster(kspace, "CYX"))
    sizes = list(map(int, (tmp_path / "k.hdr").read_text().splitlines()[1].split()))
    stored = np.fromfile(tmp_path / "k.cfl", "<c8").reshape(sizes[:4], order="F")
    assert np.array_equal(stored[:, :, 0].T, kspace)
    found = read(tmp_path / "k.cfl")
    assert found.axes == "CYX" and np.array_equal(found.values, kspace)
    (tmp_path / "k.cfl").write_bytes(b"short")
    with pytest.raises(FileError, match="does not match the dimensions"):
        read(tmp_path / "k.cfl")


def test_data_exchange_has_the_angle_first(tmp_path):
    scan = lc.io.Tomogram(RNG.random((2, 5, 7)), RNG.random((2, 5, 3)), None, np.arange(7.0))
    write(tmp_path / "a.h5", scan)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["exchange/data"].shape == (7, 2, 5)
    assert all(map(np.array_equal, read(tmp_path / "a.h5"), scan))


def test_the_real_scans_open(data):
    assert read(data / "ct/tooth/tooth.h5").white.shape == (2, 640, 10)
    assert read(data / "mri/brain8/full.cfl").shape == (8, 180, 230)


@pytest.mark.parametrize("dialect", ["ome", "imagej"])
def test_a_hyperstack_keeps_its_axes_and_sizes(dialect, tmp_path):
    """OME's sizes are in micrometres by default. ImageJ has the inverse of x and y in the tags."""
    pixels, notes = RNG.integers(999, size=(2, 3, 2, 6, 8), dtype=np.uint16), {"axes": "TZCYX"}
    if dialect == "ome":
        notes |= {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2000}
        notes |= {"PhysicalSizeZUnit": "nm", "Channel": {"Name": ["a & <b>", "GFP"]}}
    else:
        notes |= {"spacing": 2, "unit": "micron", "finterval": 5}
    tifffile.imwrite(
        tmp_path / "a.tif", pixels, resolution=(4, 2), metadata=notes, **{dialect: True}
    )
    raster = read(tmp_path / "a.tif")
    assert (raster.axes, raster.unit) == ("TZCYX", "um")
    assert raster.spacing == pytest.approx((2, 0.5, 0.25))
    write(tmp_path / "b.tif", raster.apply(lambda part: part.repeat(2, 1)))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (
            np.array_equal(file.asarray(), pixels.repeat(2, 3)) and file.series[0].axes == "TZCYX"
        )
        if dialect == "ome":
            found = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert [found[f"PhysicalSize{a}"] for a in "ZYX"] == pytest.approx([2, 0.25, 0.25])
            assert found["Channel"][0]["Name"] == "a & <b>"
        else:
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["finterval"]) == (2, 5)
            assert file.pages[0].resolution == (4, 4)


@pytest.mark.parametrize("pixels_are", ["Area", "Point"])
@pytest.mark.parametrize("turn", [0, 30])
@pytest.mark.parametrize("bands", [1, 5])
def test_a_finer_geotiff_covers_the_same_ground(pixels_are, turn, bands, tmp_path):
    """GeoTIFF counts from a pixel's corner, or for PixelIsPoint from its centre."""
    place = Affine.translation(5e5, 4e6) @ Affine.rotation(turn) @ Affine.scale(30, -20)
    profile = {"crs": "EPSG:32633", "transform": place, "nodata": -9999, "compress": "lzw"}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 8, 6, bands, dtype="float32", **profile
    ) as file:
        file.update_tags(AREA_OR_POINT=pixels_are)
        file.write(np.array([HOLED] * bands))
    raster = read(tmp_path / "a.tif")
    np.testing.assert_allclose((raster.affine @ [2, 3, 0, 1])[:2], place @ (3.5, 2.5), 1e-12)
    assert raster.spacing == pytest.approx((20, 30))
    write(tmp_path / "b.tif", raster.apply(np.kron, np.ones((2, 4))))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.crs.to_epsg(), file.nodata, file.count) == (32633, -9999, bands)
        assert file.transform.almost_equals(place @ Affine.scale(1 / 4, 1 / 2), 1e-6)
        assert np.array_equal(file.read(bands)[::2, ::4], HOLED)


@pytest.mark.parametrize("codes", [(1, 0), (0, 4), (1, 3), (0, 0)])
def test_a_finer_nifti_keeps_both_transforms_and_their_codes(codes, tmp_path):
    """The qform and the sform are independent, and each maps to the centre of a voxel."""
    image = nibabel.Nifti1Image(RNG.random((4, 5, 6), np.float32), None)
    forms = np.diag([-2.0, 3, 4, 1]), np.eye(4) + 0.3 * np.eye(4, k=1)
    image.set_qform(forms[0], codes[0])
    image.set_sform(forms[1], codes[1])
    image.to_filename(tmp_path / "a.nii")
    write(tmp_path / "b.nii", read(tmp_path / "a.nii").apply(np.kron, np.ones((2, 2, 2))))
    header = nibabel.load(tmp_path / "b.nii").header
    assert (header["qform_code"], header["sform_code"]) == codes
    assert header.get_zooms() == (1, 1.5, 2)
    for code, old, new in zip(codes, forms, (header.get_qform(), header.get_sform()), strict=True):
        assert not code or np.allclose(new @ [-0.5, 1.5, -0.5, 1], old @ [-0.5, 0.5, -0.5, 1])


def exr_file(path, channels, **header):
    OpenEXR.File({"type": OpenEXR.scanlineimage, **header}, channels).write(str(path))
    return path


def layers(**levels):
    return {
        f"{name}.{colour}".lstrip("."): np.full((6, 8), level, np.float32)
        for name, level in levels.items()
        for colour in "RGB"
    }


def test_the_layer_of_an_exr(tmp_path):
    """A channel's layer is what comes before the last full stop. The picture often has none."""
    path = tmp_path / "a.exr"
    assert read(exr_file(path, layers(ao=1, **{"": 2})))[0, 0, 0] == 2
    assert read(exr_file(path, layers(ao=1) | {"Y": np.float32(GREY)}))[0, 0] == GREY[0, 0]
    assert read(exr_file(path, layers(**{"View.AO": 1, "View.Combined": 3})))[0, 0, 0] == 3
    with pytest.raises(FileError, match=r"several layers.*: diffuse, glossy"):
        read(exr_file(path, layers(diffuse=1, glossy=4)))
    assert read(path, layer="glossy")[0, 0, 0] == 4
    with pytest.raises(FileError, match="no layer 'sky'"):
        read(path, layer="sky")


def test_an_exr_shows_its_display_window(tmp_path):
    """Windows include both ends. Data beyond the display window is not part of the picture."""
    corners = {"dataWindow": [(-2, 1), (5, 6)], "displayWindow": [(0, 0), (9, 4)]}
    windows = {name: tuple(np.array(ends, np.int32)) for name, ends in corners.items()}
    found = read(exr_file(tmp_path / "a.exr", {"Y": np.float32(GREY)}, **windows))
    assert np.array_equal(found, np.pad(GREY[:4, 2:], [(1, 0), (0, 4)]))
    write(tmp_path / "b.exr", found, dtype="float16")
    assert np.array_equal(OpenEXR.File(str(tmp_path / "b.exr")).channels()["Y"].pixels, found)


MODES = "1", "L", "P", "RGB", "RGBA", "CMYK", "YCbCr", "LAB", "I;16", "F"


@pytest.mark.parametrize(
    "mode, compression",
    [*itertools.product(MODES, ["raw", "tiff_lzw", "packbits"]), ("1", "group4"), ("RGB", "jpeg")],
)
@pytest.mark.parametrize("orientation", [1, 2, 7])
def test_a_tiff_reads_as_pillow_wrote_it(mode, compression, orientation, tmp_path):
    picture = Image.fromarray(GREY if mode in ("I;16", "F") else COLOUR).convert(mode)
    picture.save(tmp_path / "a.tif", compression=compression, tiffinfo={274: orientation})
    if compression == "jpeg":
        with Image.open(tmp_path / "a.tif") as lossy:
            expected = np.array(lossy)
    else:
        expected = np.array(picture if mode in ("1", "L", "I;16", "F") else picture.convert("RGB"))
        expected = {1: expected, 2: expected[:, ::-1], 7: expected[::-1, ::-1].swapaxes(0, 1)}[
            orientation
        ]
    rounding = mode in ("CMYK", "YCbCr")
    np.testing.assert_allclose(read(tmp_path / "a.tif").values * 1.0, expected, atol=rounding)


@pytest.mark.parametrize("suffix", [".png", ".jp2"])
def test_deep_colours_keep_their_low_bytes(suffix, tmp_path):
    deep = RNG.integers(2**16, size=(40, 40, 3), dtype=np.uint16)
    lossless = [cv2.IMWRITE_JPEG2000_COMPRESSION_X1000, 1000] * (suffix == ".jp2")
    cv2.imwrite(str(path := tmp_path / f"a{suffix}"), deep[..., ::-1], lossless)
    assert np.array_equal(read(path).values, cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[..., ::-1])


@pytest.mark.parametrize("sizes", ["1 18 23 8", "18 1 23 1", "3 4 1 2 2", "2 3 4 1 1 5 1 1 1 1 2"])
def test_bart_gets_its_dimensions_back(sizes, tmp_path):
    lengths = list(map(int, sizes.split()))
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{sizes}\n")
    np.arange(np.prod(lengths), dtype="<c8").tofile(tmp_path / "a.cfl")
    write(tmp_path / "b.cfl", read(tmp_path / "a.cfl"))
    written = list(map(int, (tmp_path / "b.hdr").read_text().splitlines()[1].split()))
    assert written == lengths + [1] * (16 - len(lengths))
    assert (tmp_path / "b.cfl").read_bytes() == (tmp_path / "a.cfl").read_bytes()


@pytest.mark.parametrize(
    "stored, calibration, expected",
    [
        (np.uint16([0, 32768, 65535]), (0, -32768, 1), np.int16([-32768, 0, 32767])),
        (np.int16([-32768, 0, 32767]), (0, -32768, 1), np.int16([-32768, 0, 32767])),
        (np.uint16([32768, 34792]), (0, -33792, 1), np.int16([-1024, 1000])),  # a CT scan
        (np.uint8([0, 2, 10]), (1, 1, 0.5, 0.25), np.float32([1, 3, 31])),
        (np.float32([0, 2, 10]), (0, 5, 2), np.float32([0, 2, 10])),  # ImageJ ignores it there
    ],
)
def test_imagej_calibrates_values(stored, calibration, expected, tmp_path):
    notes = {"cf": calibration[0]} | {f"c{k}": c for k, c in enumerate(calibration[1:])}
    tifffile.imwrite(tmp_path / "a.tif", stored[None], imagej=True, metadata=notes)
    write(tmp_path / "b.tif", found := read(tmp_path / "a.tif"))
    for raster in found, read(tmp_path / "b.tif"):
        assert raster.dtype == expected.dtype and np.array_equal(raster.values[0], expected)


def test_a_calibration_that_is_not_applied_is_told(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, imagej=True, metadata={"cf": 7, "c0": 1})
    with pytest.warns(UserWarning, match="a.tif has a calibration .* not applied"):
        assert np.array_equal(read(tmp_path / "a.tif"), GREY)


@pytest.mark.parametrize(
    "dialect, units, spacing",
    [
        ("ome", ("nm", "Å", "Å"), (50, 2, 4)),
        ("ome", ("µm", "pm", "nm"), (5000, 0.002, 4)),
        ("ome", ("pixel", "nm", "nm"), None),
        ("imagej", ("nm", "nm", "\\u212B"), (50, 20, 4)),
        ("imagej", ("Microns", "nanometer", "nm"), (5000, 2, 4)),
    ],
)
def test_each_axis_may_have_its_own_unit(dialect, units, spacing, tmp_path):
    if dialect == "ome":
        notes = {f"PhysicalSize{a}": size for a, size in zip("ZYX", (5, 2, 4), strict=True)}
        notes |= {f"PhysicalSize{a}Unit": unit for a, unit in zip("ZYX", units, strict=True)}
    else:
        notes = {"spacing": 5} | dict(zip(("zunit", "yunit", "unit"), units, strict=True))
    options = {dialect: True, "resolution": (1 / 4, 1 / 2), "metadata": notes | {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 6, 8), "u2"), **options)
    write(tmp_path / "b.tif", found := read(tmp_path / "a.tif"))
    again = read(tmp_path / "b.tif")
    assert found.spacing == (spacing and pytest.approx(spacing)) == again.spacing
    assert found.unit == again.unit == ("nm" if units[2] == "nm" else "Å")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FileError, match="pip install h5py") as raised:
        read(tmp_path / "a.h5")
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_a_valid_pixel_never_becomes_the_mark_for_a_missing_one(tmp_path):
    write(tmp_path / "a.tif", Raster([[0.2, np.nan, 300]], missing=0), dtype="uint8")
    assert tifffile.imread(tmp_path / "a.tif").tolist() == [[1, 0, 255]]
    with pytest.raises(FileError, match="cannot hold missing values"):
        write(tmp_path / "a.tif", [[np.nan]], dtype="uint8")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Raster(GREY, "YY"), "axes must have"),
        (lambda: Raster(GREY, spacing=(1,)), "spacing must have"),
        (lambda: Raster(GREY).like(GREY[1:]), "whole multiples"),
        (lambda: read("a.png", "movie"), "kind must be"),
        (lambda: write("a.flo", GREY), r"shape \(height, width, 2\)"),
        (lambda: write("a.obj", (np.eye(3), [[0, 1, 3]])), "faces must"),
        (lambda: lc.denoise(SAMPLES["axes"]), "image has the axes TZCYX: use its `apply`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
