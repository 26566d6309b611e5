"""What this process may use: cores and memory, within its container's limits."""

from __future__ import annotations

import functools
import math
import os
import resource
import time
from pathlib import Path

PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")

# Asking the system takes longer than solving a problem this small.
NEGLIGIBLE_BYTES = 2**24

# Version 1 of the control groups gives a number above this where there is no limit.
NO_LIMIT = 2**60


def _words(path: Path) -> list[str]:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).split()
    except OSError:
        return []


def _number_after(path: Path, key: str) -> int | None:
    words = _words(path)
    return int(words[words.index(key) + 1]) if key in words else None


def _control_groups(controller: str) -> list[Path]:
    """Return this process's groups and their parents, for cgroup versions 1 and 2."""
    return _groups_in(CGROUPS, tuple(_words(PROC / "self/cgroup")), controller)


@functools.lru_cache
def _groups_in(root: Path, memberships: tuple[str, ...], controller: str) -> list[Path]:
    """Most lack the controller, and looking for their files would slow every short solve."""
    groups = []
    for line in memberships:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            groups += [root / controllers / part for part in (group, *group.parents)]
    return [group for group in groups if any(group.glob(f"{controller}.*"))]


def allowed_cores() -> frozenset[int]:
    affinity = getattr(os, "sched_getaffinity", None)
    return frozenset(affinity(0) if affinity else range(os.cpu_count() or 1))


def usable_cores() -> int:
    return max(min(len(allowed_cores()), _core_quota(CGROUPS, int(time.monotonic()))), 1)


@functools.lru_cache(1)
def _core_quota(root: Path, second: int) -> int:
    """Return the container's limit. Reading it would slow small solves, so it serves a `second`."""
    cores = NO_LIMIT
    for group in _control_groups("cpu"):
        quota = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def available_memory() -> int:
    """Return the bytes that can still be allocated and used without swapping."""
    kibibytes = _number_after(PROC / "meminfo", "MemAvailable:")
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [physical if kibibytes is None else kibibytes * 1024]
    for group in _control_groups("memory"):
        for limit_file, usage_file, cache_key in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            figures = _words(group / limit_file)
            if not (figures and figures[0].isdigit() and int(figures[0]) < NO_LIMIT):
                continue
            if len(figures := figures + _words(group / usage_file)) == 2:
                reclaimable = _number_after(group / "memory.stat", cache_key) or 0
                limits.append(int(figures[0]) - int(figures[1]) + reclaimable)
    for kind, key in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - (_number_after(PROC / "self/status", key) or 0) * 1024)
    return max(min(limits), 0)


def require_memory(needed: int, what: str, advice: str) -> None:
    """Raise MemoryError, before anything is allocated, unless `needed` bytes are available."""
    if needed > NEGLIGIBLE_BYTES and needed > (available := available_memory()):
        raise MemoryError(
            f"{what} needs {needed:,} bytes ({needed / 1e9:.3g} GB) of memory, "
            f"but {available / 1e9:.3g} GB are available: {advice}"
        )
