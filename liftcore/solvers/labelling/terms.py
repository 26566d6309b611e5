"""Checks that the ranks describe one problem, and gives each the halo of its arguments."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.core.regularizers import Regularizer
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.pair_term import PairTerm, on_indices
from liftcore.solvers.labelling.shared_grid import Axis

# A halo this deep lasts as many iterations. Between these depths, it follows the usual slab.
DEEPEST_HALO, SHALLOWEST_HALO, ROWS_PER_HALO_ROW = 6, 3, 16


def _checksum(array: NDArray[Any]) -> int:
    return zlib.crc32(array.tobytes())


class GridTerms(NamedTuple):
    """The grid and the regulariser's arguments, with a halo if there is a slab."""

    grid: tuple[int, ...]
    spacings: list[float]
    weights: list[NDArray[Any]]
    mask: object
    slab: Slab | None

    @classmethod
    def of(
        cls,
        grid: tuple[int, ...],
        regularizer: Regularizer,
        term: PairTerm,
        spacing: object,
        mask: object,
        ranks: Ranks | None,
        values: Sequence[NDArray[np.float64]],
        halo_rows: int | None = None,
    ) -> GridTerms:
        spacings = grid_inputs.grid_spacing(spacing, len(grid))
        if on_indices(regularizer):
            spacings = [1.0] * len(grid)
        weights = grid_inputs.weights_by_axis(regularizer, grid)
        if ranks is None:
            return cls(grid, spacings, weights, mask, None)
        table = None if term.table is None else f"a table with checksum {_checksum(term.table)}"
        kind = type(regularizer).__name__, regularizer.isotropic, regularizer.coupling
        if len(grid) == 1 and any(ranks.gather(weights[0].ndim)):
            # One pixel's weight passes for one axis's.
            weights = [weights[0] if weights[0].ndim else np.full(grid, weights[0])]
        forms = ["an array" if w.ndim else float(w) for w in weights]
        ranks.require_same(
            **{"the grid's other axes": grid[1:]},
            labels=[f"{len(v)} with checksum {_checksum(v)}" for v in values],
            regularizer=(*kind, term.epsilon, term.limit, table, term.offset),
            weight=(forms, "shared" if weights[0] is weights[-1] else "by axis"),
            spacing=spacings,
            mask="none" if mask is None else "one",
        )
        if weights[0].shape not in ((), grid) and ranks.has_after:
            raise ValueError(
                f"weight[0] must have shape {grid}, for the edges to the next rank too"
            )
        usual = sum(ranks.gather(grid[0])) // ranks.size
        depth = halo_rows or min(max(usual // ROWS_PER_HALO_ROW, SHALLOWEST_HALO), DEEPEST_HALO)
        slab, wide = Slab(ranks, grid[0], depth), {}
        for weight in weights:
            if id(weight) not in wide and weight.ndim:
                padded = np.pad(
                    weight, [(0, n - m) for n, m in zip(grid, weight.shape, strict=True)]
                )
                wide[id(weight)] = slab.widened(padded, np.float64)
        inside = grid_inputs.grid_mask(mask, grid)
        return cls(
            (slab.wide_rows, *grid[1:]),
            spacings,
            [wide.get(id(weight), weight) for weight in weights],
            None if inside is None else slab.widened(inside),
            slab,
        )

    def slab_order(self) -> tuple[int, ...]:
        """The split axis must come last, and after another. -1 stands for one of a single pixel."""
        return (*([a for a in range(len(self.grid) - 1, 0, -1) if self.grid[a] > 1] or [-1]), 0)

    def lengths(self, order: Sequence[int]) -> list[int]:
        return [(*self.grid, 1)[a] for a in order]

    def axes(self, order: Sequence[int]) -> tuple[Axis, ...]:
        weights, grid = grid_inputs.own_weights(self.weights, self.grid), self.grid
        return tuple(
            Axis(grid[a], math.prod(grid[a + 1 :]), self.spacings[a], weights[a])
            if a >= 0
            else Axis(1, 1, self.spacings[0], weights[0])
            for a in order
        )


def common_type(ranks: Ranks | None, dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if ranks is None else np.result_type(*ranks.gather(dtype))
