"""The arguments of Lifting for a grid with diagonals, with several tables or with a hard one."""

from __future__ import annotations

import numpy as np

from liftcore.core import checks, grid_inputs
from liftcore.core.regularizers import Pairwise, Quadratic, Regularizer, strength_of
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.graph import EdgeTerms, Floats
from liftcore.solvers.labelling.pair_term import Penalty, on_indices
from liftcore.solvers.labelling.topology import MOST_NUMBERS, PERIOD, Stencil, directions
from liftcore.solvers.lifting.graphs import terms
from liftcore.solvers.lifting.graphs.inputs import GraphInputs


def needs_stencil(regularizer: Regularizer) -> bool:
    """Tell whether it has several tables or forbids pairs, which the grid's kernels do not take."""
    if not isinstance(regularizer, Pairwise):
        return False
    table = checks.real_array("table", regularizer.table)
    return table.ndim > 2 or bool(np.isinf(table).any())


class StencilInputs(GraphInputs):
    """The checked arguments of a problem on a grid whose edges follow from a stencil."""

    def __init__(
        self,
        cost: object,
        regularizer: Regularizer,
        labels: object,
        spacing: object,
        mask: object,
        connectivity: int,
    ) -> None:
        super().__init__(cost, regularizer, labels, mask)
        if connectivity > len(grid := self.grid):
            raise ValueError(
                f"connectivity must be at most {len(grid)}, the number of the grid's axes, got "
                f"{connectivity}: 2 gives 8 neighbours, or 18 in a volume, and 3 gives 26"
            )
        if regularizer.isotropic and not isinstance(regularizer, Quadratic):
            raise ValueError(
                f"connectivity={connectivity} sums a term over the edges, which needs "
                f"{type(regularizer).__name__}(..., isotropic=False)"
            )
        self._stencil = stencil = Stencil(grid, directions(len(grid), connectivity), 0)
        self._edges = stencil.edges
        if self._edges >= MOST_NUMBERS:
            raise ValueError(f"a grid with a stencil must have under {MOST_NUMBERS:,} edges")
        squares = np.square(stencil.offsets)
        lengths = np.sqrt(squares.sum(1))
        # An edge's length in the user's units, over its length in pixels.
        steps = np.square(grid_inputs.grid_spacing(spacing, len(grid)))
        spacings = np.sqrt(squares @ steps / squares.sum(1))
        if self._formula is not None and self._formula.penalty is Penalty.LIPSCHITZ:
            spacings, lengths = spacings * lengths, np.ones_like(lengths)
        weight = self._weights(regularizer, lengths)
        if isinstance(regularizer, Pairwise):
            self._given = self._tabulated(regularizer, weight)
        else:
            assert self._formula is not None
            spacings = [1.0] * len(lengths) if on_indices(regularizer) else spacings.tolist()
            self._given = terms.formula_terms(self._formula, weight, self._places, spacings)

    def _tabulated(self, regularizer: Pairwise, weight: Floats) -> EdgeTerms:
        count, grid = len(self._stencil.offsets), self.grid
        what = "axis" if count == len(grid) else "direction"
        shapes, table = [(count,), (count, *grid)], regularizer.table
        tables, table_of = terms.checked_tables(table, len(self.values), shapes, what), None
        if tables.ndim > 3:
            table_of = np.moveaxis(np.arange(self._edges).reshape(count, *grid), 0, -1)
        return terms.table_terms(weight, self._places, tables, table_of)

    def _weights(self, regularizer: Regularizer, lengths: Floats) -> Floats:
        """Return one for each direction, or (grid, direction). A shared one is over `lengths`."""
        (name, strength), stencil, grid = strength_of(regularizer), self._stencil, self.grid
        parts = grid_inputs.per_axis_parts(name, strength, grid, len(lengths))
        if parts is None:
            shared = checks.weights(name, strength)
            if shared.shape not in ((), grid):
                raise ValueError(
                    f"{name} must be a number, have the grid's shape {grid}, or have an entry for "
                    f"each of the {len(lengths)} directions; got shape {shared.shape}"
                )
            return np.asarray(shared[..., None] / lengths)
        weight = np.zeros((*grid, len(parts)) if any(part.ndim for part in parts) else len(parts))
        for direction, (part, offset) in enumerate(zip(parts, stencil.offsets, strict=True)):
            own, first = weight[..., direction], stencil.ends(offset)[0]
            edges = tuple(each.stop - each.start for each in first)
            if checks.weights(name, part).shape not in ((), grid, edges):
                raise ValueError(
                    f"{name}[{direction}] must be a number or have shape {grid} or {edges}, got "
                    f"{part.shape}"
                )
            own[... if part.shape in ((), grid) else first] = part
        return weight

    def _graph(self, backend: LabellingBackend) -> tuple[Stencil, EdgeTerms]:
        stencil, given = self._stencil._replace(period=PERIOD * backend.device.on_gpu), self._given
        if given.tables is not None and given.table_of is not None and given.table_of.ndim == 1:
            given = given._replace(tables=given.tables[given.table_of], table_of=None)
        if given.tables is not None:
            present = stencil.exists(self.mask) * given.weight
            if given.table_of is None:  # a table serves a direction, or all of them
                sums = [present[..., each].sum() for each in range(present.shape[-1])]
                given = terms.lowered(
                    given, np.array(sums), np.arange(len(sums)) % len(given.tables)
                )
            else:
                given = terms.lowered(given, present.ravel(), given.table_of.ravel())
        table_of = None if given.table_of is None else 2 * given.table_of
        return stencil, given.for_kernels(given.weight.ndim > 1, table_of)
