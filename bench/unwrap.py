"""unwrap_phase beside scikit-image and SNAPHU, by the percentage of pixels on the wrong sheet."""

from __future__ import annotations

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from skimage import restoration

import liftcore as lc
from bench.measure import announce, device_flags, print_header, print_row, timed
from bench.problems import (
    PHASE_SURFACES,
    ghiglia_pritt,
    jumps,
    phase_surface,
    wrapped,
    wrong_sheets,
)

SETS = "shear", "spiral", "longs", "head", "knee", "ifsar"
NOISES = 0.2, 0.5, 0.8, 1.1, 1.4


def _snaphu(phase: Any, mask: Any, coherence: Any) -> Any:
    """It needs a coherence, and prints a log."""
    import snaphu

    coherence = np.full(phase.shape, 0.7) if coherence is None else coherence
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        return snaphu.unwrap(np.exp(1j * phase), coherence, 5.0, "smooth", mask=mask)[0]
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def measured(data: Path, device: str) -> None:
    sets = {name: ghiglia_pritt(data, name) for name in SETS}
    sets["longs, with coherence"], sets["longs"] = sets["longs"], (*sets["longs"][:3], None)
    large = phase_surface("hill", 1024)
    sets["a hill, noise 0.8"] = wrapped(large, 0.8), large, np.ones(large.shape, bool), None
    print_header("liftcore / SNAPHU / scikit-image", "size", "wrong sheet, %", "jumps", "seconds")
    for name, (phase, truth, mask, coherence) in sets.items():
        result, own = timed(
            partial(lc.unwrap_phase, phase, mask=mask, coherence=coherence, device=device), 3
        )
        runs = [
            (result.solution, own),
            timed(partial(_snaphu, phase, mask, coherence)),
            timed(partial(restoration.unwrap_phase, np.ma.array(phase, mask=~mask))),
        ]
        answers = [np.where(mask, answer, np.nan) for answer, _ in runs]
        wrong = (
            [] if truth is None else [f"{wrong_sheets(u[mask], truth[mask]):.2f}" for u in answers]
        )
        cells = wrong, [str(jumps(u)) for u in answers], [f"{seconds:.2f}" for _, seconds in runs]
        print_row(name, "x".join(map(str, phase.shape[::-1])), *map(" / ".join, cells))


def made_up(device: str) -> None:
    print_header("surface", *(f"noise {noise}" for noise in NOISES), "mean seconds")
    for name in PHASE_SURFACES:
        truth, cells, seconds, peer_seconds = phase_surface(name, 256), [], 0.0, 0.0
        for noise in NOISES:
            phase = wrapped(truth, noise)
            result, started = lc.unwrap_phase(phase, device=device), time.perf_counter()
            theirs = restoration.unwrap_phase(phase)
            seconds, peer_seconds = (
                seconds + result.seconds,
                peer_seconds + time.perf_counter() - started,
            )
            cells.append(
                " / ".join(f"{wrong_sheets(u, truth):.2g}" for u in (result.solution, theirs))
            )
        print_row(name, *cells, f"{seconds / len(NOISES):.2f} / {peer_seconds / len(NOISES):.2f}")


def main() -> None:
    parser = device_flags(__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds phase/")
    arguments = parser.parse_args()
    announce(arguments.device)
    made_up(arguments.device)
    if arguments.data:
        measured(arguments.data, arguments.device)


if __name__ == "__main__":
    main()
