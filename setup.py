"""Builds the CPU kernels once for each instruction set; liftcore picks a build when it runs.

Each build is an extension module of its own, so no wide instruction can leak into the portable one
through an inline function that the linker merges.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
LEVELS: dict[str, list[str]] = {"portable": []}
if sysconfig.get_platform().endswith("x86_64"):
    # There the portable build serves only old processors and thin grids, so it compiles quickly.
    LEVELS = {"portable": ["-O1", "-mno-avx2"], "avx2": AVX2, "avx512": AVX512}

# CI has time for the portable build, unoptimised, and the one that its own processor would pick.
if only := os.environ.get("LIFTCORE_BUILD_ONLY"):
    LEVELS = {"portable": [*LEVELS["portable"], "-Og"], only: LEVELS[only]}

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


def with_headers(source: str) -> set[str]:
    included = re.findall(r'(?m)^#include "(.+\.hpp)"', Path(source).read_text(encoding="utf-8"))
    return {source}.union(*(with_headers(f"csrc/{header}") for header in included))


class BuildLevels(build_ext):
    """Keeps each build's object files apart, and compiles the stale ones in parallel."""

    def build_extensions(self) -> None:
        compile_all = self.compiler.compile

        def header(options: dict[str, Any]) -> str:
            return os.path.join(options["output_dir"], "standard.hpp")

        def precompile(options: dict[str, Any]) -> None:
            """A compiler that cannot make or use the result reads the header itself."""
            self.mkpath(options["output_dir"])
            shutil.copy("csrc/common/standard.hpp", header(options))
            command = vars(self.compiler)["compiler_so_cxx"]
            files = ["-x", "c++-header", header(options), "-o", f"{header(options)}.gch"]
            subprocess.run([*command, *options["extra_postargs"], *files], check=False)

        def compile_one(source: str, options: dict[str, Any]) -> str:
            (target,) = self.compiler.object_filenames([source], output_dir=options["output_dir"])
            newest = max(os.path.getmtime(path) for path in {"setup.py", *with_headers(source)})
            # Cython's wrappers have no loops to optimise.
            more = ["-include", header(options)] if source.startswith("csrc") else ["-O0"]
            options = options | {"extra_postargs": [*options["extra_postargs"], *more]}
            if self.force or not os.path.exists(target) or os.path.getmtime(target) < newest:
                compile_all([source], **options)
            return str(target)

        def compile_in_parallel(sources: list[str], **options: Any) -> list[str]:
            precompile(options)
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
                return list(pool.map(lambda source: compile_one(source, options), sources))

        self.compiler.compile = compile_in_parallel
        root = self.build_temp
        for extension in self.extensions:
            self.build_temp = os.path.join(root, extension.name)
            self.build_extension(extension)
        self.build_temp = root


class ShipCudaSources(build_py):
    """The CUDA kernels are compiled on the user's machine, so the package carries their source."""

    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        for source in files("*.cu") + files("*.cuh") + files("*.hpp"):
            target = Path(self.build_lib, "liftcore/runtime/cuda", source)
            self.mkpath(str(target.parent))
            self.copy_file(source, str(target))


def files(pattern: str) -> list[str]:
    return sorted(str(path) for path in Path("csrc").rglob(pattern))


def extension(name: str, sources: list[str], flags: list[str]) -> Extension:
    return Extension(
        f"liftcore.runtime.cpu._{name}",
        [f"liftcore/runtime/cpu/_{name}.pyx", *sources],
        include_dirs=["csrc"],
        depends=[*files("*.hpp"), "setup.py"],
        language="c++",
        extra_compile_args=FLAGS + flags,
        extra_link_args=["-pthread", *SANITIZERS],
    )


# SIMD would not speed these up, so one build serves them.
SCALAR = ("csrc/shape_matching/", "csrc/meshes/", "csrc/vector_lifting/incumbent.cpp")
scalar = [path for path in files("*.cpp") if path.startswith(SCALAR)]
wide = [path for path in files("*.cpp") if path not in scalar]
extensions = [extension(level, wide, flags) for level, flags in LEVELS.items()]
extensions.append(extension("scalar", [*scalar, *files("common/*.cpp")], []))

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "show_performance_hints": False},
    ),
    cmdclass={"build_ext": BuildLevels, "build_py": ShipCudaSources},
)
