"""optical_flow with its defaults beside OpenCV's DeepFlow and DIS: error, time and memory."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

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
from liftcore.io import flows

SETS = {"sintel": "sintel*", "chairs": "chairs*", "Middlebury": "[hru]*"}

NOISE = 10


def pair_in(folder: Path) -> list[Any]:
    return [lc.io.read(next(folder.glob(f"frame{number}.*"))).values for number in (10, 11)]


def ours(device: str, pair: list[Any]) -> Any:
    return lc.optical_flow(*pair, device=device).solution


def peer(method: Any, pair: list[Any]) -> Any:
    return method.calc(*(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) for picture in pair), None)


def compared(folder: Path, device: str) -> list[float]:
    pair, truth = pair_in(folder), flows.read_flow(folder / "flow10.flo")
    rng = np.random.default_rng(0)
    noisy = [np.uint8((x + rng.normal(0, NOISE, x.shape)).round().clip(0, 255)) for x in pair]
    own, deep = partial(ours, device), partial(peer, cv2.optflow.createOptFlow_DeepFlow())
    dis = partial(peer, cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM))
    runs = (own, pair), (deep, pair), (dis, pair), (own, noisy), (dis, noisy)
    errors = [flows.score(method(frames), truth)["mean_error"] for method, frames in runs]
    return errors + [median_seconds(partial(method, pair), 3) for method in (own, deep)]


def full_hd(data: Path, device: str) -> list[str]:
    """A Sintel pair, enlarged so that its motions reach over 200 pixels."""
    folder, size = data / "flow" / "sintel_clean_hard", (1920, 1080)
    truth = flows.read_flow(folder / "flow10.flo")
    truth = cv2.resize(truth, size, interpolation=cv2.INTER_NEAREST) * np.divide(
        size, truth.shape[1::-1]
    )
    pair = [cv2.resize(x, size, interpolation=cv2.INTER_CUBIC) for x in pair_in(folder)]
    result = lc.optical_flow(*pair, device=device)
    error = flows.score(result.solution, truth)["mean_error"]
    return [
        f"{np.abs(truth).max():.0f}",
        f"{error:.3g}",
        f"{result.seconds:.3g}",
        f"{peak_megabytes():.0f}",
    ]


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    announce(arguments.device)
    print_header(
        "pair", "error", "DeepFlow", "DIS", "with noise", "DIS", "seconds", "DeepFlow", "time ratio"
    )
    for name, pattern in SETS.items():
        folders = sorted(arguments.data.glob(f"flow/{pattern}/"))
        rows = {folder.name: compared(folder, arguments.device) for folder in folders}
        rows[f"**{name}**"] = np.mean(list(rows.values()), axis=0).tolist()
        for title, row in rows.items():
            print_row(title, *(f"{value:.3g}" for value in (*row, row[5] / row[6])))
    print_header("frames", "farthest motion", "error", "seconds", "peak MB")
    print_row("1920x1080", *apart(full_hd, arguments.data, arguments.device))


if __name__ == "__main__":
    main()
