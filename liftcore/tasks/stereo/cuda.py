"""The stereo cost on the GPU: see csrc/stereo/cost.cu."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.tasks.stereo.cpu import picture_on

# The pixels that one block takes: rows and columns for features, and a row's for costs.
FEATURE_TILE, COST_SPAN = (8, 32), 64
FEATURE_WORDS = 5


class MatchingCost:
    """Like its namesake on the CPU. The volume never leaves the device."""

    def __init__(self, gpu: Gpu) -> None:
        self._device = Cuda(gpu)
        self._kernels = self._device.kernels("stereo/cost")

    def _features(self, planes: NDArray[np.float32]) -> DeviceArray:
        height, width = planes.shape[1:]
        features = self._device.empty((height, width, FEATURE_WORDS), np.float32)
        blocks = math.ceil(height / FEATURE_TILE[0]) * math.ceil(width / FEATURE_TILE[1])
        threads = blocks * self._kernels.block_size("find_features")
        picture = picture_on(self._device, planes)
        self._kernels.launch("find_features", picture, features, threads=threads)
        return features

    def fill(
        self, left: NDArray[np.float32], right: NDArray[np.float32], search: range
    ) -> DeviceArray:
        height, width = left.shape[1:]
        self._volume = self._device.empty((height, width, len(search)), np.float32)
        threads = (
            height * math.ceil(width / COST_SPAN) * self._kernels.block_size("fill_stereo_cost")
        )
        arguments = self._features(left), self._features(right), width, search.start, len(search)
        self._kernels.launch("fill_stereo_cost", *arguments, self._volume, threads=threads)
        return self._volume

    def around(self, index: NDArray[np.int32]) -> NDArray[np.float32]:
        costs = self._device.empty((3, *index.shape), np.float32)
        arguments = self._volume, self._device.upload(index), index.size, self._volume.shape[2]
        self._kernels.launch("gather_costs", *arguments, costs, threads=index.size)
        return costs.download()

    def close(self) -> None:
        self._device.close()
