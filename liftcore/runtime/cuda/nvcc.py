"""Finds NVIDIA's compiler, and decides what it is to build for a device."""

from __future__ import annotations

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

TOOLKITS = ("/usr/local/cuda", "/opt/cuda")


class Nvcc(NamedTuple):
    path: str
    version: str
    release: tuple[int, int]
    capabilities: list[int]  # those that it knows, such as 86 for sm_86


class Target(NamedTuple):
    kind: str  # "cubin", or "ptx" for the driver to finish
    architecture: str


def find() -> str | None:
    """A toolkit that the user has named wins over the PATH."""
    named = [f"{root}/bin" for name in ("CUDA_HOME", "CUDA_PATH") if (root := os.environ.get(name))]
    by_pip = [
        str(found) for site in sys.path for found in sorted(Path(site).glob("nvidia/cu[0-9]*/bin"))
    ]
    others = [f"{root}/bin" for root in (sys.prefix, *TOOLKITS)]
    return shutil.which(
        "nvcc", path=os.pathsep.join([*named, os.environ.get("PATH", ""), *by_pip, *others])
    )


def _answer(path: str, flag: str) -> str:
    try:
        done = subprocess.run(
            [path, flag], capture_output=True, text=True, errors="replace", timeout=30
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RuntimeError(f"{path} does not run ({error})") from None
    if done.returncode:
        said = " ".join(done.stderr.split())[:200] or f"exit status {done.returncode}"
        raise RuntimeError(f"{path} does not run ({said})")
    return done.stdout


@functools.cache
def _examined(path: str) -> Nvcc:
    version = re.search(r"V((\d+)\.(\d+)[\d.]*)", _answer(path, "--version"))
    capabilities = sorted(map(int, re.findall(r"sm_(\d+)", _answer(path, "--list-gpu-code"))))
    if version is None or not capabilities:
        raise RuntimeError(f"{path} does not answer as nvcc 11 or later does")
    return Nvcc(path, version[1], (int(version[2]), int(version[3])), capabilities)


def working() -> Nvcc:
    """Raise RuntimeError with the remedy if there is none."""
    if (path := find()) is None:
        raise RuntimeError("nvcc is missing (install the CUDA toolkit, or set CUDA_HOME)")
    return _examined(path)


def target_for(nvcc: Nvcc, capability: int, driver_version: int) -> Target:
    """A cubin runs on later devices of its own generation, and PTX on all later ones.

    A driver loads the cubins of any toolkit of its own major release, but no PTX that is newer
    than itself.
    """
    driver = driver_version // 1000, driver_version % 1000 // 10
    older = [known for known in nvcc.capabilities if known <= capability]
    if not older:
        raise RuntimeError(
            f"nvcc {nvcc.version} no longer builds for sm_{capability}: set CUDA_HOME to an "
            "older toolkit"
        )
    native = older[-1] // 10 == capability // 10
    if nvcc.release[0] > driver[0] or (not native and nvcc.release > driver):
        raise RuntimeError(
            f"nvcc {nvcc.version} is newer than the driver, which is for CUDA {driver[0]}."
            f"{driver[1]}: update the driver, or set CUDA_HOME to an older toolkit"
        )
    return Target("cubin", f"sm_{older[-1]}") if native else Target("ptx", f"compute_{older[-1]}")
