"""lc.stereo with its defaults beside OpenCV's semi-global block matching: error and time."""

from __future__ import annotations

from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray

import liftcore as lc
from bench.measure import announce, median_seconds, pair_flags, print_header, print_row
from bench.problems import MIDDLEBURY, Pair, load_pair
from liftcore.io.disparity import score


def sgbm(pair: Pair) -> NDArray[np.float64]:
    """Padded so that it covers the left border. NaN where it finds no match."""
    count = pair.highest + 1
    filters = {
        "uniquenessRatio": 10,
        "speckleWindowSize": 100,
        "speckleRange": 2,
        "disp12MaxDiff": 1,
    }
    matcher = cv2.StereoSGBM.create(
        0, count, 3, 216, 864, mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY, **filters
    )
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


def ours(pair: Pair, device: str) -> NDArray[np.float64]:
    return lc.stereo(pair.left, pair.right, (0, pair.highest), device=device).solution


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    data = arguments.data
    announce(arguments.device)
    print_header(
        "pair",
        "bad-1 %",
        "bad-2 %",
        "seconds",
        "SGBM bad-1",
        "SGBM bad-2",
        "SGBM seconds",
        "time ratio",
    )
    rows: dict[str, list[float]] = {}
    for name in MIDDLEBURY if data else ["reference"]:
        pair = load_pair(name, data)
        rows[name] = []
        for method in partial(ours, pair, arguments.device), partial(sgbm, pair):
            errors = score(filled(method()), pair.truth)
            rows[name] += [errors["bad_1"], errors["bad_2"], median_seconds(method, 5)]
    rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
    for name, row in rows.items():
        print_row(name, *(f"{value:.3g}" for value in (*row, row[2] / row[5])))


if __name__ == "__main__":
    main()
