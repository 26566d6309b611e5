"""One level of a multigrid cycle, on either device: see csrc/multigrid/multigrid_math.hpp."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.rows import Rows
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer, opened
from liftcore.runtime.device import Device
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.runtime.mpi.slabs import halo_exchange, renew

Array = NDArray[np.float64]

Taps = struct_type("multigrid/multigrid_math.hpp", "Taps")
MultigridLevel = struct_type("multigrid/multigrid_math.hpp", "MultigridLevel")


class Coefficients(NamedTuple):
    """Rows with a rim of one point. `kinds` has that rim too, on the axes before the last."""

    planes: Sequence[Array]  # (kind, x): the edges ahead along each axis, then leak and inverse
    kinds: NDArray[np.intp]
    plain: bool = False


class ResidualSums(NamedTuple):
    squares: float
    u_times_residual: float
    u_times_f: float
    magnitude: float  # the sum of |u| times the size of the terms in a point's residual
    squared_sizes: float


class GridLevel:
    """The rank's `shape` starts at layer `start` of the whole. Without `ranks`, it is the whole."""

    def __init__(
        self,
        device: Device,
        shape: tuple[int, ...],
        coefficients: Coefficients,
        start: int,
        ranks: Ranks | None,
    ) -> None:
        self.shape, self.start, self.ranks = shape, start, ranks
        self._device = device
        self._kernels = device.kernels("multigrid/multigrid", AXES=len(shape), REAL_BYTES=8)
        self._rows = rows = Rows(device, (1, *shape)[-3:], len(shape))
        self._layer = rows.pitch * (shape[1] + 1 if len(shape) == 3 else 1)
        self._first = 2 * rows.pitch + (len(shape) == 3) * self._layer
        self.u, self.f, self.spare = (self.zeros() for _ in range(3))
        table, kinds = self._tables(coefficients)
        factors = device.zeros(2, "f8")
        self._factors = device.view(factors)
        self._struct = MultigridLevel(
            coefficients=table, kinds=kinds, plain=coefficients.plain, factors=factors
        )
        self._structs: dict[object, Struct] = {}

    def _tables(self, coefficients: Coefficients) -> tuple[Buffer, Buffer]:
        axes, pitch, width = len(self.shape), self._rows.pitch, self.shape[-1]
        planes = [*coefficients.planes[axes - 1 :: -1], *coefficients.planes[axes:]]
        # The first kind is all zeros, and each row's edge from x = -1 ends the one before.
        table = self._device.zeros((len(planes[0]) + 1, len(planes), pitch), "f8")
        with opened(table) as rows:
            for index, plane in enumerate(planes):
                rows[1:, index, :width] = plane[:, 1:-1]
            rows[:-1, -1, -1] = planes[0][:, 0]
        kinds = coefficients.kinds[:, :-1] if axes == 3 else coefficients.kinds
        return table, self._device.upload(np.pad(1 + kinds.ravel(), (1, 2)).astype(np.intc))

    def zeros(self) -> Buffer:
        return self._rows.zeros(1, "f8")

    def view(self, buffer: Buffer) -> Any:
        """Return the buffer itself, on its device."""
        return self._rows.view(buffer)[0].reshape(self.shape)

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

    def _with(self, *layers: int, sums: bool = False, **members: Any) -> Struct:
        """Return the struct for a pass over these layers: see MultigridLevel::layers."""
        # Every cycle asks for the same ones, and on a small level they take longer than the pass.
        # A struct keeps its buffers alive, and so their ids unique.
        ids = (value if isinstance(value, int) else id(value) for value in members.values())
        if (key := (layers, sums, *members, *ids)) not in self._structs:
            layers = (layers or (0, self.shape[0])) + (0, 0) * (len(layers) < 4)
            grid = self._rows.grid if sums else self._rows.grid.replaced(sums=None)
            self._structs[key] = self._struct.replaced(grid=grid, layers=layers, **members)
        return self._structs[key]

    def _run(self, kernel: str, *layers: int, **members: Any) -> None:
        self._rows.launch(self._kernels, kernel, self._with(*layers, **members))

    def _relax(self, sweeps: int, *layers: int, **members: Any) -> None:
        level = self._with(*layers, **members)
        if not self._device.on_gpu:
            return self._kernels.launch("multigrid_smooth", level, sweeps)
        for kernel in ("multigrid_red", "multigrid_black") * sweeps:
            self._rows.launch(self._kernels, kernel, level)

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
            return self._relax(sweeps, 0, count, 0, count, u=u, f=f, parity=parity)

        def first(begin: int, end: int) -> None:
            inner = (begin, end) if begin > 0 and end < count else (0, 0)
            self._relax(1, begin, end, *inner, u=u, f=f, parity=parity)

        for _ in range(sweeps):
            self.overlapped(u, first)
            for layer in {0, count - 1}:
                self._relax(1, layer, layer + 1, u=u, f=f, parity=1 - parity)
            renew(self.exchange(u))

    def residual(self, u: Buffer, f: Buffer, out: Buffer) -> None:
        self.overlapped(
            out, lambda *layers: self._run("multigrid_residual", *layers, u=u, f=f, out=out)
        )

    def _sums(self) -> list[float]:
        sums = self._rows.sums()[: len(ResidualSums._fields)]
        return sums if self.ranks is None else self.ranks.totals(sums)

    def measure(self, u: Buffer, f: Buffer, out: Buffer | None) -> ResidualSums:
        self._run("multigrid_residual", sums=True, u=u, f=f, out=out)
        return ResidualSums._make(self._sums())

    def _product(self) -> Any:
        """Return a number, which stays on the device unless other ranks add to it."""
        return self._rows.sum(1) if self.ranks is None else self._sums()[1]

    def curvature(self, u: Buffer, zero: Buffer) -> Any:
        """Return u . A u."""
        self._run("multigrid_residual", sums=True, u=u, f=zero, out=None)
        return -self._product()

    def combine(self, keep: Any, u: Buffer, take: Any, other: Buffer, against: Buffer) -> Any:
        """Make u `keep * u + take * other`, and return its product with `against`."""
        self._factors[0], self._factors[1] = keep, take
        self._run("multigrid_combine", sums=True, u=u, f=other, out=against)
        renew(self.exchange(u))
        return self._product()

    def taps(self, tables: Sequence[tuple[NDArray[Any], Array]]) -> list[Struct]:
        """Keep a transfer into this level: for each axis, the first points and their weights."""
        alone = np.zeros(1), np.array([[1.0, 0, 0]])
        each = [*tables[::-1], alone][:3]
        upload = self._device.upload
        return [Taps(first=upload(a.astype(np.intc)), weights=upload(b)) for a, b in each]

    def restrict(self, source: GridLevel, values: Buffer, taps: list[Struct], *layers: int) -> None:
        """Set f, and make u 0."""
        grid = source._rows.grid
        self._run(
            "multigrid_transfer", *layers, f=values, out=self.f, u=self.u, source=grid, taps=taps
        )

    def correct(self, u: Buffer, source: GridLevel, taps: list[Struct]) -> None:
        members = {"f": source.u, "out": u, "source": source._rows.grid, "taps": taps, "adds": 1}
        self.overlapped(u, lambda *layers: self._run("multigrid_transfer", *layers, **members))
