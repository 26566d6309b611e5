"""Two frames as features, and the kernels that search them: see csrc/flow/frames.hpp."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.lifting.candidates import COUNT, Candidates, Shorts
from liftcore.tasks.images import Mask

Features = NDArray[np.uint8]  # (y, x, 16)

FramesStruct = struct_type("flow/frames.hpp", "Frames")

# The wide search has a node for a square of this many pixels along each side.
STEP = 3

# A field, how many rows and columns away to look in it, and what to add along y and x.
Proposal = tuple[int, int, int, int, int]


class Pricing(NamedTuple):
    step: int
    pitch: int
    most_each: int
    most_cell: int
    unseen: int
    factor: int = 1


def ring(distance: int, diagonal: bool = False) -> list[tuple[int, int]]:
    units = [(1, 1), (-1, -1), (1, -1), (-1, 1)] if diagonal else [(0, 1), (0, -1), (1, 0), (-1, 0)]
    return [(distance * y, distance * x) for y, x in units]


def at_nodes(image: NDArray[np.generic], step: int) -> NDArray[Any]:
    """Sample the last two axes in the middle of each square."""
    for axis in (-2, -1) if step > 1 else ():
        length = image.shape[axis]
        image = image.take(np.minimum(np.arange(0, length, step) + step // 2, length - 1), axis)
    return image


def sampled(planes: NDArray[Any], places: NDArray[Any]) -> NDArray[np.float32]:
    """Interpolate each plane linearly at `places`, which is (y or x, ...). The border repeats."""
    from scipy.ndimage import map_coordinates

    return np.array([map_coordinates(each, places, np.float32, 1, "nearest") for each in planes])


def targets_of(flow: NDArray[Any]) -> NDArray[np.intp]:
    """Return the flat index of the nearest pixel to where each one moves, within the grid."""
    grid = flow.shape[1:]
    places = np.rint(np.indices(grid) + flow).astype(np.intp)
    return np.asarray(np.ravel_multi_index(tuple(places), grid, "clip"))


class Frames(NamedTuple):
    features: Sequence[Features]
    known: Sequence[Mask | None]
    pricing: Pricing
    farthest: tuple[int, int]  # along y and x

    @property
    def grid(self) -> tuple[int, int]:
        """That of the nodes."""
        height, width = self.features[0].shape[:2]
        return -(-height // self.pricing.step), -(-width // self.pricing.step)

    def whole(self, flow: NDArray[Any]) -> Shorts:
        farthest = np.reshape(self.farthest, (2, 1, 1))
        return np.asarray(np.rint(flow).clip(-farthest, farthest), np.int16)

    def towards(self, direction: int) -> Frames:
        """0 is forward, and 1 backward."""
        way = -1 if direction else 1
        return self._replace(features=self.features[::way], known=self.known[::way])

    def _launch(self, threads: int, kernel: str, *arguments: Argument) -> None:
        (first, second), (height, width) = self.features, self.features[0].shape[:2]
        masks = [mask if mask is None else mask.view(np.uint8) for mask in self.known]
        struct = FramesStruct(
            first=first,
            second=second,
            first_known=masks[0],
            second_known=masks[1],
            height=height,
            width=width,
            farthest=self.farthest,
            **self.pricing._asdict(),
        )
        Cpu(threads).kernels("flow/matching").launch(kernel, struct, *arguments)

    def patch_matched(self, flow: Shorts, radius: int, sweeps: int) -> Shorts:
        self._launch(1, "patch_match", radius, sweeps, improved := flow.copy())
        return improved

    def costs(self, flow: Shorts) -> Shorts:
        self._launch(1, "price_flow", flow, costs := np.empty(self.grid, np.int16))
        return costs

    def candidates(
        self, fields: Sequence[Shorts], field_step: int, proposals: list[Proposal], threads: int
    ) -> Candidates:
        cpu = Cpu(threads)
        found = Candidates(*(cpu.zeros((*self.grid, *n, COUNT), np.int16) for n in ([2], [])))
        table = np.array(proposals, np.int32)
        arguments = np.array(fields), field_step, table, len(table), *found
        self._launch(threads, "collect_candidates", *arguments)
        return found
