"""Multigrid's arguments, checked, and in units in which the stiffest edge and rhs are about 1."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.runtime.mpi.slabs import joined_totals
from liftcore.solvers.multigrid.coarsening import Array, Line
from liftcore.solvers.multigrid.conductances import Plain, Varying, with_neighbours

BOUNDARIES = ("dirichlet", "neumann")

WIDEST_CONTRAST, WIDEST_SPACINGS = 1e30, 1e12


class PoissonInputs:
    """A chain gets a second axis of one point. `layers` are the rank's own."""

    def __init__(self, rhs: object, boundary: str, spacing: object, ranks: Ranks | None) -> None:
        checks.choice("boundary", boundary, BOUNDARIES)
        self._rhs, self.ranks, self.closed = (
            checks.real_array("rhs", rhs),
            ranks,
            boundary != "dirichlet",
        )
        self.grid = grid = self._rhs.shape
        if not (1 <= len(grid) <= 3 and self._rhs.size):
            raise ValueError(f"rhs must have one to three axes, none empty, got shape {grid}")
        steps = grid_inputs.grid_spacing(spacing, len(grid))
        if max(steps) > WIDEST_SPACINGS * min(steps):
            raise ValueError(
                f"spacing must lie within a factor of {WIDEST_SPACINGS:g}, got {steps}"
            )
        self.shape, counts, start = (*grid, 1)[: max(len(grid), 2)], [grid[0]], 0
        if ranks is not None:
            ranks.require_same(**{"rhs's other axes": grid[1:]}, boundary=boundary, spacing=steps)
            counts = ranks.gather(grid[0])
            start = sum(counts[: ranks.rank])
        self.layers = range(start, start + grid[0])
        self.lines = [Line.finest(length, self.closed) for length in (sum(counts), *grid[1:])]
        self.stiffness = [(min(steps) / step) ** 2 for step in steps]
        if len(grid) == 1:
            self.lines, self.stiffness = [*self.lines, Line.finest(1, True)], [1.0, 1.0]
        self.gain = min(steps) ** -2.0  # of the operator

    def _everywhere(self, own: Any) -> list[Any]:
        return [own] if self.ranks is None else self.ranks.gather(own)

    def operator(self, coefficient: object, mask: object) -> Plain | Varying:
        given = grid_inputs.grid_mask(mask, self.grid)
        values = checks.real_array("coefficient", 1 if coefficient is None else coefficient)
        if values.shape not in ((), self.grid):
            raise ValueError(
                f"coefficient must be a number or have shape {self.grid}, got {values.shape}"
            )
        masked = any(self._everywhere(given is not None and not given.all()))
        self.inside = (
            np.ones(self.grid, bool) if masked and given is None else given if masked else None
        )
        counts = np.True_ if self.inside is None or not values.ndim else self.inside
        wrong = ~((values > np.float64(1e-100)) & (values < np.float64(1e100))) & counts
        checks.refuse("coefficient", values, wrong, "above 0, within 1e-100 to 1e100")
        used = values[counts].astype(np.float64)
        ends = np.array(self._everywhere((used.min(initial=np.inf), used.max(initial=0))))
        least, most = (ends[:, 0].min(), ends[:, 1].max()) if ends[:, 1].any() else (1.0, 1.0)
        if most > WIDEST_CONTRAST * least:
            raise ValueError(f"coefficient must lie within a factor of {WIDEST_CONTRAST:g}")
        self.gain, self._contrast = self.gain * float(most), float(most / least)
        self._regions = self._find_regions() if masked and self.closed else None
        if not masked and least == most:
            return Plain.finest(self.lines, self.stiffness)
        inside = (
            np.ones(self.shape, bool) if self.inside is None else self.inside.reshape(self.shape)
        )
        scaled = np.broadcast_to(values, self.grid).reshape(self.shape) / np.float64(most)
        return Varying.finest(scaled, inside, self.lines, self.stiffness, self.ranks)

    def _find_regions(self) -> NDArray[np.intp]:
        """Number the mask's parts from 0. A last layer shows the next rank's first one."""
        from scipy import ndimage

        assert self.inside is not None
        inside = self.inside.reshape(self.shape)
        rimmed = with_neighbours(
            np.pad(inside, [(1, 1)] + [(0, 0)] * (inside.ndim - 1)), self.ranks
        )
        return np.asarray(ndimage.label(rimmed[1:])[0], np.intp) - 1

    def least_eigenvalue(self) -> float | None:
        """Return a bound from below, leaving out that of the constants."""
        if self._regions is not None:
            return None
        pairs = list(zip(self.lines, self.stiffness, strict=True))[: len(self.grid)]
        waves = [
            4 * k * math.sin(math.pi / (2 * (line.length + (not self.closed)))) ** 2
            for line, k in pairs
            if line.length > 1 or not self.closed
        ]
        return (min(waves, default=1) if self.closed else sum(waves)) / self._contrast

    def rhs(self) -> tuple[Array, float]:
        """Return it, made solvable, and the power of two that is its unit."""
        values = self._rhs.astype(np.float64, copy=False)
        if self.inside is not None:
            values = np.where(self.inside, values, 0)
        size = max(float(values.max()), -float(values.min()))
        if not size < 1e100:
            checks.refuse(
                "rhs", values, ~(np.abs(values) < 1e100), "finite, and below 1e100 in size"
            )
        del self._rhs
        unit = math.ldexp(1, max(math.frexp(max(self._everywhere(size)))[1], -1000))
        values = values.reshape(self.shape)
        # The second time removes what the first leaves of a large mean.
        return self.without_means(self.without_means(values)), unit

    def without_means(self, values: Array) -> Array:
        """Where no flux leaves, a source must add up to 0, and a constant is free."""
        if not self.closed:
            return values
        if self._regions is None:
            total, count = np.sum(self._everywhere((values.sum(), values.size)), 0)
            return np.asarray(values - total / count)
        own, count = self._regions[:-1], int(self._regions.max()) + 1
        sums = np.stack(
            [np.bincount(own.ravel() + 1, v, count + 1)[1:] for v in (values.ravel(), None)], 1
        )
        if self.ranks is not None:
            joined_totals(self.ranks, own[0].ravel(), self._regions[-1].ravel(), sums)
        means = np.append(sums[:, 0] / np.maximum(sums[:, 1], 1), 0)
        return np.asarray(np.where(own >= 0, values - means[own], 0))
