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
from bench.problems import FINE_TITLES, fine_errors
from liftcore.io import flows

SETS = {"sintel": "sintel*", "chairs": "chairs*", "Middlebury": "[hru]*"}

NOISE = 10


def pair_in(folder: Path) -> list[Any]:
    return [lc.io.read(next(folder.glob(f"frame{number}.*"))).values for number in (10, 11)]


def ours(device: str, pair: list[Any]) -> Any:
    return lc.optical_flow(*pair, device=device).solution


def peer(method: Any, pair: list[Any]) -> Any:
    greys = [cv2.cvtColor(each, cv2.COLOR_RGB2GRAY) if each.ndim == 3 else each for each in pair]
    return method.calc(*greys, None)


def piv_pair(data: Path) -> tuple[list[Any], Any]:
    """Return particle images of simulated turbulence, and their flow."""
    start = data / "motion/piv/DNS_turbulence"
    pair = [lc.io.read(f"{start}_img{number}.tif").values for number in (1, 2)]
    return pair, flows.read_flow(Path(f"{start}_flow.flo"))


def road_pair(data: Path) -> tuple[list[Any], Any]:
    folder = data / "motion/kitti"
    pair = [lc.io.read(folder / f"frame{number}.png").values for number in (1, 2)]
    return pair, flows.read_flow(folder / "flow_gt.png")


def vorticity(flow: Any) -> Any:
    return np.gradient(flow[..., 1], axis=1) - np.gradient(flow[..., 0], axis=0)


def piv_errors(flow: Any, truth: Any) -> tuple[float, float]:
    """Return the mean end-point error, and that of the vorticity as a share of its size."""
    inner = np.s_[8:-8, 8:-8]
    missed, whole = (np.linalg.norm(vorticity(each)[inner]) for each in (flow - truth, truth))
    return float(np.linalg.norm(flow - truth, axis=-1)[inner].mean()), float(missed / whole)


def outlier_share(flow: Any, truth: Any) -> float:
    """Return KITTI's percentage of the known pixels that are off by over 3 pixels and 5 %."""
    errors, lengths = (np.linalg.norm(each, axis=-1) for each in (flow - truth, truth))
    return 100 * float(np.mean((errors > np.maximum(3, 0.05 * lengths))[np.isfinite(lengths)]))


def measure_motion(data: Path, device: str) -> None:
    methods: dict[str, Any] = {
        "optical_flow": partial(ours, device),
        "smooth": lambda pair: lc.optical_flow(*pair, model="smooth", device=device).solution,
        "DeepFlow": partial(peer, cv2.optflow.createOptFlow_DeepFlow()),
        "DIS": partial(peer, cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)),
    }
    print_header("method", "PIV: error", "of vorticity", *FINE_TITLES, "KITTI: outliers %")
    (particles, swirl), (road, driven) = piv_pair(data), road_pair(data)
    for name, method in methods.items():
        flow = method(particles)
        fine = fine_errors(np.linalg.norm(flow - swirl, axis=-1)[8:-8, 8:-8])
        figures = *piv_errors(flow, swirl), *fine, outlier_share(method(road), driven)
        print_row(name, *(f"{value:.3g}" for value in figures))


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
    measure_motion(arguments.data, arguments.device)
    print_header("frames", "farthest motion", "error", "seconds", "peak MB")
    print_row("1920x1080", *apart(full_hd, arguments.data, arguments.device))


if __name__ == "__main__":
    main()
