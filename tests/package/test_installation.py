"""Each way to install works in a clean environment, outside the checkout and without nvcc."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = {p.relative_to(ROOT).as_posix() for p in ROOT.glob("csrc/*/*")}
CUDA_SOURCES = {f"liftcore/runtime/{name}" for name in SOURCES if not name.endswith(".cpp")}
TOOLS = "gcc", "g++", "cc", "c++", "as", "ld", "git", "sh", "uname"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    run(sys.executable, "setup.py", "egg_info", "-e", folder, "sdist", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.tar.gz"))


def test_the_sources_are_shipped(sdist, tmp_path):
    with tarfile.open(sdist) as archive:
        assert {name.partition("/")[2] for name in archive.getnames()} >= SOURCES
    run(sys.executable, "setup.py", "build_py", "--build-lib", tmp_path, cwd=ROOT)
    assert all((tmp_path / name).is_file() for name in (*CUDA_SOURCES, "liftcore/py.typed"))


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["wheel", "sdist", "git"])
def test_installing(way, sdist, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    programs = tmp_path / "venv/bin"
    for tool in filter(shutil.which, TOOLS):
        (programs / tool).symlink_to(shutil.which(tool))
    dropped = "PYTHON", "LIFTCORE", "CUDA"
    clean = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    options = {"cwd": tmp_path, "env": clean | {"PATH": str(programs)}}
    source = sdist if way == "sdist" else f"git+{ROOT.as_uri()}"
    if way == "wheel":
        run(programs / "pip", "wheel", "--no-deps", "--no-cache-dir", sdist, **options)
        source = next(tmp_path.glob("*.whl"))
        with zipfile.ZipFile(source) as wheel:
            assert set(wheel.namelist()) >= CUDA_SOURCES
    else:
        options["env"]["LIFTCORE_BUILD"] = "portable"  # the wheel has built the others
    run(programs / "pip", "install", source, **options)
    run(programs / "python", ROOT / "tests/package/installed_check.py", **options)
