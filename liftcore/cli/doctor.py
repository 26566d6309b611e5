"""`liftcore doctor`."""

from __future__ import annotations

import argparse
import contextlib
import importlib.metadata
import pkgutil
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import liftcore
from liftcore import solvers, tasks
from liftcore.cli import inputs
from liftcore.core import checks, self_test
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime import cpu, machine
from liftcore.runtime.cuda import cufft, discovery, kernels, nvcc, sources
from liftcore.runtime.cuda.gpu import Gpu, open_gpu


def _all_trials() -> dict[str, Trial]:
    """Each solver's folder lists its own, and so does a task that has kernels."""
    trials: dict[str, Trial] = {}
    for layer in solvers, tasks:
        for folder in pkgutil.iter_modules(layer.__path__, f"{layer.__name__}."):
            trials |= getattr(importlib.import_module(folder.name), "TRIALS", {})
    return trials


TRIALS = _all_trials()


def add_command(commands: Any) -> None:
    summary = "describe this installation for a bug report, and test each GPU against the CPU"
    parser = inputs.task_parser(commands, "doctor", summary, "--size 200", run)
    parser.add_argument(
        "--size", type=int, default=500, metavar="N", help="pixels across a trial (default: 500)"
    )
    text = "compile all kernels for each GPU now, in place of the trials"
    parser.add_argument("--compile", action="store_true", help=text)


def _line(name: str, text: object) -> None:
    print(f"{name:34}{text}", flush=True)


def _installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _nvcc() -> str:
    try:
        found = nvcc.working()
    except RuntimeError as error:
        return str(error)
    return f"{found.version} ({found.path})"


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _cufft() -> str:
    try:
        return str(cufft.library()._name)
    except RuntimeError as error:
        return str(error)


def run(arguments: argparse.Namespace) -> int:
    size = checks.integer("--size", arguments.size, least=8)
    if size > 2000:
        raise ValueError(f"--size must be 2000 or less, got {size}")
    _line("liftcore", liftcore.__version__)
    _line("Python", f"{platform.python_version()} on {platform.platform()}")
    for package in "NumPy", "SciPy", "Pillow", "PyCUDA", "mpi4py":
        _line(package, _installed(package))
    _line("nvcc", _nvcc())
    _line("processor", _processor())
    _line("SIMD", f"{cpu.simd_level()} (of {', '.join(cpu.supported_levels())})")
    _line("threads", machine.usable_cores())
    _line("memory", f"{machine.available_memory() / 1e9:.1f} GB available")
    survey = discovery.survey()
    _line("CUDA devices", survey.devices or ("not asked" if survey.gpu_present else 0))
    for missing in survey.missing:
        _line("  no CUDA", missing)
    if survey.missing:
        return int(survey.gpu_present or arguments.compile)
    if arguments.compile:
        for index in range(survey.devices):
            _compile_all(open_gpu(index))
        kernels.note_compiled()
        return 0
    return int(sum(not _examine(index, size) for index in range(survey.devices)) > 0)


def _compile_all(gpu: Gpu) -> None:
    for variant in (variants := sources.all_variants()):
        kernels.load_kernels(gpu, variant)
    _line(gpu.name, f"{len(variants)} variants of the kernels are in {kernels.cache_folder()}")


def _examine(index: int, size: int) -> bool:
    try:
        gpu = open_gpu(index)
        driver = gpu.driver.get_driver_version()
        free = f"{gpu.free_bytes() / 1e9:.1f} GB free"
    except (RuntimeError, MemoryError) as error:
        _line(f"cuda:{index}", f"FAILED: {error}")
        return False
    release = f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
    _line(gpu.name, f"{gpu.model}, {gpu.architecture}, {free}, {release}")
    _line("  built as", " for ".join(gpu.target()))
    _line("  cuFFT", _cufft())
    failures = 0
    for name, trial in TRIALS.items():
        try:
            report = _compare(gpu, trial, size)
        except Exception as error:  # whatever it is, the report is to have it and go on
            report, failures = f"FAILED: {error} ({type(error).__name__})", failures + 1
        _line(f"  {name}", report)
    _line("  in all", f"{len(TRIALS) - failures} of {len(TRIALS)} trials agree, at size {size}")
    return not failures


def _timed(solve: Callable[[str], Result], device: str) -> tuple[Result, float]:
    started = time.perf_counter()
    return solve(device), time.perf_counter() - started


def _compare(gpu: Gpu, trial: Trial, size: int) -> str:
    self_test.self_check(gpu, trial)
    solve = trial.prepare(size)
    first = solve(gpu.name)  # may compile wider variants, which is not to be timed
    (on_cpu, cpu_time), (on_gpu, gpu_time) = _timed(solve, "cpu"), _timed(solve, gpu.name)
    if verdict := self_test.disagreement(on_cpu, on_gpu):
        raise RuntimeError(verdict)
    if first.energy != on_gpu.energy:  # no kernel depends on the order of its threads
        raise RuntimeError(f"two runs gave the energies {first.energy} and {on_gpu.energy}")
    return (
        f"agrees; {gpu_time:.3f} s for {on_gpu.iterations} iterations, on the CPU {cpu_time:.3f} s "
        f"for {on_cpu.iterations}: {cpu_time / gpu_time:.3g} times as fast"
    )
