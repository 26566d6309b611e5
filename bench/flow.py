"""optical_flow with its defaults beside OpenCV's DIS and scikit-image's TV-L1."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np

import liftcore as lc
from bench.measure import announce, apart, pair_flags, peak_megabytes, print_header, print_row
from liftcore.io import flows
from liftcore.io.images import read_image


def pair_in(folder: Path) -> list[Any]:
    return [read_image(folder / f"frame{number}.png") for number in (10, 11)]


def ours(folder: Path, device: str) -> tuple[lc.FlowResult, float]:
    first, second = pair_in(folder)
    return lc.optical_flow(first, second, device=device), peak_megabytes()


def peers(folder: Path, truth: Any) -> list[str]:
    import cv2
    from skimage.registration import optical_flow_tvl1

    grey = [cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) for picture in pair_in(folder)]
    cells = []
    for solve in (
        lambda: cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*grey, None),
        lambda: np.stack(optical_flow_tvl1(*grey)[::-1], -1),
    ):
        started = time.perf_counter()
        error = flows.score(solve(), truth)["mean_error"]
        cells.append(f"{error:.3f} in {time.perf_counter() - started:.2f} s")
    return cells


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    announce(arguments.device)
    print_header("pair", "error", "gap", "iterations", "seconds", "MB", "DIS", "TV-L1")
    for folder in sorted(arguments.data.glob("flow/*/")):
        result, megabytes = apart(ours, folder, arguments.device)
        error, others = "", ["", ""]
        if (folder / "flow10.flo").exists():
            truth = flows.read_flow(folder / "flow10.flo")
            error = f"{flows.score(result.solution, truth)['mean_error']:.3f}"
            others = peers(folder, truth)
        effort = result.iterations, f"{result.seconds:.1f}", f"{megabytes:.0f}"
        print_row(folder.name, error, f"{result.gap:.3f}", *effort, *others)


if __name__ == "__main__":
    main()
