"""Builds the CPU kernels once for each SIMD level; liftcore picks a build when it runs.

Each build is an extension module of its own, so no wide instruction can leak into the portable one
through an inline function that the linker merges. Every .cpp file in csrc is found by itself.
"""

from __future__ import annotations

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

# The package itself cannot be imported before it is installed.
declarations = SimpleNamespace(**runpy.run_path("liftcore/runtime/declarations.py"))

AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
LEVELS: dict[str, list[str]] = {"portable": []}
if sysconfig.get_platform().endswith("x86_64"):
    # There the portable build serves only old processors and thin grids, so it compiles quickly.
    LEVELS = {
        "portable": ["-O1", "-mno-avx2"],
        "avx2": AVX2,
        "avx512": [*AVX512, "-mprefer-vector-width=512"],
    }

# No -ffast-math: the bounds rely on IEEE rounding and on infinities.
FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-g0", "-pthread", "-fvisibility=hidden"]
FLAGS += ["-fno-math-errno", "-fno-trapping-math"]

# For `make test-sanitized`. A null or misaligned pointer crashes by itself, and checks for those
# would double the time to compile.
SANITIZERS: list[str] = []
if os.environ.get("LIFTCORE_SANITIZED"):
    SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize=null,alignment,vptr"]
    FLAGS += [*SANITIZERS, "-O0", "-DLIFTCORE_SANITIZED", "-fno-sanitize-recover=all"]
    FLAGS += ["--param=asan-instrumentation-with-call-threshold=0"]
    FLAGS += ["-fno-sanitize-address-use-after-scope"]
    LEVELS = {"portable": []}

WRAPPERS = Path("liftcore/runtime/cpu")

# The one module that has no kernels, and so is built once for all levels.
MARSHAL = Extension("liftcore.runtime._marshal", ["liftcore/runtime/_marshal.pyx"], language="c++")

# A file with this line is compiled for any processor, and linked into every build.
ONCE = "#define LIFTCORE_BUILT_ONCE"


def words_in(path: str) -> set[str]:
    try:
        return set(Path(path).read_text(errors="replace").replace("\0", " ").split())
    except OSError:
        return set()


def chosen_levels() -> list[str]:
    """An installation gets this processor's level beside the portable one, and a wheel gets all.

    pip builds a wheel in both cases, and only its command line tells them apart.
    """
    installing = "install" in words_in(f"/proc/{os.getppid()}/cmdline")
    choice = os.environ.get("LIFTCORE_BUILD") or ("native" if installing else "all")
    if choice not in ("native", "portable", "all"):
        raise SystemExit(f"LIFTCORE_BUILD must be native, portable or all, got {choice!r}")
    features = {f"-m{word}" for word in words_in("/proc/cpuinfo")}
    if choice == "all" or (choice == "native" and not features):
        return list(LEVELS)
    needs = {"avx512": AVX512, "avx2": AVX2}
    runnable = [level for level in needs if level in LEVELS and features >= set(needs[level])]
    return [*runnable[: choice == "native"], "portable"]


def files(*patterns: str) -> list[str]:
    """Return their paths within csrc."""
    found = (path for pattern in patterns for path in Path("csrc").rglob(pattern))
    return sorted(path.relative_to("csrc").as_posix() for path in found)


def with_registration(file: str) -> str:
    """Return the text to compile: the file, the checks of its structs, and its kernels' entries."""
    kernels = declarations.kernels_in(declarations.inlined(file))
    entries = [
        f"static const liftcore::Registration<liftcore::{name}> {name}_entry("
        f'"{file.removesuffix(".cpp")}", "{name}", R"({json.dumps(kernel.parameters)})");\n'
        for name, kernel in kernels.items()
    ]
    includes = f"#include <{file}>\n#include <common/registry.hpp>\n"
    return "".join([includes, declarations.layout_assertions(kernels), *entries])


class Job(NamedTuple):
    """One run of a compiler."""

    command: list[str | Path]  # without its output
    target: Path
    inputs: list[Path]
    optional: bool = False

    def run_if_stale(self) -> None:
        newest = max(path.stat().st_mtime for path in (*self.inputs, Path("setup.py")))
        if self.target.exists() and self.target.stat().st_mtime >= newest:
            return
        done = subprocess.run([*self.command, "-o", self.target], check=False)
        if done.returncode and not self.optional:
            raise SystemExit(f"could not build {self.target}")


