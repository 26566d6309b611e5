"""Conjugate gradients with a diagonal preconditioner: see csrc/nonconvex/diffusion_math.hpp."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.differences import Differences, Planes
from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cuda.device import WARP, striding_warps
from liftcore.runtime.device import Device

Diffusion = struct_type("nonconvex/diffusion_math.hpp", "Diffusion")


# A GPU is asked whether a solve has ended once it has taken as long as the one before.
FIRST_CHECK, SPARE_ITERATIONS = 20, 2


class System(NamedTuple):
    """grad' C grad, plus a diagonal, or plus the function `rest`, whose diagonal is near that."""

    stiffness: NDArray[np.float64]  # (z, y, x)
    rest: Callable[[Planes], Planes] | None
    diagonal: Planes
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
        self._planes: dict[str, Planes] = {}
        for name in "solution", "residual", "direction", "product":
            self._allocate(name, channels)
        self._allocate("flux", channels * axes)
        inverse_spacing = differences.gradient(np.indices(shape[1:], np.float64).sum(0)[None])
        self._set("inverse_spacing", inverse_spacing)
        self._warps = striding_warps(length // WARP, 1) if device.on_gpu else 1
        self._struct.sums = self._sums = device.zeros(self._warps, "f8")
        self._progress = device.zeros(6, "f8")  # see diffusion.cu
        self._usual_iterations = FIRST_CHECK

    def _allocate(self, name: str, planes: int) -> None:
        buffer = self._device.zeros(self._margin + planes * self._struct.pitch, "f8")[
            self._margin :
        ]
        setattr(self._struct, name, buffer)
        grid, rows = self._shape[1:], self._device.view(buffer).reshape(planes, -1)
        self._planes[name] = rows[:, : math.prod(grid)].reshape(planes, *grid)

    def _set(self, name: str, values: NDArray[Any]) -> None:
        planes = values.reshape(-1, *self._shape[1:])
        if name not in self._planes:
            self._allocate(name, len(planes))
        self._planes[name][...] = planes

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._kernels.launch(kernel, self._struct, *arguments, threads=WARP * self._warps)

    def solve(self, system: System, target: Planes, iterations: int, reduction: float) -> Planes:
        """Go from 0 towards the solution, until the residual has fallen by `reduction`.

        Every iterate lowers the system's quadratic, so each is a direction of descent.
        """
        diagonal = self._differences.degree(system.stiffness) + system.diagonal
        inverse = 1 / np.maximum(diagonal, 1e-30 * diagonal.max() + 1e-300)
        mass = {} if system.rest else {"mass": system.diagonal}
        for name, values in ({"preconditioner": inverse, "residual": target} | mass).items():
            self._set(name, np.broadcast_to(self._device.placed(values), self._shape))
        self._planes["solution"][...] = self._planes["direction"][...] = 0
        for name in "stiffness", "left", "right":
            if getattr(system, name) is not None:
                self._set(name, getattr(system, name))
        size = np.vdot(target, inverse * target)
        iterate = self._iterate_on_gpu if self._device.on_gpu else self._iterate
        iterate(system, size, size * reduction**2, iterations)
        return self._planes["solution"].copy()

    def _apply_rest(self, system: System) -> None:
        if system.rest:
            self._set("applied", system.rest(self._planes["direction"]))

    def _iterate(self, system: System, size: float, enough: float, iterations: int) -> None:
        turn, sums = 0.0, on_host(self._sums)
        for _ in range(iterations):
            if size <= enough:
                break
            self._launch("diffusion_turn", turn)
            self._launch("diffusion_find_flux", 0)
            self._apply_rest(system)
            self._launch("diffusion_multiply", 0)
            if not (curvature := sums.item()) > 0:
                break
            self._launch("diffusion_advance", float(size) / curvature)
            turn, size = sums.item() / float(size), sums.item()

    def _iterate_on_gpu(self, system: System, size: float, enough: float, iterations: int) -> None:
        progress, check = self._device.view(self._progress), self._usual_iterations
        progress[0], progress[1], progress[2:] = size, enough, 0
        steering = self._struct, self._progress, self._warps
        for launched in range(1, iterations + 1):
            self._launch("diffusion_turn", self._progress)
            self._launch("diffusion_find_flux")
            self._apply_rest(system)
            self._launch("diffusion_multiply")
            self._kernels.launch("diffusion_steer", *steering, 0)
            self._launch("diffusion_advance", self._progress)
            self._kernels.launch("diffusion_steer", *steering, 1)
            if launched == min(check, iterations):
                taken, ended = on_host(progress[4:])
                self._usual_iterations, check = int(taken) + SPARE_ITERATIONS, 2 * check + 10
                if ended:
                    break
