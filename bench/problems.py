"""The problems that the benchmarks use."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

# Reference costs are whole multiples of 1/51, so integer max-flow codes solve the same problem.
INTEGER_SCALE = 51

# name: (stored disparity per pixel of true disparity, largest disparity searched)
MIDDLEBURY = {
    "tsukuba": (16, 15),
    "venus": (8, 31),
    "teddy": (4, 63),
    "cones": (4, 63),
    "art": (3, 79),
    "motorcycle": (1, 79),
}

# The field's current sets, by the start of their pairs' names: the error in pixels that is bad.
STEREO_SETS = {"midd3": 2, "eth3d": 1, "kitti": 3, "half": 4}

FINE_TITLES = "median error", "% above 0.25", "0.5", "1"

PHASE_SURFACES = ("hill", "cone", "ramp and steps", "cliff", "volume")


@dataclass(frozen=True)
class Pair:
    left: NDArray[np.uint8]
    right: NDArray[np.uint8]
    truth: NDArray[np.float64]  # NaN where unknown
    highest: int


def load_pair(name: str, data: Path | None = None) -> Pair:
    """Return scikit-image's pair for "reference", or a Middlebury pair from `data`/stereo."""
    if name == "reference":
        from skimage.data import stereo_motorcycle

        left, right, truth = stereo_motorcycle()
        return Pair(left, right, np.where(np.isfinite(truth), truth, np.nan), 63)
    if data is None:
        raise SystemExit(f"the pair {name!r} needs --data")
    folder = data / "stereo" / name
    scale, highest = MIDDLEBURY.get(name, (256, 127 if name.startswith("kitti") else None))
    left, right = (
        np.array(Image.open(folder / f"{s}.png").convert("RGB")) for s in ("left", "right")
    )
    if name.startswith("half"):  # its truth is that of the quarter size
        quarter = 2 * load_pair(name.replace("half", "midd3"), data).truth
        lengths = zip(left.shape, quarter.shape, strict=False)
        truth = quarter[np.ix_(*(np.arange(n) * m // n for n, m in lengths))]
    elif (folder / "disp.pfm").exists():
        truth = np.array(Image.open(folder / "disp.pfm"), dtype=np.float64)
    else:
        stored = Image.open(folder / "disp.png")
        truth = np.array(stored.convert("L") if name in MIDDLEBURY else stored) / scale
    truth = np.where(np.isfinite(truth) & (truth > 0), truth, np.nan)
    return Pair(left, right, truth, highest or int(np.nanmax(truth)) // 16 * 16 + 15)


def pairs_by_set(data: Path) -> dict[str, list[str]]:
    names = sorted(folder.name for folder in (data / "stereo").iterdir())
    newer = {start: [name for name in names if name.startswith(start)] for start in STEREO_SETS}
    return {"old": list(MIDDLEBURY), **{start: found for start, found in newer.items() if found}}


def fine_errors(errors: NDArray[Any]) -> list[float]:
    """Return the figures of FINE_TITLES, over the errors that are known."""
    known = np.abs(errors[np.isfinite(errors)])
    return [float(np.median(known)), *(100 * float(np.mean(known > at)) for at in (0.25, 0.5, 1))]


def reference_cost(pair: Pair) -> NDArray[np.float32]:
    """50 times the summed colour difference on a 0-1 scale, less each pixel's least cost."""
    height, width, _ = pair.left.shape
    columns = np.maximum(np.arange(width)[:, None] - np.arange(pair.highest + 1), 0)
    cost = np.empty((height, *columns.shape), np.float32)
    for y in range(height):
        difference = np.abs(pair.left[y, :, None].astype(np.int32) - pair.right[y, columns]).sum(-1)
        cost[y] = (difference - difference.min(-1, keepdims=True)) * (50 / 255)
    return cost


def phase_surface(name: str, size: int) -> NDArray[np.float64]:
    """Return one of PHASE_SURFACES, whose slopes per pixel are the same at any size."""
    if name == "volume":
        offsets = np.indices((size // 3,) * 3) * 6 / size - 1
        return np.asarray(size / 8 * np.exp(-3 * (offsets**2).sum(0)) + size / 24 * offsets[0])
    y, x = np.indices((size, size)) * 2 / size - 1
    surfaces = {
        "hill": size / 4 * np.exp(-4 * (x * x + y * y)),
        "cone": 0.8 * size * np.maximum(1 - np.hypot(x, y), 0),
        "ramp and steps": size / 50 * y
        + 2.0 * (x > 0)
        + 2.0 * (np.abs(y + x / 2) < 0.3) * (x < -0.1),
        "cliff": size / 10 * np.maximum(x, 0) * (y > 0),
    }
    return np.asarray(surfaces[name])


def wrapped(surface: NDArray[np.float64], noise: float) -> NDArray[np.float64]:
    noisy = surface + np.random.default_rng(0).normal(0, noise, surface.shape)
    return np.asarray(np.angle(np.exp(1j * noisy)))


def wrong_sheets(unwrapped: NDArray[np.float64], truth: NDArray[np.float64]) -> float:
    """Return the percentage of pixels that are not off the truth by the usual turns."""
    turns = np.rint((unwrapped - truth) / (2 * np.pi))
    return 100 * (1 - int(np.unique(turns, return_counts=True)[1].max()) / turns.size)


def jumps(unwrapped: NDArray[np.float64]) -> int:
    """Count the pairs of neighbours that are more than half a turn apart."""
    steps = (np.diff(unwrapped, axis=axis) for axis in range(unwrapped.ndim))
    return sum(int(np.count_nonzero(np.abs(step) > np.pi)) for step in steps)


def ghiglia_pritt(data: Path, name: str) -> tuple[Any, Any, Any, Any]:
    """Return the phase, the true surface, the mask and the coherence. Two may be None."""
    path = next((data / "phase" / "ghiglia-pritt").glob(f"{name}.*.phase"))
    width, height = map(int, path.suffixes[0][1:].split("x"))

    def beside(suffix: str, kind: str) -> Any:
        file = path.with_suffix(suffix)
        return np.fromfile(file, kind).reshape(height, width) * 1.0 if file.exists() else None

    phase, truth = (
        np.angle(np.exp(2j * np.pi / 256 * beside(".phase", "u1"))),
        beside(".surf", ">f4"),
    )
    mask, coherence = beside(".mask", "u1"), beside(".corr", "u1")
    mask = np.ones(phase.shape, bool) if mask is None else mask > 0
    if truth is not None:  # the bytes may start at any angle
        truth = truth + np.angle(np.exp(1j * (phase - truth))[mask].mean())
    return phase, truth, mask, None if coherence is None else coherence / 255
