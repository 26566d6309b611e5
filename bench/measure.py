"""What the benchmarks share: timing, flags and tables."""

from __future__ import annotations

import argparse
import ctypes
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

from liftcore.runtime import cpu, machine
from liftcore.runtime.cuda.gpu import Gpu, open_gpu

Outcome = TypeVar("Outcome")


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


def timed(work: Callable[[], Outcome], repeats: int = 1) -> tuple[Outcome, float]:
    """Return the outcome and the median time."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        outcome = work()
        seconds.append(time.perf_counter() - started)
    return outcome, statistics.median(seconds)


def _status_megabytes(key: str) -> float:
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index(key) + 1]) * 1024 / 1e6


def reset_peak() -> float:
    """Let the peak start anew from the megabytes in use, and return those. For Linux only."""
    ctypes.CDLL(None).malloc_trim(0)  # freed pages would be used again unseen
    Path("/proc/self/clear_refs").write_text("5")
    return _status_megabytes("VmRSS:")


def peak_megabytes() -> float:
    if sys.platform == "linux":  # getrusage would report the parent's peak too
        return _status_megabytes("VmHWM:")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def apart(work: Callable[..., Outcome], *arguments: object) -> Outcome:
    """Run in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def device_flags(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    return parser


def pair_flags(description: str | None) -> argparse.ArgumentParser:
    parser = device_flags(description)
    parser.add_argument("--data", type=Path, help="the folder that holds stereo/ and flow/")
    return parser


def announce(device: str) -> Gpu | None:
    """Print what the figures are measured on, and return that if it is a GPU."""
    if device == "cpu":
        print(f"CPU, {cpu.simd_level()} build, {machine.usable_cores()} cores")
        return None
    gpu = open_gpu(int(device.partition(":")[2] or 0))
    print(f"{gpu.name}: {gpu.model}, {gpu.architecture}")
    return gpu


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
