"""lc.stereo with its defaults beside OpenCV's semi-global block matching: error and time."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

import liftcore as lc
from bench.measure import (
    announce,
    apart,
    median_seconds,
    pair_flags,
    peak_megabytes,
    print_header,
    print_row,
)
from bench.problems import FINE_TITLES, STEREO_SETS, Pair, fine_errors, load_pair, pairs_by_set

QUICK_TOL = 0.1


def sgbm(pair: Pair, mode: int = cv2.STEREO_SGBM_MODE_SGBM_3WAY) -> NDArray[np.float64]:
    """Padded so that it covers the left border. NaN where it finds no match."""
    count = pair.highest + 1
    filters = {
        "uniquenessRatio": 10,
        "speckleWindowSize": 100,
        "speckleRange": 2,
        "disp12MaxDiff": 1,
    }
    matcher = cv2.StereoSGBM.create(0, count, 3, 216, 864, mode=mode, **filters)
    left, right = (
        cv2.copyMakeBorder(image, 0, 0, count, 0, cv2.BORDER_REPLICATE)
        for image in (pair.left, pair.right)
    )
    sixteenths = matcher.compute(left, right)[:, count:]
    return np.where(sixteenths < 0, np.nan, sixteenths / 16)


def filled(disparity: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give each hole the smaller of the disparities at its two ends."""

    def from_the_left(rows: NDArray[np.float64]) -> NDArray[np.float64]:
        last_known = np.maximum.accumulate(np.arange(rows.shape[1]) * np.isfinite(rows), axis=1)
        return np.take_along_axis(rows, last_known, 1)

    ends = from_the_left(disparity), from_the_left(disparity[:, ::-1])[:, ::-1]
    return np.nan_to_num(np.fmin(*ends))


def bad_share(disparity: NDArray[np.float64], pair: Pair, limit: float) -> float:
    return 100 * float(np.mean(np.abs(disparity - pair.truth)[np.isfinite(pair.truth)] > limit))


def rows_off(pair: Pair) -> Pair:
    """Move the right image down by 0.5 pixels at its top left, and by 2.5 at its bottom right."""
    y, x = np.indices(pair.truth.shape, np.float32)
    source = y - (0.5 + y / y.max() + x / x.max())
    moved = cv2.remap(pair.right, x, source, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return Pair(pair.left, moved, pair.truth, pair.highest)


def compared(pair: Pair, limit: float, device: str) -> list[float]:
    def ours(pair: Pair, given: bool = True) -> NDArray[np.float64]:
        search = (0, pair.highest) if given else None
        return lc.stereo(pair.left, pair.right, search, device=device).solution

    answers = filled(sgbm(pair)), ours(pair, False), ours(rows_off(pair)), ours(pair)
    theirs, no_range, off, usual = (bad_share(answer, pair, limit) for answer in answers)
    repeats = 5 if pair.truth.size < 1e6 else 3
    times = [median_seconds(partial(method, pair), repeats) for method in (ours, sgbm)]
    with lc.StereoMatcher((0, pair.highest), tol=QUICK_TOL, device=device) as matcher:
        match = partial(matcher.match, pair.left, pair.right)
        quick = bad_share(match().solution, pair, limit), median_seconds(match, repeats)
    return [usual, theirs, no_range, off, quick[0], times[0], quick[1], times[1]]


def precision(pair: Pair, device: str) -> list[float]:
    ours = lc.stereo(pair.left, pair.right, (0, pair.highest), device=device).solution
    return [*fine_errors(ours - pair.truth), *fine_errors(filled(sgbm(pair)) - pair.truth)]


def drive(data: Path, device: str) -> list[str]:
    """Return the mean seconds for a frame after the first, with no range given, and SGBM's."""
    folder = data / "rigs" / "kitti_drive"
    frames = [
        [cv2.imread(str(folder / f"{side}_{number}.png")) for side in "lr"] for number in range(6)
    ]
    with lc.StereoMatcher(tol=QUICK_TOL, device=device) as matcher:
        ours = np.mean([matcher.match(*frame).seconds for frame in frames][1:])
    theirs = median_seconds(partial(sgbm, Pair(frames[1][0], frames[1][1], np.empty(0), 127)), 5)
    return [f"{value:.3g}" for value in (ours, theirs, ours / theirs)]


def enlarged(data: Path, device: str) -> list[str]:
    pair = load_pair("half_pipes", data)
    left, right = (
        cv2.resize(x, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
        for x in (pair.left, pair.right)
    )
    pair = Pair(left, right, 2 * pair.truth.repeat(2, 0).repeat(2, 1), 2 * pair.highest + 1)
    result = lc.stereo(left, right, (0, pair.highest), device=device)
    peak, started = peak_megabytes(), time.perf_counter()
    peer = sgbm(pair)
    seconds = result.seconds, time.perf_counter() - started
    errors = (bad_share(answer, pair, 8) for answer in (result.solution, filled(peer)))
    return [f"{value:.3g}" for value in (*errors, *seconds, result.gap)] + [f"{peak:.0f}"]


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    data, device = arguments.data, arguments.device
    announce(device)
    errors = "bad %", "SGBM", "no range", "rows off", "quick"
    print_header("pair", *errors, "seconds", "quick", "SGBM", "error ratio", "time ratio", "quick")
    sets = pairs_by_set(data) if data else {"all": ["reference"]}
    for start, names in sets.items():
        rows = {n: compared(load_pair(n, data), STEREO_SETS.get(start, 2), device) for n in names}
        rows[f"**{start}**"] = np.mean(list(rows.values()), axis=0).tolist()
        for name, row in rows.items():
            ratios = row[0] / row[1], row[5] / row[7], row[6] / row[7]
            print_row(name, *(f"{value:.3g}" for value in (*row, *ratios)))
    print_header("set", *FINE_TITLES, f"SGBM: {FINE_TITLES[0]}", *FINE_TITLES[1:])
    for start, names in sets.items():
        means = np.mean([precision(load_pair(name, data), device) for name in names], 0)
        print_row(start, *(f"{value:.3g}" for value in means))
    if data and (data / "rigs" / "kitti_drive").is_dir():
        print_header("sequence", "seconds a frame", "SGBM", "time ratio")
        print_row("kitti_drive", *drive(data, device))
    if "half" in sets:
        print_header("pair", "bad-8 %", "SGBM", "seconds", "SGBM", "gap", "peak MB")
        print_row("half_pipes, enlarged", *apart(enlarged, data, device))


if __name__ == "__main__":
    main()
