"""unwrap_phase beside scikit-image: percent of pixels on the wrong sheet, ours and theirs."""

from __future__ import annotations

import time

from skimage import restoration

import liftcore as lc
from bench.measure import announce, device_flags, print_header, print_row
from bench.problems import PHASE_SURFACES, phase_surface, wrapped, wrong_sheets

NOISES = 0.2, 0.5, 0.8, 1.1, 1.4


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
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


if __name__ == "__main__":
    main()
