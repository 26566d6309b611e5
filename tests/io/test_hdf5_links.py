"""Beamlines spread a scan over several files, by links and virtual data sets."""

import h5py
import numpy as np
import pytest

from liftcore.io import FileError, Tomogram, read, write

RNG = np.random.default_rng(0)
SCAN = Tomogram(RNG.random((2, 5, 6)), RNG.random((2, 5, 3)), RNG.random((2, 5, 1)), np.arange(6.0))


def linked(file, name):
    del file[name]
    file[name] = h5py.ExternalLink("source.h5", name)


def virtual(file, name):
    layout = h5py.VirtualLayout(file[name].shape, file[name].dtype)
    layout[:] = h5py.VirtualSource("source.h5", name, file[name].shape)
    del file[name]
    file.create_virtual_dataset(name, layout)


PARTS = [f"exchange/{name}" for name in ("data", "data_white", "data_dark", "theta")]


@pytest.mark.parametrize(
    "join, name",
    [(linked, "exchange"), *((way, name) for way in (linked, virtual) for name in PARTS)],
)
def test_a_part_in_another_file_is_read_or_named(join, name, tmp_path):
    for each in "scan.h5", "source.h5":
        write(tmp_path / each, SCAN)
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        join(file, name)
    assert all(map(np.array_equal, read(tmp_path / "scan.h5"), SCAN))

    with h5py.File(tmp_path / "source.h5", "r+") as file:
        del file[name]
    for _ in "without the data set", "without the file":
        with pytest.raises(FileError, match=rf"scan.h5: its /{name} .* in source.h5"):
            read(tmp_path / "scan.h5")
        (tmp_path / "source.h5").unlink(missing_ok=True)
