"""How well the confidence of stereo and of flow ranks their errors, and what `valid` keeps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import liftcore as lc
from bench.flow import SETS, pair_in
from bench.measure import announce, pair_flags, print_header, print_row
from bench.problems import STEREO_SETS, Pair, load_pair, pairs_by_set

# In the KITTI pairs, the sky lies above this row.
HORIZON, SATURATED = 150, 250


def excess(confidence: NDArray[Any], errors: NDArray[Any]) -> float:
    """Return the area under the sparsification curve, less that of the ideal ranking."""
    ranked = errors[np.argsort(-confidence, kind="stable")]
    return float(np.mean(np.cumsum(ranked - np.sort(errors)) / np.arange(1, len(errors) + 1)))


def stereo_figures(pair: Pair, limit: float, device: str) -> list[float]:
    """Return the excess by bad pixels and by error, and the valid share of the right pixels."""
    result = lc.stereo(pair.left, pair.right, (0, pair.highest), device=device)
    known = np.isfinite(pair.truth)
    errors = np.abs(result.solution - pair.truth)[known]
    areas = (excess(result.confidence[known], each) for each in (100.0 * (errors > limit), errors))
    return [*areas, 100 * result.valid[known][errors <= limit].mean()]


def valid_in_sky(pair: Pair, device: str) -> NDArray[np.bool_]:
    valid = lc.stereo(pair.left, pair.right, (0, pair.highest), device=device).valid
    return np.asarray(valid[:HORIZON][pair.left[:HORIZON].min(-1) >= SATURATED])


def flow_figures(folder: Path, device: str) -> list[float]:
    first, second = pair_in(folder)
    result = lc.optical_flow(first, second, device=device)
    truth = lc.io.read(folder / "flow10.flo")
    errors = np.linalg.norm(result.solution - np.asarray(truth), axis=-1)
    sureness, errors = result.confidence[np.isfinite(errors)], errors[np.isfinite(errors)]
    return [excess(sureness, 100.0 * (errors > 1)), excess(sureness, errors)]


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    data, device = arguments.data, arguments.device
    announce(device)
    print_header("set", "excess, % bad", "excess, px", "valid % of the right")
    sets = pairs_by_set(data)
    for start, names in sets.items():
        limit = STEREO_SETS.get(start, 2)
        rows = [stereo_figures(load_pair(name, data), limit, device) for name in names]
        print_row(f"stereo, {start}", *(f"{value:.3g}" for value in np.mean(rows, 0)))
    for name, pattern in SETS.items():
        rows = [flow_figures(folder, device) for folder in sorted(data.glob(f"flow/{pattern}/"))]
        print_row(f"flow, {name}", *(f"{value:.3g}" for value in np.mean(rows, 0)), "")
    if "kitti" in sets:
        sky = np.concatenate([valid_in_sky(load_pair(n, data), device) for n in sets["kitti"]])
        print(
            f"\nOf {sky.size} saturated pixels above KITTI's horizon, {sky.mean():.1%} are valid."
        )


if __name__ == "__main__":
    main()
