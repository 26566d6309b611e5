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
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from Cython.Build import cythonize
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
    """One run of the compiler."""

    source: Path
    target: Path
    flags: list[str]
    inputs: list[Path]

    def is_stale(self) -> bool:
        newest = max(path.stat().st_mtime for path in (*self.inputs, Path("setup.py")))
        return not self.target.exists() or self.target.stat().st_mtime < newest


class BuildLevels(build_ext):
    """Compiles the stale files of all levels in parallel, and links each level's module."""

    def build_extensions(self) -> None:
        builds = {extension.name.rpartition("._")[2]: extension for extension in self.extensions}
        jobs = {
            level: [self._wrapper(extension, level), *(self._job(f, level) for f in files("*.cpp"))]
            for level, extension in builds.items()
        }
        self._run([self._header(level) for level in builds], optional=True)
        self._run([job for each in jobs.values() for job in each])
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
        flags = [*LEVELS[level], "-x", "c++-header"]
        return Job(copy, copy.with_suffix(".hpp.gch"), flags, [original])

    def _wrapper(self, extension: Extension, level: str) -> Job:
        (source,), includes = map(Path, extension.sources), [f"-I{d}" for d in self.include_dirs]
        flags = [*LEVELS[level], *includes, "-O0"]  # it has no loops to optimise
        inputs = [source, *(Path("csrc", file) for file in files("common/*.hpp"))]
        return Job(source, self._path(level, "calls.o"), flags, inputs)

    def _job(self, file: str, level: str) -> Job:
        headers: set[str] = set()
        if ONCE in declarations.inlined(file, headers):
            level, flags = "once", []
        else:
            flags = [*LEVELS[level], "-include", str(self._path(level, "standard.hpp"))]
        source, text = self._path(level, file), with_registration(file)
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        inputs = [source, *(Path("csrc", name) for name in (*headers, "common/registry.hpp"))]
        return Job(source, source.with_suffix(".o"), flags, inputs)

    def _run(self, jobs: list[Job], optional: bool = False) -> None:
        compiler = [*vars(self.compiler)["compiler_so_cxx"], *FLAGS, "-Icsrc"]

        def run(job: Job) -> None:
            command = [*compiler, *job.flags, "-c", str(job.source), "-o", str(job.target)]
            if subprocess.run(command, check=False).returncode and not optional:
                raise SystemExit(f"could not compile {job.source}")

        stale = {job.target: job for job in jobs if self.force or job.is_stale()}
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            list(pool.map(run, stale.values()))


class ShipSources(build_py):
    """The package compiles its CUDA kernels on the user's machine, and reads the headers."""

    def run(self) -> None:
        super().run()
        for file in [] if self.editable_mode else files("*.cu", "*.cuh", "*.hpp"):
            target = Path(self.build_lib, "liftcore/runtime/csrc", file)
            self.mkpath(str(target.parent))
            self.copy_file(f"csrc/{file}", str(target))


extensions = [
    Extension(
        f"liftcore.runtime.cpu._{level}", [f"liftcore/runtime/cpu/_{level}.pyx"], language="c++"
    )
    for level in chosen_levels()
]
setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "show_performance_hints": False},
    ),
    cmdclass={"build_ext": BuildLevels, "build_py": ShipSources},
)
