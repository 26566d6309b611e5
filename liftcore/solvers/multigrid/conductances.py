"""The operator of each multigrid level, as conductances on its edges and a leak at its points.

Along an edge, a coarse conductance is Galerkin's, and across it fine ones are lumped. That never
understates the energy of an interpolated correction, so a cycle converges for any coefficients.
Arrays have a rim of one point, and an edge is stored at the point that it leaves.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.multigrid.coarsening import Array, Line, Transfer
from liftcore.solvers.multigrid.level import Coefficients

# Over-relaxation, for two and for three axes.
RELAXATIONS = {2: 1.15, 3: 1.25}


def _damped_inverse(diagonal: Array, axes: int) -> Array:
    return np.asarray(RELAXATIONS[axes] / np.where(diagonal > 1e-200, diagonal, np.inf))


def _behind(edges: Array, axis: int = 0) -> Array:
    return np.roll(edges, 1, axis)


class Plain(NamedTuple):
    """For constant coefficients: along each axis, the edges and the points' widths."""

    edges: list[Array]
    widths: list[Array]

    @classmethod
    def finest(cls, lines: list[Line], stiffness: list[float]) -> Plain:
        edges = [
            k * np.r_[not line.closed, np.ones(line.length - 1), not line.closed, 0]
            for line, k in zip(lines, stiffness, strict=True)
        ]
        return cls(edges, [np.pad(np.ones(line.length), 1) for line in lines])

    def coarser(self, steps: list[Transfer], layers: range, ranks: Ranks | None) -> Plain:
        edges = [step.stiffening @ k for step, k in zip(steps, self.edges, strict=True)]
        widths = [step.gathering @ w for step, w in zip(steps, self.widths, strict=True)]
        return Plain(edges, [np.pad(width[1:-1], 1) for width in widths])

    def whole(self, ranks: Ranks) -> Plain:
        return self

    def coefficients(self, layers: range) -> Coefficients:
        along = [np.stack([k, _behind(k), w], 1) for k, w in zip(*self, strict=True)]
        along[0] = along[0][layers.start : layers.stop + 2]
        axes, kinds = len(along), np.zeros((), np.intp)
        for axis in range(axes - 1):
            along[axis], numbers = np.unique(along[axis], axis=0, return_inverse=True)
            kinds = kinds[..., None] * len(along[axis]) + numbers.ravel()
        ahead, behind, widths = (np.ix_(*(table[:, i] for table in along)) for i in range(3))
        across = [math.prod(w for b, w in enumerate(widths) if b != a) for a in range(axes)]
        diagonal: Any = sum(
            (ahead[a] + behind[a]) * across[a] * (widths[a] > 0) for a in range(axes)
        )
        planes = [*(ahead[a] * across[a] for a in range(axes)), 0 * diagonal]
        planes.append(_damped_inverse(diagonal, axes))
        return Coefficients([plane.reshape(-1, len(along[-1])) for plane in planes], kinds, True)


def _along(matrix: Any, array: Array, axis: int) -> Array:
    moved = np.moveaxis(array, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.asarray(np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis))


def with_neighbours(rimmed: NDArray[Any], ranks: Ranks | None) -> NDArray[Any]:
    """Put the neighbouring ranks' layers into the rim."""
    if ranks is not None:
        with ranks.swapping(rimmed[1], rimmed[-2]) as arrived:
            pass
        for layer, values in zip((0, -1), arrived, strict=True):
            if values is not None:
                rimmed[layer] = values
    return rimmed


class Varying(NamedTuple):
    """The rank's layers."""

    edges: list[Array]
    leak: Array

    @classmethod
    def finest(
        cls,
        coefficient: Array,
        inside: NDArray[np.bool_],
        lines: list[Line],
        stiffness: list[float],
        ranks: Ranks | None,
    ) -> Varying:
        """An edge has the harmonic mean of its ends, or if it leaves the mask, its inner end's."""
        values = with_neighbours(np.pad(np.where(inside, coefficient, 0), 1), ranks)
        on_grid = with_neighbours(np.pad(np.ones(inside.shape, bool), 1), ranks)
        edges, leak = [], np.zeros_like(values)
        for axis, (line, k) in enumerate(zip(lines, stiffness, strict=True)):
            following = np.roll(values, -1, axis)
            edge = 2 * k * values * following / np.maximum(values + following, 1e-300)
            if not line.closed:
                edge += k * (values * ~np.roll(on_grid, -1, axis) + following * ~on_grid)
                for step in -1, 1:
                    leak += k * values * np.roll(on_grid & (values == 0), step, axis)
            edges.append(edge)
        edges[0][-1] = 0
        return cls([with_neighbours(edge, ranks) for edge in edges], with_neighbours(leak, ranks))

    def coarser(self, steps: list[Transfer], layers: range, ranks: Ranks | None) -> Varying:
        """With `ranks`, the new rim is left for `joined` or `whole` to fill."""
        low, high = steps[0].coarse_range(layers.start, layers.stop)
        window = slice(low, high + 2), slice(layers.start, layers.stop + 2)

        def coarsened(array: Array, along: int | None) -> Array:
            for axis, step in enumerate(steps):
                matrix = step.stiffening if axis == along else step.gathering
                array = _along(matrix[window] if axis == 0 else matrix, array, axis)
            return array

        edges = [coarsened(edge, axis) for axis, edge in enumerate(self.edges)]
        return Varying(edges, coarsened(self.leak, None))

    def whole(self, ranks: Ranks) -> Varying:
        def joined(array: Array) -> Array:
            parts = ranks.gather(array)
            return np.concatenate([parts[0][:1], *(part[1:-1] for part in parts), parts[-1][-1:]])

        return Varying([joined(edge) for edge in self.edges], joined(self.leak))

    def coefficients(self, layers: range) -> Coefficients:
        diagonal = self.leak + sum(k + _behind(k, axis) for axis, k in enumerate(self.edges))
        planes = [*self.edges, self.leak, _damped_inverse(diagonal, len(self.edges))]
        kinds = np.arange(math.prod(diagonal.shape[:-1])).reshape(diagonal.shape[:-1])
        return Coefficients([plane.reshape(kinds.size, -1) for plane in planes], kinds)


def dense_matrix(coefficients: Coefficients) -> Array:
    *edges, leak, _ = (plane[coefficients.kinds] for plane in coefficients.planes)
    inner = (slice(1, -1),) * leak.ndim
    count = leak[inner].size
    units = np.zeros((count, *leak.shape))
    units[(slice(None), *inner)] = np.eye(count).reshape(count, *leak[inner].shape)
    applied = leak * units
    for axis, edge in enumerate(edges, 1):
        flux = edge * (units - np.roll(units, -1, axis))
        applied += flux - _behind(flux, axis)
    return np.asarray(applied[(slice(None), *inner)].reshape(count, count))
