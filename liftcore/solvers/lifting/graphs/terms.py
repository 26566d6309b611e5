"""Turns a regulariser into what the edges of a graph charge."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.solvers.labelling.graph import EdgeTerms, Floats, Kind, Offset
from liftcore.solvers.labelling.pair_term import PairTerm, Penalty, refuse_lost_digits
from liftcore.solvers.labelling.problem import step_range
from liftcore.solvers.labelling.whole_numbers import quantum_of

# Beyond this many entries, tables that follow from a formula would be the largest buffers.
MOST_TABLE_ENTRIES = 2**27


def checked_tables(
    table: object, labels: int, counts: Sequence[tuple[int, ...]], what: str
) -> Floats:
    """Return (..., labels, labels), with no leading axes or with one of the shapes in `counts`."""
    tables = np.array(checks.real_array("table", table), np.float64, order="C")
    if tables.shape[-2:] != (labels, labels):
        raise ValueError(
            f"table must have a row and a column for each of the {labels} labels, got shape "
            f"{tables.shape}"
        )
    if tables.shape[:-2] not in ((), *counts):
        shapes = " or ".join(str((*count, labels, labels)) for count in counts)
        raise ValueError(
            f"table must be one for all edges, or one for each {what} with shape {shapes}; got "
            f"shape {tables.shape}"
        )
    huge = (np.abs(tables) > 1e100) & (tables < np.inf)
    checks.refuse("table", tables, huge, "at most 1e100 in size")
    return tables


def formula_terms(
    term: PairTerm, weight: Floats, values: Floats, spacings: Sequence[float]
) -> EdgeTerms:
    """Return the terms of any regulariser but `Pairwise`.

    `spacings` has an entry for each direction. For a Lipschitz term, `weight` has the bounds.
    """
    plain = set(spacings) == {1} and not np.count_nonzero(values % 1)
    if term.penalty is Penalty.TOTAL_VARIATION and len(set(spacings)) == 1:
        potts = term.limit * spacings[0] <= step_range(values)[0]
        # Large values that are divided would lose their differences' digits.
        places = values if spacings[0] == 1 else (values - values[0]) / spacings[0]
        kind = Kind.POTTS if potts else Kind.LINEAR
        return EdgeTerms(kind, weight, places, term.limit, exact=plain)
    if len(spacings) * len(values) ** 2 > MOST_TABLE_ENTRIES:
        raise ValueError(f"cost has {len(values)} labels, too many for this term on a graph")
    distances = np.abs(values[:, None] - values)
    if term.penalty is Penalty.LIPSCHITZ:
        return _lipschitz_terms(weight * spacings, values, distances)
    tables = term.of_slopes(1.0, distances / np.reshape(spacings, (-1, 1, 1)))
    whole_limit = term.limit == math.inf or term.limit.is_integer()
    exact = (
        plain and term.penalty is not Penalty.HUBER and whole_limit and bool(np.ptp(values) < 2**24)
    )
    return EdgeTerms(Kind.TABLE, weight, values, tables=tables, exact=exact)


def _lipschitz_terms(bounds: Floats, values: Floats, distances: Floats) -> EdgeTerms:
    """Return tables of 0 and infinity. Bounds that allow the same differences share one."""
    differences = np.unique(distances)
    allowed = differences.searchsorted(bounds * (1 + 1e-9), "right") - 1
    kinds, table_of = np.unique(allowed, return_inverse=True)
    if len(kinds) * len(values) ** 2 > MOST_TABLE_ENTRIES:
        raise ValueError(
            f"bound has {len(kinds)} different values, too many for {len(values)} labels on a graph"
        )
    limits = differences[kinds] if len(kinds) else differences[-1:]
    tables = np.where(distances <= limits[:, None, None], 0, np.inf)
    table_of = table_of.reshape(bounds.shape)
    return EdgeTerms(Kind.TABLE, np.ones(bounds.shape), values, tables=tables, table_of=table_of)


def table_terms(
    weight: Floats, values: Floats, tables: Floats, table_of: NDArray[Any] | None
) -> EdgeTerms:
    """Return the terms of `Pairwise`. A Potts term that is given as a table gets its own kernel."""
    tables = tables.reshape(-1, *tables.shape[-2:])
    price = float(tables[0, 0, -1])
    alone = len(tables) == 1 and 0 <= price < math.inf and tables[0, 0, 0] == 0
    if alone and np.array_equal(tables[0], price * (1 - np.eye(len(values)))):
        return EdgeTerms(Kind.POTTS, weight, np.arange(len(values), dtype=float) * price, price)
    return EdgeTerms(Kind.TABLE, weight, values, tables=tables, table_of=table_of)


def merged(
    ends: NDArray[np.int32], terms: EdgeTerms, nodes: int
) -> tuple[NDArray[np.int32], EdgeTerms]:
    """Add up the edges that join the same nodes. No table may have a negative entry."""
    turned = ends[:, 0] > ends[:, 1]
    keys = ends.min(1).astype(np.int64) * nodes + ends.max(1)
    keys, pair, counts = np.unique(keys, return_inverse=True, return_counts=True)
    ends = np.stack(np.divmod(keys, nodes), 1).astype(np.int32)
    exact = terms.exact and quantum_of(terms.weight) >= 1
    terms = terms._replace(exact=exact, roundings=int(counts.max()))
    if terms.tables is None or (terms.table_of is None and terms.symmetric):
        return ends, terms._replace(weight=np.bincount(pair, terms.weight).astype(float))
    own = terms.tables[np.zeros(len(pair), int) if terms.table_of is None else terms.table_of]
    own[turned] = own[turned].swapaxes(1, 2)
    sums = np.zeros((len(keys), *own.shape[1:]))
    np.add.at(sums, pair, terms.weight[:, None, None] * own)
    exact = exact and quantum_of(own[own < np.inf]) >= 1
    count = len(keys)
    return ends, terms._replace(
        weight=np.ones(count), tables=sums, table_of=np.arange(count), exact=exact
    )


def lowered(terms: EdgeTerms, weights: Floats, table_of: NDArray[Any] | None) -> EdgeTerms:
    """Move each table's least entry into the offset.

    `weights` are those of the edges that exist, and `table_of` has the table of each.
    """
    assert terms.tables is not None
    least = terms.tables.min((1, 2))
    if not np.count_nonzero(least):
        return terms
    own = np.where(weights > 0, least[0 if table_of is None else table_of], 0)
    if np.any(own == np.inf):
        raise ValueError("table forbids every pair of labels on an edge: allow one")
    least[least == np.inf] = 0
    rounds = refuse_lost_digits(terms.tables, least[:, None, None])
    paid = weights * own
    offset = Offset(float(paid.sum()), float(np.abs(paid).sum()), least, terms.weight)
    tables = terms.tables - least[:, None, None]
    return terms._replace(tables=tables, offset=offset, exact=terms.exact and not rounds)
