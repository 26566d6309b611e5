"""Reading and writing leave the user's process and files as they were, whatever goes wrong."""

import logging
import os
import resource
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image

import liftcore as lc
from liftcore.io import FileError, Tomogram, arrays, meshes, read, tables, write
from liftcore.io.library_logs import unlogged

PICTURE = np.random.default_rng(0).integers(1, 256, (90, 70, 3), np.uint8)


def writer(value, *kind):
    return lambda path, turn: write(path, turn(value), *kind)


def turned_mesh(path, turn):
    ball = trimesh.creation.icosphere(3)
    write(path, (turn(ball.vertices), ball.faces))


WRITERS = {f"a{suffix}": writer(PICTURE) for suffix in arrays.SUFFIXES}
WRITERS |= {f"a{suffix}": turned_mesh for suffix in meshes.PARSERS}
WRITERS |= {f"flow{end}": writer(PICTURE[..., :2], "flow") for end in (".flo", ".png", ".npy")}
WRITERS |= {
    f"table{end}": lambda p, turn: tables.write_table(p, turn(PICTURE)) for end in (".npy", ".csv")
}
WRITERS["scan.h5"] = lambda path, turn: write(path, Tomogram(turn(PICTURE), None, None, None))


@contextmanager
def room_for(size):
    """A limit on a file's size cuts a write short, as a full disk does."""
    handler, usual = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.RLIMIT_FSIZE
    limits = resource.getrlimit(usual)
    resource.setrlimit(usual, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(usual, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_keeps_the_old_file(name, tmp_path):
    WRITERS[name](path := tmp_path / name, lambda array: array[::-1])
    size = path.stat().st_size
    WRITERS[name](path, lambda array: array)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    for room in size - 1, size - 1000, size // 2, 200, 0:
        with pytest.raises(FileError, match=name), room_for(room):
            WRITERS[name](path, lambda array: array[::-1])
        assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_barts_header_is_not_replaced_without_its_data(tmp_path):
    write(path := tmp_path / "a.cfl", np.ones((2, 3)))
    with pytest.raises(FileError), room_for(100):
        write(path, np.ones((5, 6)))
    assert read(path).shape == (2, 3)


def test_threads_that_read_change_nothing_in_the_process(tmp_path, monkeypatch):
    Image.fromarray(PICTURE).save(tmp_path / "lzw.tif", compression="tiff_lzw")
    for suffix in ".png", ".jpg", ".exr", ".nii":
        write(tmp_path / f"a{suffix}", PICTURE)
    paths = sorted(tmp_path.iterdir())
    alone = [read(path).values for path in paths]
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        for module, name in (os, "dup2"), (warnings, "catch_warnings"):
            patch.setattr(module, name, None)
        together = list(pool.map(read, 8 * paths))
    assert all(map(np.array_equal, together, 8 * alone))


def test_a_librarys_log_is_dropped_only_in_the_thread_that_reads(caplog):
    with unlogged("tifffile", raising=True), ThreadPoolExecutor(1) as other:
        other.submit(tifffile.logger().error, "theirs").result()
        tifffile.logger().warning("ours")
    tifffile.logger().warning("later")
    assert [r.message for r in caplog.records if r.levelno >= logging.WARNING] == [
        "theirs",
        "later",
    ]


@pytest.mark.parametrize(
    "call", [lc.denoise, lc.tonemap, lc.io.Raster, lambda cost: lc.Lifting(cost, lc.Potts(1))]
)
def test_an_array_that_is_made_on_demand_is_not_loaded_if_it_cannot_fit(call):
    dask = pytest.importorskip("dask.array")

    def never(_):
        raise AssertionError("a chunk was computed")

    huge = dask.zeros((10**6, 10**6, 3), chunks=(10**5, 10**5, 3), dtype="f4")
    with pytest.raises(
        MemoryError, match=r"loading \w+ of shape .* needs 24,000,000,000,000 bytes"
    ):
        call(huge.map_blocks(never, meta=np.zeros((0, 0, 0), "f4")))
    call(dask.ones((9, 8, 3)))
