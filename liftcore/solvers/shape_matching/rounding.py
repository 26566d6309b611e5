"""From a fractional matching to a whole one: keep what is decided, and fill the gaps exactly.

Each gap is a small integer programme for HiGHS. One that cannot be filled grows, and is offered
dearer columns.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.shape_matching.column_generation import ColumnGeneration
from liftcore.solvers.shape_matching.product import Columns, row_errors

DECIDED = 0.9
ATTEMPTS, MOST_OPEN_FACES = 6, 3000

# For one gap. With more, the relaxation has said too little to be worth rounding.
MOST_COLUMNS, MOST_NODES, MOST_SECONDS = 20_000, 20, 20

# A gap with more columns is tried on those below each of these reduced costs, in median costs.
FEW_COLUMNS, REDUCED_COSTS = 2000, (0.5, 1, 2)


def _corners(columns: Columns) -> NDArray[np.int64]:
    return np.asarray(columns["source"].astype(np.int64) << 32 | columns["target"])


def _touching(columns: Columns, rows: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(np.isin(columns["rows"] >> 1, rows).any(1))


def _opened(kept: Columns, covered: int) -> Columns:
    """Take away the columns around the rims of the gaps."""
    rim = _corners(kept[_touching(kept, row_errors(kept, 1, covered)[0])])
    return np.asarray(kept[np.isin(_corners(kept), rim).sum(1) < 2])


def _usable(columns: Columns, rows: NDArray[Any], errors: NDArray[Any], covered: int) -> Columns:
    """Leave out columns with a face that is taken, or an edge that nothing could run back along."""
    free = np.zeros(covered + 1, bool)
    free[rows[rows < covered]] = free[covered] = True
    columns = columns[free[columns["rows"][:, 3:] >> 1].all(1)]
    edges, rims = columns["rows"][:, :3], (2 * rows + (errors < 0))[rows > covered]
    names, place = np.unique(np.r_[edges.ravel(), rims] >> 1, return_inverse=True)
    signed = 2 * place + (np.r_[edges.ravel(), rims] & 1)
    edges, rims = signed[: edges.size].reshape(-1, 3), signed[edges.size :]
    alive = np.arange(len(columns))
    while True:
        offered = np.zeros(2 * len(names), bool)
        offered[edges] = offered[rims] = True
        if (answered := offered[edges ^ 1].all(1)).all():
            return np.asarray(columns[alive])
        alive, edges = alive[answered], edges[answered]


def _cheap_cover(cost: NDArray[Any], matrix: Any, sums: NDArray[Any], deadline: float) -> Any:
    """Return which columns to take, or None. A large gap is first offered its likeliest columns."""
    from scipy.optimize import linprog, milp

    def limits() -> dict[str, float]:
        return {"time_limit": max(deadline - time.perf_counter(), 0)}

    offers = [np.arange(len(cost))]
    if len(cost) > FEW_COLUMNS:
        relaxed = linprog(cost, A_eq=matrix, b_eq=sums, bounds=(0, 1), options=limits())
        if not relaxed.success:
            return None
        reduced = cost - matrix.T @ relaxed.eqlin.marginals
        offers[:0] = (np.flatnonzero(reduced <= limit) for limit in REDUCED_COSTS)
    for offer in offers:
        whole = {"integrality": 1, "bounds": (0, 1), "constraints": (matrix[:, offer], sums, sums)}
        found = milp(cost[offer], **whole, options={**limits(), "node_limit": MOST_NODES}).x
        if found is not None:
            return offer[found > 0.5]
    return None


def _solved(cost: NDArray[Any], matrix: Any, sums: NDArray[Any], seconds: float) -> Any:
    """HiGHS does not heed Ctrl-C, so it gets a thread that nobody has to wait for."""
    pool, deadline = ThreadPoolExecutor(1), time.perf_counter() + min(seconds, MOST_SECONDS)
    try:
        scaled = (cost / (np.median(cost) or 1)).clip(0, 1e9)
        return pool.submit(_cheap_cover, scaled, matrix, sums, deadline).result()
    finally:
        pool.shutdown(wait=False)


def _fill(
    columns: Columns, rows: NDArray[Any], errors: NDArray[Any], covered: int, deadline: float
) -> list[Columns]:
    """Return the cheapest filling of each gap that has one."""
    from scipy import sparse
    from scipy.sparse import csgraph

    column, slot = np.nonzero(columns["rows"] != 2 * covered)
    signed = columns["rows"][column, slot]
    names, place = np.unique(np.r_[signed >> 1, rows], return_inverse=True)
    entries = 1.0 - 2 * (signed & 1), (place[: len(signed)].astype("i4"), column.astype("i4"))
    matrix = sparse.csr_array(entries, (len(names), len(columns)))
    wanted = np.bincount(place[len(signed) :], -errors, len(names))
    links = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    row_gap, column_gap = np.split(csgraph.connected_components(links, False)[1], [len(names)])
    fillings = []
    for gap in np.unique(row_gap[wanted != 0]):
        own_rows, own = np.flatnonzero(row_gap == gap), np.flatnonzero(column_gap == gap)
        if not 0 < len(own) <= MOST_COLUMNS or (seconds := deadline - time.perf_counter()) <= 0:
            continue
        found = _solved(columns["cost"][own], matrix[own_rows][:, own], wanted[own_rows], seconds)
        if found is not None:
            fillings.append(columns[own[found]])
    return fillings


def rounded(programme: ColumnGeneration, deadline: float) -> Columns | None:
    """Return columns that satisfy every row exactly, or None."""
    columns, shares, covered = programme.columns, programme.primal, programme.size.covered_rows
    kept = columns[shares > DECIDED]
    for attempt in range(ATTEMPTS):
        if time.perf_counter() >= deadline:
            break
        kept = _opened(kept, covered)
        rows, errors = row_errors(kept, 1, covered)
        if not len(rows):
            break
        if np.sum(rows < covered) > MOST_OPEN_FACES:
            break
        cheap = programme.candidates(rows[rows < covered], 2**attempt)
        offer = np.concatenate([columns[shares > 0], cheap])
        offer = _usable(offer[np.unique(offer["key"], return_index=True)[1]], rows, errors, covered)
        if len(offer):
            kept = np.concatenate([kept, *_fill(offer, rows, errors, covered, deadline)])
    return None if len(row_errors(kept, 1, covered)[0]) else kept
