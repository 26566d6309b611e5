"""The images of a pair as the matching cost reads them: scaled, aligned, and perhaps reduced."""

from __future__ import annotations

from typing import Any, NamedTuple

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

PictureStruct = struct_type("stereo/cost_math.hpp", "Picture")


class Picture(NamedTuple):
    planes: Planes  # the three colours, grey, and smoothed grey
    known: Mask | None = None

    @classmethod
    def of(cls, colours: Planes, known: Mask | None = None, threads: int = 1) -> Picture:
        cpu, grid = Cpu(threads), colours.shape[1:]
        planes = cpu.zeros((5, *grid), np.float32)
        planes[:3] = colours
        cpu.kernels("stereo/pictures").launch("add_grey_planes", planes, *grid)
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
    """Surveys two images, and gives their pictures at any size."""

    def __init__(self, pair: list[NDArray[Any]], known: list[Mask | None], threads: int) -> None:
        self.grid, self.known, self._threads = pair[0].shape[:2], known, threads
        self._planes = left, right = images.normalised_planes(*map(images.filled_in, pair, known))
        matches = match_corners(left.mean(0), right.mean(0))
        self.geometry = Geometry.of(matches.within(*known), self.grid)
        self._exposure = exposure_fit(left, right, self.geometry.matches)

    def pictures(self, factor: int) -> tuple[Picture, Picture]:
        left, right = (reduced(planes, factor) for planes in self._planes)
        own, other = (mask if mask is None else reduced(mask, factor) == 1 for mask in self.known)
        right = self._corrected(right, factor, self._exposure)
        if other is not None and self.geometry.offsets.any():
            moved = self._corrected(np.array([other] * 3, np.float32), factor, None)
            other = np.abs(moved[0] - 1) < 1e-3
        return Picture.of(left, own, self._threads), Picture.of(right, other, self._threads)

    def release(self) -> None:
        """Free what only `pictures` needs."""
        self._planes = []

    def _corrected(self, colours: Planes, factor: int, exposure: NDArray[Any] | None) -> Planes:
        if exposure is None and not self.geometry.offsets.any():
            return colours
        cpu = Cpu(self._threads)
        corrected = cpu.zeros(colours.shape, np.float32)
        cpu.kernels("stereo/pictures").launch(
            "correct_picture",
            Picture(colours).struct(cpu),
            np.array(self.geometry.offsets / factor, np.float32),
            np.array([[0, 1, 0, 0]] * 3 if exposure is None else exposure, np.float32),
            corrected,
        )
        return corrected
