"""One level of a multigrid cycle, on either device: see csrc/multigrid/multigrid_math.hpp."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.rows import Pass, RowGrid, RowKernels, Rows
from liftcore.runtime.buffers import Buffer, Constants, fields
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.runtime.mpi.slabs import halo_exchange, renew

Array = NDArray[np.float64]

SMOOTH = Pass(0, ("multigrid_red", "multigrid_black"))
RESIDUAL = Pass(1, ("multigrid_residual",))
TRANSFER = Pass(2, ("multigrid_transfer",))
COMBINE = Pass(3, ("multigrid_combine",))


class Taps(ctypes.Structure):
    _fields_ = tuple(fields(c_void_p, "first weights"))


class MultigridLevel(ctypes.Structure):
    _fields_ = (
        ("grid", RowGrid),
        *fields(c_void_p, "coefficients kinds u out f"),
        ("layers", c_int64 * 4),
        *fields(c_int, "plain parity adds"),
        *fields(c_double, "keep take"),
        ("source", RowGrid),
        ("taps", Taps * 3),
    )


class Coefficients(NamedTuple):
    """Rows with a rim of one point. `kinds` has that rim too, on the axes before the last."""

    planes: Sequence[Array]  # (kind, x): the edges ahead along each axis, then leak and inverse
    kinds: NDArray[np.intp]
    plain: bool = False


class ResidualSums(NamedTuple):
    squares: float
    u_times_residual: float
    u_times_f: float
    magnitude: float


class GridLevel:
    """The rank's `shape` starts at layer `start` of the whole. Without `ranks`, it is the whole."""

    def __init__(
        self,
        kernels: RowKernels,
        shape: tuple[int, ...],
        coefficients: Coefficients,
        start: int,
        ranks: Ranks | None,
    ) -> None:
        self.shape, self.start, self.ranks = shape, start, ranks
        self._kernels, self._keep = kernels, Constants(kernels.arena)
        self._rows = rows = Rows(kernels, (1, *shape)[-3:], len(shape))
        self._layer = int(rows.grid.pitch) * (shape[1] + 1 if len(shape) == 3 else 1)
        self._first = 2 * int(rows.grid.pitch) + (len(shape) == 3) * self._layer
        self.u, self.f, self.spare = (self.zeros() for _ in range(3))
        self._struct = MultigridLevel(
            rows.grid, *self._tables(coefficients), plain=coefficients.plain
        )

    def _tables(self, coefficients: Coefficients) -> tuple[int, int]:
        axes, pitch, width = len(self.shape), self._rows.grid.pitch, self.shape[-1]
        planes = [*coefficients.planes[axes - 1 :: -1], *coefficients.planes[axes:]]
        # The first kind is all zeros, and each row's edge from x = -1 ends the one before.
        table = self._keep.buffer(
            self._kernels.arena.zeros((len(planes[0]) + 1, len(planes), pitch), "f8")
        )
        with table.opened() as rows:
            for index, plane in enumerate(planes):
                rows[1:, index, :width] = plane[:, 1:-1]
            rows[:-1, -1, -1] = planes[0][:, 0]
        kinds = coefficients.kinds[:, :-1] if axes == 3 else coefficients.kinds
        return table.pointer, self._keep(np.pad(1 + kinds.ravel(), (1, 2)).astype(np.intc))

    def zeros(self) -> Buffer:
        return self._rows.zeros(1, "f8")

    def read(self, buffer: Buffer) -> Array:
        """The next pass may change what this returns."""
        return np.asarray(self._rows.peek(buffer)[0].reshape(self.shape))

    def write(self, buffer: Buffer, values: Array | float, scale: float = 1) -> None:
        with self._rows.opened(buffer) as planes:
            np.multiply(values, scale, out=planes[0] if len(self.shape) == 3 else planes[0, 0])

    def exchange(self, buffer: Buffer) -> AbstractContextManager[None]:
        if self.ranks is None:
            return nullcontext()
        end = self._first + self.shape[0] * self._layer
        return halo_exchange(self.ranks, [(buffer, self._first, end, self._layer)])

    def _run(
        self, which: Pass, *layers: int, sums: bool = False, count: int = 1, **members: Any
    ) -> None:
        struct = MultigridLevel.from_buffer_copy(self._struct)
        struct.layers = (layers or (0, self.shape[0])) + (0, 0) * (len(layers) < 4)
        for name, value in members.items():
            setattr(struct, name, getattr(value, "pointer", value))
        if not sums:
            struct.grid.sums = None
        self._kernels.run(struct, which, count)

    def overlapped(self, buffer: Buffer, run: Callable[[int, int], None]) -> None:
        """Write `buffer` by run(first, end): the outer layers, and the rest as those travel."""
        count = self.shape[0]
        if self.ranks is None:
            return run(0, count)
        for layer in {0, count - 1}:
            run(layer, layer + 1)
        with self.exchange(buffer):
            if count > 2:
                run(1, count - 1)

    def smooth(self, u: Buffer, f: Buffer, colour: int, sweeps: int) -> None:
        """Each sweep takes this colour, and then the other."""
        count, parity = self.shape[0], (self.start + colour) % 2
        if self.ranks is None:
            return self._run(SMOOTH, 0, count, 0, count, count=sweeps, u=u, f=f, parity=parity)

        def first(begin: int, end: int) -> None:
            inner = (begin, end) if begin > 0 and end < count else (0, 0)
            self._run(SMOOTH, begin, end, *inner, u=u, f=f, parity=parity)

        for _ in range(sweeps):
            self.overlapped(u, first)
            for layer in {0, count - 1}:
                self._run(SMOOTH, layer, layer + 1, u=u, f=f, parity=1 - parity)
            renew(self.exchange(u))

    def residual(self, u: Buffer, f: Buffer, out: Buffer) -> None:
        self.overlapped(out, lambda *layers: self._run(RESIDUAL, *layers, u=u, f=f, out=out))

    def _sums(self) -> list[float]:
        sums = self._rows.sums()[:4]
        return sums if self.ranks is None else self.ranks.totals(sums)

    def measure(self, u: Buffer, f: Buffer, out: Buffer | None) -> ResidualSums:
        self._run(RESIDUAL, sums=True, u=u, f=f, out=out)
        return ResidualSums._make(self._sums())

    def combine(self, keep: float, u: Buffer, take: float, other: Buffer, against: Buffer) -> float:
        """Make u `keep * u + take * other`, and return its product with `against`."""
        self._run(COMBINE, sums=True, u=u, f=other, out=against, keep=keep, take=take)
        renew(self.exchange(u))
        return self._sums()[1]

    def taps(self, tables: Sequence[tuple[NDArray[Any], Array]]) -> Any:
        """Keep a transfer into this level: for each axis, the first points and their weights."""
        alone = np.zeros(1), np.array([[1.0, 0, 0]])
        each = [*tables[::-1], alone][:3]
        return (Taps * 3)(*(Taps(self._keep(a.astype(np.intc)), self._keep(b)) for a, b in each))

    def restrict(self, source: GridLevel, values: Buffer, taps: Any, *layers: int) -> None:
        """Set f, and make u 0."""
        grid = source._rows.grid
        self._run(TRANSFER, *layers, f=values, out=self.f, u=self.u, source=grid, taps=taps)

    def correct(self, u: Buffer, source: GridLevel, taps: Any) -> None:
        members = {"f": source.u, "out": u, "source": source._rows.grid, "taps": taps, "adds": 1}
        self.overlapped(u, lambda *layers: self._run(TRANSFER, *layers, **members))
