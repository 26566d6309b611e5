"""The images of a pair as the matching cost reads them: scaled, aligned, and perhaps reduced."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Device
from liftcore.tasks import images
from liftcore.tasks.images import Mask, Planes, reduced
from liftcore.tasks.stereo.corners import match_corners
from liftcore.tasks.stereo.exposure import exposure_fit
from liftcore.tasks.stereo.geometry import Geometry
from liftcore.tasks.stereo.rig import KnownRig

PictureStruct = struct_type("stereo/cost_math.hpp", "Picture")


FEATURE_WORDS = 5


def _new_planes(grid: tuple[int, ...]) -> Planes:
    return Cpu.empty((5, *grid), np.float32)


def shifted(planes: Planes, by: float) -> Planes:
    """Move to the right by part of a pixel. A Catmull-Rom spline blurs less than a line."""
    padded, width = np.pad(planes, [(0, 0), (0, 0), (2, 1)], "edge"), planes.shape[2]
    taps = np.array(
        [[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]
    ).T @ by ** np.arange(4)
    moved = np.zeros_like(planes)
    for start, tap in zip((3, 2, 1, 0), taps.tolist(), strict=True):
        moved += tap / 2 * padded[..., start : start + width]
    return moved


class Picture:
    """`planes` are the three colours, grey, and smoothed grey."""

    def __init__(self, planes: Planes, known: Mask | None = None) -> None:
        self.planes, self.known = planes, known
        self._features: NDArray[np.uint32] | None = None

    def features(self, cpu: Cpu, start: int, stop: int, keep: bool) -> NDArray[np.uint32]:
        """Return those of some rows. They take as much memory as the planes."""
        if self._features is not None:
            return self._features[start:stop]
        features = cpu.empty((stop - start, FEATURE_WORDS, self.grid[1]), np.uint32)
        arguments = self.struct(cpu), start, len(features), features
        cpu.kernels("stereo/features").launch("describe_picture", *arguments)
        if keep and len(features) == self.grid[0]:
            self._features = features
        return features

    @classmethod
    def of(cls, colours: Planes, known: Mask | None = None, threads: int = 1) -> Picture:
        planes = _new_planes(colours.shape[1:])
        planes[:3] = colours[:3]
        return cls.completed(planes, known, threads)

    @classmethod
    def completed(cls, planes: Planes, known: Mask | None, threads: int) -> Picture:
        """Fill in the two grey planes."""
        Cpu(threads).kernels("stereo/pictures").launch("add_grey_planes", planes, *planes.shape[1:])
        return cls(planes, known)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.planes.shape[1:]

    def struct(self, device: Device) -> Struct:
        known = None if self.known is None else device.upload(self.known).view(np.uint8)
        height, width = self.grid
        return PictureStruct(
            planes=device.upload(self.planes), known=known, height=height, width=width
        )


class Pair:
    """Surveys two images, corrects the right one, and gives their pictures at any size."""

    def __init__(
        self, pair: list[NDArray[Any]], known: list[Mask | None], threads: int, rig: KnownRig
    ) -> None:
        self.grid, self.known, self._threads = pair[0].shape[:2], known, threads
        planes = images.normalised_planes(
            *map(images.filled_in, pair, known), spare=2, threads=threads
        )
        left, right = map(Picture.completed, planes, known, (threads, threads))
        matches = match_corners(left.planes[3], right.planes[3], threads).within(*known)
        self.geometry = geometry = rig.geometry(Geometry.of(matches, self.grid), self.grid)
        exposure, mask = exposure_fit(left.planes[:3], right.planes[:3], geometry.matches), known[1]
        if mask is not None and geometry.offsets.any():
            mask = np.abs(self._corrected(np.array([mask] * 3, np.float32), None)[0] - 1) < 1e-3
        if exposure is not None or geometry.offsets.any():
            right = Picture.completed(self._corrected(right.planes, exposure), mask, threads)
        self._full = left, right

    def pictures(self, factor: int) -> list[Picture]:
        def smaller(picture: Picture) -> Picture:
            known = None if picture.known is None else reduced(picture.known, factor) == 1
            return Picture.of(reduced(picture.planes[:3], factor), known, self._threads)

        return [smaller(each) if factor > 1 else each for each in self._full]

    def _corrected(self, colours: Planes, exposure: NDArray[Any] | None) -> Planes:
        cpu, corrected = Cpu(self._threads), _new_planes(self.grid)
        cpu.kernels("stereo/pictures").launch(
            "correct_picture",
            Picture(colours).struct(cpu),
            np.array(self.geometry.offsets, np.float32),
            np.array([[0, 1, 0, 0]] * 3 if exposure is None else exposure, np.float32),
            corrected,
        )
        return corrected
