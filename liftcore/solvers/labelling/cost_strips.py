"""A cost volume that is made on demand, some rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.runtime.buffers import on_host

# The user's function is asked for this much at a time, which keeps its temporaries small.
CELLS_PER_CALL = 2**21


class CostStrips:
    """A cost volume for `Lifting` or `SublabelLifting` that need never be in memory as a whole.

    Parameters
    ----------
    shape
        That of the whole volume: the grid's one to three axes, then the label axis.
    rows
        ``rows(start, stop)`` returns ``cost[start:stop]``. It is called several times for each
        row, and must give the same values of the same type each time.

    Examples
    --------
    >>> image = np.repeat([[0, 0, 2, 2]], 50, axis=0)
    >>> def rows(start, stop):
    ...     return np.abs(image[start:stop, :, None] - np.arange(3.0))
    >>> lc.Lifting(lc.CostStrips((50, 4, 3), rows), lc.Potts(0.5)).solve().solution[0]
    array([0., 0., 2., 2.])
    """

    _steady = False  # true of liftcore's own, whose rows need no checksums

    def __init__(self, shape: Sequence[int], rows: Callable[[int, int], ArrayLike]) -> None:
        if not isinstance(shape, tuple | list):
            raise TypeError(f"shape must be a tuple of whole numbers, got {shape!r}")
        if not callable(rows):
            raise TypeError(f"rows must be a function of start and stop, got {type(rows).__name__}")
        self.shape = tuple(checks.integer("shape", length, least=0) for length in shape)
        self.rows = rows

    def _outline(self) -> NDArray[Any]:
        """Return an array of its shape and type that takes no memory."""
        grid_inputs.cost_volume(np.broadcast_to(np.float32(0), self.shape))
        return np.broadcast_to(np.zeros((), self._called(0, 1).dtype), self.shape)

    def _called(self, start: int, stop: int) -> NDArray[Any]:
        part, wanted = checks.real_array("cost", self.rows(start, stop)), self.shape[1:]
        if part.shape != (stop - start, *wanted):
            raise ValueError(
                f"cost must have shape {(stop - start, *wanted)} for rows({start}, {stop}), got "
                f"{part.shape}"
            )
        return part

    def _read(self, start: int, out: NDArray[Any]) -> None:
        step = max(CELLS_PER_CALL // out[0].size, 1)
        for first in range(0, len(out), step):
            part = self._called(start + first, start + min(first + step, len(out)))
            if not np.can_cast(grid_inputs.kernel_dtype(part), out.dtype):
                raise TypeError(
                    f"cost must have one type, but row {start + first} is {part.dtype}, which that "
                    "of row 0 cannot hold"
                )
            out[first : first + step] = part


def as_strips(volume: Any) -> CostStrips:
    """`volume` is checked. One that lies on a GPU is downloaded."""
    whole = on_host(volume)
    return CostStrips(whole.shape, lambda start, stop: whole[start:stop])
