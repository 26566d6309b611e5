"""`segment` beside OpenCV's grabCut, from strokes and from a box, on the GrabCut photographs.

The error is the share of wrong pixels in the whole image. grabCut runs five iterations; with
strokes, all other pixels start as probable background.
"""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import liftcore as lc
from bench.measure import announce, median_seconds, pair_flags, print_header, print_row


class Photograph(NamedTuple):
    image: NDArray[np.uint8]
    truth: NDArray[np.uint8]  # 255 for the object, and 128 where it is not scored
    scribbles: NDArray[np.int8]
    box: tuple[int, ...]

    def error(self, labels: NDArray[Any]) -> float:
        return 100 * float(np.mean((labels != (self.truth == 255)) & (self.truth != 128)))


def load_photographs(data: Path) -> dict[str, Photograph]:
    photographs = {}
    for folder in sorted((data / "segmentation").iterdir()):
        image, truth, strokes = (
            np.array(Image.open(folder / name).convert("RGB"))
            for name in ("image.jpg", "truth.png", "scribbles.png")
        )
        scribbles = np.where(strokes.any(-1), strokes[..., 1] > 128, -1).astype(np.int8)
        box = tuple(map(int, (folder / "box.txt").read_text().split()))
        photographs[folder.name] = Photograph(image, truth[..., 0], scribbles, box)
    return photographs


def grab_cut(photograph: Photograph, hint: str) -> tuple[float, float]:
    """Return its error and its seconds."""
    import cv2

    x0, y0, x1, y1 = photograph.box
    marks = np.where(photograph.scribbles < 0, cv2.GC_PR_BGD, photograph.scribbles).astype(np.uint8)
    mode = cv2.GC_INIT_WITH_RECT if hint == "box" else cv2.GC_INIT_WITH_MASK
    cv2.setRNGSeed(0)
    started, models = time.perf_counter(), np.zeros((2, 1, 65))
    cv2.grabCut(photograph.image, marks, (x0, y0, x1 - x0, y1 - y0), models[0], models[1], 5, mode)
    return photograph.error(marks % 2), time.perf_counter() - started


def main() -> None:
    parser = pair_flags(__doc__)
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("--data is needed")
    announce(arguments.device)
    for hint in "scribbles", "box":
        print_header(hint, "grabCut's error, %", "seconds", "our error, %", "seconds", "gap, %")
        rows = []
        for name, photograph in load_photographs(arguments.data).items():
            options = {hint: getattr(photograph, hint), "device": arguments.device}
            solve = partial(lc.segment, photograph.image, **options)
            result = solve()
            ours = photograph.error(result.solution), median_seconds(solve, 3)
            rows.append((*grab_cut(photograph, hint), *ours, 100 * (result.gap or 0)))
            print_row(name, *(f"{figure:.2f}" for figure in rows[-1]))
        print_row("mean", *(f"{figure:.2f}" for figure in np.mean(rows, 0)))


if __name__ == "__main__":
    main()
