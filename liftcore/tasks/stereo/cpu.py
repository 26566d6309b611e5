"""The stereo kernels on the CPU: see csrc/stereo."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Device
from liftcore.tasks.images import Planes

Picture = struct_type("stereo/cost_math.hpp", "Picture")


def picture_on(device: Device, planes: Planes) -> Struct:
    return Picture(planes=device.upload(planes), height=planes.shape[1], width=planes.shape[2])


class MatchingCost:
    """One view's cost volume."""

    def __init__(self, threads: int) -> None:
        self._cpu = Cpu(threads)

    def fill(self, left: Planes, right: Planes, search: range) -> NDArray[np.float32]:
        """Return the volume (height, width, disparity)."""
        self._volume = self._cpu.zeros((*left.shape[1:], len(search)), np.float32)
        pictures = picture_on(self._cpu, left), picture_on(self._cpu, right)
        kernels = self._cpu.kernels("stereo/cost")
        kernels.launch("fill_stereo_cost", *pictures, search.start, len(search), self._volume)
        return self._volume

    def around(self, index: NDArray[np.int32]) -> NDArray[np.float32]:
        """Return three maps: the costs below, at and above each pixel's label, within the range."""
        count = self._volume.shape[2]
        first_cell = np.arange(0, self._volume.size, count).reshape(index.shape)
        return self._volume.take(
            [first_cell + (index + by).clip(0, count - 1) for by in (-1, 0, 1)]
        )

    def close(self) -> None:
        self._volume = np.empty((0, 0, 0), np.float32)


def refine(
    left: Planes,
    search: range,
    disparity: NDArray[np.float64],
    trusted: NDArray[np.bool_],
    right_disparity: NDArray[np.int32],
    threads: int,
) -> NDArray[np.float64]:
    """Return a dense map, with new values where `disparity` is not trusted."""
    refined = disparity.astype(np.float32, order="C")
    cpu = Cpu(threads)
    cpu.kernels("stereo/refine").launch(
        "refine_disparity",
        picture_on(cpu, left),
        search.start,
        len(search),
        trusted.astype(np.uint8, order="C"),
        np.ascontiguousarray(right_disparity),
        refined,
    )
    return refined.astype(np.float64).clip(search[0], search[-1])
