"""`python -m tests.cuda_emulation ARGUMENTS` runs `python ARGUMENTS` with a working CUDA.

It installs PyCUDA if that is missing, and uses a real GPU if there is one, and else the emulation.
"""

import hashlib
import importlib.util
import os
import re
import shlex
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from liftcore.runtime.cuda import discovery, nvcc as compiler

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build" / "cuda"
PYCUDA = "pycuda==2026.1"
PIP = [sys.executable, "-m", "pip", "--quiet"]


def output_of(*command, **options):
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    if done.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed:\n{done.stdout}")
    return done.stdout


def include_folder(nvcc):
    """nvcc on the PATH may be a wrapper, so its own search path is asked for."""
    steps = output_of(nvcc, "--dryrun", "--cubin", "none.cu")
    found = re.search(r'INCLUDES="-I([^"]+)"', steps)
    return Path(found[1] if found else "/usr/include").resolve()


def link_driver(target, *inputs):
    soname = "-Wl,-soname,libcuda.so.1"
    output_of("g++", "-std=c++17", "-O2", "-shared", "-fPIC", soname, *inputs, "-o", target)


def install_pycuda(nvcc):
    """Without a driver, PyCUDA needs a stub to link against, and cannot have cuRAND."""
    print("Building PyCUDA: this takes a few minutes, once.", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        (work / "stub.cpp").write_text('extern "C" int cuInit(unsigned) { return 100; }\n')
        link_driver(work / "libcuda.so", work / "stub.cpp")
        source_only = ["--no-deps", "--no-binary", "pycuda", "--no-build-isolation"]
        output_of(*PIP, "download", *source_only, "--dest", work, PYCUDA)
        with tarfile.open(next(work.glob("*.tar.gz"))) as archive:
            archive.extractall(work / "source", filter="data")
        source = next((work / "source").iterdir())
        (source / "siteconf.py").write_text(
            f"CUDA_INC_DIR = [{str(include_folder(nvcc))!r}]\n"
            f"CUDADRV_LIB_DIR = [{str(work)!r}]\n"
            "CUDA_ENABLE_CURAND = False\n"
            "CXXFLAGS = ['-O0', '-g0', '-w']\n"  # builds in half the time
        )
        # Each of Boost.Python's files takes nearly as long as all of them together.
        first, *others = sorted(source.glob("bpl-subset/*/libs/python/**/*.cpp"))
        joined = [path.rename(path.with_suffix(".part")) for path in (first, *others)]
        first.write_text("".join(f'#include "{path}"\n' for path in joined))
        output_of(*PIP, "install", "--no-build-isolation", source)
    importlib.invalidate_caches()


def build_driver(driver, nvcc):
    """PyCUDA imports far more functions than it calls here. The rest answer "not supported"."""
    print("Building the emulated driver.", flush=True)
    package = Path(importlib.util.find_spec("pycuda").origin).parent
    imported = output_of("nm", "-D", "--undefined-only", next(package.glob("_driver*.so")))
    stubs = driver.with_name("stubs.cpp")
    stubs.write_text(
        "".join(
            f'extern "C" __attribute__((weak)) int {name}() {{ return 801; }}\n'
            for name in re.findall(r"\bcu[A-Z]\w+", imported)
        )
    )
    unfinished = driver.with_name("unfinished.so")
    link_driver(unfinished, f"-I{include_folder(nvcc)}", stubs, *HERE.glob("*.cpp"), "-ldl")
    (libraries := driver.with_name("lib")).mkdir(exist_ok=True)
    (libraries / "libcufft.so.12").unlink(missing_ok=True)
    (libraries / "libcufft.so.12").symlink_to(Path("..") / driver.name)
    unfinished.replace(driver)


def emulated_environment(nvcc, testing):
    """Each version of the emulation has its own folder, compile cache included."""
    files = sorted(path for path in HERE.iterdir() if path.is_file())
    folder = BUILD / hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]
    # Tests never run the cubin, so it need not be optimised. Benchmarks read its registers.
    hurry = "-Ofc=max" if testing and "-Ofc" in output_of(nvcc, "--help") else ""
    folder /= "quick" if hurry else "optimised"
    driver, wrapper = folder / "libcuda.so.1", folder / "bin" / "nvcc"
    (folder / "modules").mkdir(parents=True, exist_ok=True)
    wrapper.parent.mkdir(exist_ok=True)
    if not driver.exists():
        wrapper.write_text(
            f"#!/bin/sh\nPYTHONPATH={shlex.quote(str(ROOT))} "
            f'exec {shlex.quote(sys.executable)} -m tests.cuda_emulation.nvcc "$@"\n'
        )
        wrapper.chmod(0o755)
        build_driver(driver, nvcc)

    def first_in(variable):
        return os.pathsep.join(filter(None, [str(folder), os.environ.get(variable)]))

    return {
        "CUDA_HOME": str(folder),
        "LD_LIBRARY_PATH": first_in("LD_LIBRARY_PATH"),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "LIFTCORE_EMULATED_DRIVER": str(driver),
        "LIFTCORE_EMULATED_MODULES": str(folder / "modules"),
        "LIFTCORE_EMULATED_NVCC": nvcc,
        "LIFTCORE_EMULATED_HURRY": hurry,
    }


def main(arguments):
    nvcc = compiler.find()
    if nvcc is None:
        sys.exit("nvcc was not found: the CUDA tests need NVIDIA's CUDA toolkit, but no GPU")
    if importlib.util.find_spec("pycuda") is None:
        install_pycuda(nvcc)
    environment = {"LIFTCORE_TEST_CUDA": "1"}
    if not discovery.survey().devices:
        print("There is no GPU: CUDA runs on the emulated driver.", file=sys.stderr, flush=True)
        environment |= emulated_environment(nvcc, testing="pytest" in arguments)
    os.execve(sys.executable, [sys.executable, *arguments], os.environ | environment)


if __name__ == "__main__":
    main(sys.argv[1:])
