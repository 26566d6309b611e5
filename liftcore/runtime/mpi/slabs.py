"""One rank's rows of a grid that is split along its first axis, and their halo."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Buffer, on_host
from liftcore.runtime.mpi.ranks import Ranks

Labels = NDArray[np.intp]


@contextmanager
def halo_exchange(ranks: Ranks, arrays: Sequence[tuple[Buffer, int, int, int]]) -> Iterator[None]:
    """Refresh the halos while the block runs, which must not read them.

    Each entry is a buffer, where the rank's own elements start and end, and the halo's size.
    """
    arrays = [(buffer.reshape(-1), first, end, size) for buffer, first, end, size in arrays]
    edges = [
        [buffer[first : first + size] for buffer, first, _, size in arrays],
        [buffer[end - size : end] for buffer, _, end, size in arrays],
    ]
    outgoing = [
        np.concatenate([on_host(part).view(np.uint8) for part in parts]) if exists else np.empty(0)
        for parts, exists in zip(edges, (ranks.has_before, ranks.has_after), strict=True)
    ]
    with ranks.swapping(*outgoing) as arrived:
        yield
    for after, data in enumerate(arrived):
        for buffer, first, end, size in arrays if data is not None else ():
            halo = buffer[end : end + size] if after else buffer[first - size : first]
            length = size * halo.dtype.itemsize
            halo[:] = data[:length].view(halo.dtype)
            data = data[length:]


def renew(exchange: AbstractContextManager[None]) -> None:
    """Refresh the halos, with no work to do as they travel."""
    with exchange:
        pass


class Slab:
    """A widened array has `depth` rows of each neighbour around the rank's `own` rows."""

    def __init__(self, ranks: Ranks, rows: int, most_depth: int) -> None:
        self.ranks, self.counts = ranks, ranks.gather(rows)
        self.start, self.depth = sum(self.counts[: ranks.rank]), min(most_depth, *self.counts)
        self.own = slice(self.depth * ranks.has_before, self.depth * ranks.has_before + rows)
        self.wide_rows = self.own.stop + self.depth * ranks.has_after

    def widened(self, array: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
        wide = np.empty((self.wide_rows, *array.shape[1:]), dtype or array.dtype)
        wide[self.own] = array
        return self.refreshed(wide)

    def refreshed(self, wide: NDArray[Any]) -> NDArray[Any]:
        """Bring a host array's halo up to date, in place."""
        renew(self.exchange([wide]))
        return wide

    def taken_over(self, wide: NDArray[Any], count: int) -> NDArray[Any]:
        """Overwrite the first `count` own rows of a host array from the halo of the rank before."""
        rows = wide.reshape(self.wide_rows, -1)
        first, beyond = (rows[end : end + count] for end in (self.own.start, self.own.stop))
        with self.ranks.swapping(first, beyond) as arrived:
            pass
        if arrived[0] is not None:
            first[:] = arrived[0]
        return wide

    def exchange(self, buffers: Sequence[Buffer]) -> AbstractContextManager[None]:
        """Each buffer must be the widened rows, one after the other."""
        sizes, own = [buffer.size // self.wide_rows for buffer in buffers], self.own
        return halo_exchange(
            self.ranks,
            [
                (buffer, own.start * size, own.stop * size, self.depth * size)
                for buffer, size in zip(buffers, sizes, strict=True)
            ],
        )

    def spans(self, iterations: int, unusable_rows: int = 0) -> list[int]:
        """Split them evenly into runs that one halo lasts for."""
        count = -(-iterations // (self.depth - unusable_rows))
        return [(iterations + run) // count for run in range(count)]


def joined_totals(ranks: Ranks, first: Labels, beyond: Labels, values: NDArray[Any]) -> None:
    """Replace each region's values by their sums over all ranks, in place.

    `first` has the region of each pixel in the rank's first row, and `beyond` that of each in the
    next rank's first row, as this rank sees it. -1 is none.
    """
    from scipy import sparse

    with ranks.swapping(first, beyond) as (_, theirs):
        touching = np.unique(np.append(first, beyond))
        touching = touching[touching >= 0]
    links = np.zeros((2, 0), np.intp)
    if theirs is not None:
        links = np.unique(np.stack([beyond, theirs])[:, (beyond >= 0) & (theirs >= 0)], axis=1)
    regions, all_links, sums = zip(*ranks.gather((touching, links, values[touching])), strict=True)
    starts = np.cumsum([0, *map(len, regions)])
    ends = np.hstack(
        [
            [starts[r + side] + np.searchsorted(regions[r + side], pairs[side]) for side in (0, 1)]
            for r, pairs in enumerate(all_links[:-1])
        ]
    )
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(starts[-1],) * 2)
    count, joined = sparse.csgraph.connected_components(graph, directed=False)
    totals = np.zeros((count, *values.shape[1:]))
    with np.errstate(invalid="ignore"):
        np.add.at(totals, joined, np.concatenate(sums))
    values[touching] = totals[joined[starts[ranks.rank] : starts[ranks.rank + 1]]]
