"""Conjugate gradients for the restoration solvers: see csrc/nonconvex/diffusion_math.hpp."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Buffer
from liftcore.solvers.primal_dual.structs import Diffusion, DiffusionPass, RestorationKernels

Planes = NDArray[np.float64]  # (channel, z, y, x)


class System(NamedTuple):
    """grad' C grad, plus `host`: a diagonal, or a function. `diagonal` is near that of `host`."""

    stiffness: NDArray[np.float64]  # (z, y, x)
    host: Callable[[Planes], Planes] | None
    diagonal: Planes | float
    # (channel, axis, z, y, x). C is stiffness * I - (left right' + right left').
    left: NDArray[np.float64] | None = None
    right: NDArray[np.float64] | None = None


class Differences:
    """Forward differences that are 0 across the far border, along x, y and z as far as given."""

    def __init__(self, inverse_spacing: Sequence[float]) -> None:
        self.inverse_spacing = inverse_spacing

    def gradient(self, image: Planes) -> NDArray[np.float64]:
        """Return (channel, axis, z, y, x)."""
        rises = np.zeros((len(image), len(self.inverse_spacing), *image.shape[1:]))
        for a, reach in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (image, rises[:, a]))
            np.subtract(along[1:], along[:-1], out=out[:-1])
            if reach != 1:
                out *= reach
        return rises

    def transposed(self, rises: NDArray[np.float64]) -> Planes:
        image = np.zeros_like(rises[:, 0])
        for a, reach in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (rises[:, a], image))
            flux = along[:-1] if reach == 1 else reach * along[:-1]
            out[:-1] -= flux
            out[1:] += flux
        return image

    def spectrum(self, shape: Sequence[int]) -> NDArray[np.float64]:
        """Return the eigenvalues of grad' grad for the cosines on a grid (z, y, x)."""
        total = np.zeros(shape)
        for a, reach in enumerate(self.inverse_spacing):
            waves = np.arange(shape[2 - a]).reshape(-1, *(1,) * a) / shape[2 - a]
            total += (2 * reach * np.sin(np.pi / 2 * waves)) ** 2
        return total

    def degree(self, stiffness: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the diagonal of grad' diag(stiffness) grad."""
        total = np.zeros_like(stiffness)
        for a, reach in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (stiffness, total))
            link = reach**2 * along[:-1]
            out[:-1] += link
            out[1:] += link
        return total


def plane_count(channels: int, axes: int) -> int:
    return axes + 1 + channels * (3 * axes + 7)


class ConjugateGradients:
    def __init__(
        self, kernels: RestorationKernels, shape: tuple[int, ...], differences: Differences
    ) -> None:
        self._kernels, self._shape, self._differences = kernels, shape, differences
        channels, axes, pixels = shape[0], len(differences.inverse_spacing), math.prod(shape[1:])
        strides = [math.prod(shape[4 - a :]) if shape[3 - a] > 1 else 0 for a in range(axes)]
        length, self._margin = (n + -n % 32 for n in (pixels, max(strides)))
        # An odd number of cache lines keeps the planes from sharing their cache sets.
        self._struct = Diffusion(axes, channels, tuple(strides), length, length + self._margin + 8)
        self._buffers: dict[str, Buffer] = {}
        for name in "solution", "residual", "direction", "product":
            self._allocate(name, channels)
        self._allocate("flux", channels * axes)
        reach = differences.gradient(np.indices(shape[1:], np.float64).sum(0)[None])
        self._set("reach", reach)
        self._sums = kernels.arena.zeros(kernels.diffusion_sums(length), "f8")
        self._struct.sums = self._sums.pointer

    def _allocate(self, name: str, planes: int) -> None:
        size = self._margin + planes * self._struct.pitch
        self._buffers[name] = self._kernels.arena.zeros(size, "f8")
        setattr(self._struct, name, self._buffers[name].pointer + 8 * self._margin)

    def _planes(self, flat: NDArray[Any]) -> Planes:
        grid = self._shape[1:]
        planes = flat[self._margin :].reshape(-1, self._struct.pitch)
        return planes[:, : math.prod(grid)].reshape(-1, *grid)

    def _set(self, name: str, values: NDArray[Any]) -> None:
        planes = values.reshape(-1, *self._shape[1:])
        if name not in self._buffers:
            self._allocate(name, len(planes))
        with self._buffers[name].opened() as flat:
            self._planes(flat)[...] = planes

    def _run(self, which: DiffusionPass, factor: float = 0.0) -> float:
        self._kernels.diffuse(self._struct, which, factor)
        return float(self._sums.peek().sum()) if which >= DiffusionPass.MULTIPLY else 0.0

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
            self._run(DiffusionPass.TURN, turn)
            self._run(DiffusionPass.FIND_FLUX)
            if system.host:
                self._set("applied", system.host(self._planes(self._buffers["direction"].peek())))
            curvature = self._run(DiffusionPass.MULTIPLY)
            if not curvature > 0:
                break
            before, size = size, self._run(DiffusionPass.ADVANCE, size / curvature)
            turn = size / before
        return self._planes(self._buffers["solution"].peek()).copy()