def run_all(jobs: list[Job]) -> None:
    """The jobs with the most text go first, so that no core is left waiting for a long one."""
    distinct = {job.target: job for job in jobs}.values()
    ordered = sorted(distinct, key=lambda job: -sum(path.stat().st_size for path in job.inputs))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(Job.run_if_stale, ordered))


class BuildLevels(build_ext):
    """Compiles the stale files of all levels in parallel, and links each level's module."""

    def build_extensions(self) -> None:
        if self.force:
            shutil.rmtree(self.build_temp, ignore_errors=True)
        self._compiler = [*vars(self.compiler)["compiler_so_cxx"], *FLAGS, "-Icsrc", "-c"]
        builds = {extension.name.rpartition("._")[2]: extension for extension in self.extensions}
        levels = [name for name in builds if name in LEVELS]
        run_all([*map(self._header, levels), *(self._cython(*each) for each in builds.items())])
        jobs = {name: [self._wrapper(name)] for name in builds}
        for level in levels:
            jobs[level] += [self._kernels(file, level) for file in files("*.cpp")]
        run_all([job for each in jobs.values() for job in each])
        for level, extension in builds.items():
            self.compiler.link_shared_object(
                [str(job.target) for job in jobs[level]],
                self.get_ext_fullpath(extension.name),
                extra_postargs=["-pthread", *SANITIZERS],
                target_lang="c++",
            )

    def _path(self, level: str, name: str) -> Path:
        path = Path(self.build_temp, level, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _header(self, level: str) -> Job:
        """A compiler that cannot make or use the precompiled header reads the header itself."""
        original, copy = Path("csrc/common/standard.hpp"), self._path(level, "standard.hpp")
        shutil.copy2(original, copy)
        command = [*self._compiler, *LEVELS[level], "-x", "c++-header", copy]
        return Job(command, copy.with_suffix(".hpp.gch"), [original], optional=True)

    def _cython(self, level: str, extension: Extension) -> Job:
        source = Path(next(iter(extension.sources)))
        command: list[str | Path] = [sys.executable, "-m", "cython", "-3", "--cplus", source]
        return Job(command, self._path(level, "calls.cpp"), [source, WRAPPERS / "calls.pxi"])

    def _wrapper(self, level: str) -> Job:
        source, includes = self._path(level, "calls.cpp"), [f"-I{d}" for d in self.include_dirs]
        flags = [*LEVELS[level], "-O0"] if level in LEVELS else ["-O1"]  # a level's has no loops
        command = [*self._compiler, *flags, *includes, source]
        inputs = [source, *(Path("csrc", file) for file in files("common/*.hpp"))]
        return Job(command, source.with_suffix(".o"), inputs)

    def _kernels(self, file: str, level: str) -> Job:
        headers = {"common/registry.hpp", "common/standard.hpp"}
        flags: list[str | Path] = [*LEVELS[level], "-include", self._path(level, "standard.hpp")]
        if ONCE in declarations.inlined(file, headers):
            level, flags = "once", []
        source, text = self._path(level, file), with_registration(file)
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        inputs = [source, *(Path("csrc", name) for name in headers)]
        return Job([*self._compiler, *flags, source], source.with_suffix(".o"), inputs)


class ShipSources(build_py):
    """The package compiles its CUDA kernels on the user's machine, and reads the headers."""

    def run(self) -> None:
        super().run()
        for file in [] if self.editable_mode else files("*.cu", "*.cuh", "*.hpp"):
            target = Path(self.build_lib, "liftcore/runtime/csrc", file)
            self.mkpath(str(target.parent))
            self.copy_file(f"csrc/{file}", str(target))


setup(
    ext_modules=[MARSHAL]
    + [
        Extension(f"liftcore.runtime.cpu._{level}", [f"{WRAPPERS}/_{level}.pyx"], language="c++")
        for level in chosen_levels()
    ],
    cmdclass={"build_ext": BuildLevels, "build_py": ShipSources},
)
