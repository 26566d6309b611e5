"""Conjugate gradients with a diagonal preconditioner: see csrc/nonconvex/diffusion_math.hpp."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.differences import Differences, Planes
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import Buffer, on_host, opened
from liftcore.runtime.cuda.device import WARP, striding_warps
from liftcore.runtime.device import Device

Diffusion = struct_type("nonconvex/diffusion_math.hpp", "Diffusion")


class System(NamedTuple):
    """grad' C grad, plus `host`: a diagonal, or a function. `diagonal` is near that of `host`."""

    stiffness: NDArray[np.float64]  # (z, y, x)
    host: Callable[[Planes], Planes] | None
    diagonal: Planes | float
    # (channel, axis, z, y, x). C is stiffness * I - (left right' + right left').
    left: NDArray[np.float64] | None = None
    right: NDArray[np.float64] | None = None


def plane_count(channels: int, axes: int) -> int:
    return axes + 1 + channels * (3 * axes + 7)


class ConjugateGradients:
    def __init__(self, device: Device, shape: tuple[int, ...], differences: Differences) -> None:
        self._device, self._shape, self._differences = device, shape, differences
        self._kernels = device.kernels("nonconvex/diffusion")
        channels, axes, pixels = shape[0], len(differences.inverse_spacing), math.prod(shape[1:])
        strides = [math.prod(shape[4 - a :]) if shape[3 - a] > 1 else 0 for a in range(axes)]
        length, self._margin = (n + -n % 32 for n in (pixels, max(strides)))
        # An odd number of cache lines keeps the planes from sharing their cache sets.
        self._struct = Diffusion(
            axes=axes,
            channels=channels,
            stride=strides,
            length=length,
            pitch=length + self._margin + 8,
        )
        self._buffers: dict[str, Buffer] = {}
        for name in "solution", "residual", "direction", "product":
            self._allocate(name, channels)
        self._allocate("flux", channels * axes)
        inverse_spacing = differences.gradient(np.indices(shape[1:], np.float64).sum(0)[None])
        self._set("inverse_spacing", inverse_spacing)
        self._warps = striding_warps(length // WARP, 1) if device.on_gpu else 1
        self._struct.sums = self._sums = device.zeros(self._warps, "f8")

    def _allocate(self, name: str, planes: int) -> None:
        size = self._margin + planes * self._struct.pitch
        self._buffers[name] = self._device.zeros(size, "f8")
        setattr(self._struct, name, self._buffers[name][self._margin :])

    def _planes(self, flat: NDArray[Any]) -> Planes:
        grid = self._shape[1:]
        planes = flat[self._margin :].reshape(-1, self._struct.pitch)
        return planes[:, : math.prod(grid)].reshape(-1, *grid)

    def _set(self, name: str, values: NDArray[Any]) -> None:
        planes = values.reshape(-1, *self._shape[1:])
        if name not in self._buffers:
            self._allocate(name, len(planes))
        with opened(self._buffers[name]) as flat:
            self._planes(flat)[...] = planes

    def _launch(self, kernel: str, factor: float = 0.0) -> None:
        self._kernels.launch(kernel, self._struct, factor, threads=WARP * self._warps)

    def _summed(self, kernel: str, factor: float = 0.0) -> float:
        self._launch(kernel, factor)
        return float(on_host(self._sums).sum())

    def solve(self, system: System, target: Planes, iterations: int, reduction: float) -> Planes:
        """Go from 0 towards the solution, until the residual has fallen by `reduction`.

        Every iterate lowers the system's quadratic, so each is a direction of descent.
        """
        diagonal = self._differences.degree(system.stiffness) + system.diagonal
        inverse = 1 / np.maximum(diagonal, 1e-30 * diagonal.max() + 1e-300)
        mass = {} if system.host else {"mass": system.diagonal}
        each = {"preconditioner": inverse, "residual": target, "solution": 0, "direction": 0} | mass
        for name, values in each.items():
            self._set(name, np.broadcast_to(values, self._shape))
        for name in "stiffness", "left", "right":
            if getattr(system, name) is not None:
                self._set(name, getattr(system, name))

        size, turn = float(np.vdot(target, inverse * target)), 0.0
        enough = size * reduction**2
        for _ in range(iterations):
            if size <= enough:
                break
            self._launch("diffusion_turn", turn)
            self._launch("diffusion_find_flux")
            if system.host:
                self._set("applied", system.host(self._planes(on_host(self._buffers["direction"]))))
            curvature = self._summed("diffusion_multiply")
            if not curvature > 0:
                break
            before, size = size, self._summed("diffusion_advance", size / curvature)
            turn = size / before
        return self._planes(on_host(self._buffers["solution"])).copy()
