"""The hierarchy of a multigrid solver, and its V-cycle."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from liftcore.runtime.arguments import Struct
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.device import Device
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.multigrid.coarsening import Line, transfers
from liftcore.solvers.multigrid.conductances import Plain, Varying, dense_matrix, with_neighbours
from liftcore.solvers.multigrid.level import GridLevel

# Before and after the correction. Late sweeps do more for the residual.
SWEEPS, SYMMETRIC_SWEEPS = (1, 3), (2, 2)

COARSEST_POINTS = 40

# Every rank works on a smaller level than this by itself, as messages would take longer.
LEAST_SHARED_POINTS = 2**16

# Of the coarsest matrix, scaled to a diagonal of 1. Below this lie the constants that a closed
# border leaves free, along which rounding errors would grow without limit.
LEAST_EIGENVALUE = 1e-13


class Step(NamedTuple):
    """From one level to the next."""

    restriction: list[Struct]
    interpolation: list[Struct]
    layers: tuple[int, int]  # of the coarse level, that this rank restricts to


class VCycle:
    def __init__(
        self,
        device: Device,
        lines: list[Line],
        stiffness: list[float],
        operator: Plain | Varying,
        layers: range,
        ranks: Ranks | None,
    ) -> None:
        self.levels: list[GridLevel] = []
        self._steps: list[Step] = []
        self._add(device, lines, operator, layers, ranks)
        self._finest = [(device, lines, stiffness, operator, layers, ranks)]

    def coarsen(self) -> None:
        """Build the other levels, unless that is done. A direct solve needs none."""
        if not self._finest:
            return
        device, lines, stiffness, operator, layers, ranks = self._finest[0]
        del self.levels[1:], self._steps[:]  # what an interrupt has left
        while ranks is not None or math.prod(line.length for line in lines) > COARSEST_POINTS:
            along, fine = transfers(lines, stiffness), self.levels[-1]
            operator, lines = operator.coarser(along, layers, ranks), [t.coarse for t in along]
            own = layers = range(*along[0].coarse_range(layers.start, layers.stop))
            if ranks is not None:
                small = math.prod(line.length for line in lines) < LEAST_SHARED_POINTS
                if min(ranks.gather(len(own))) < 1 or small:
                    operator, layers, ranks = operator.whole(ranks), range(lines[0].length), None
                elif isinstance(operator, Varying):
                    for array in *operator.edges, operator.leak:
                        with_neighbours(array, ranks)
            coarse = self._add(device, lines, operator, layers, ranks)
            down = [along[0].restriction(layers.start, layers.stop, fine.start)]
            up = [along[0].interpolation(fine.start, fine.start + fine.shape[0], layers.start)]
            for axis, transfer in enumerate(along[1:], 1):
                down.append(transfer.restriction(0, coarse.shape[axis], 0))
                up.append(transfer.interpolation(0, fine.shape[axis], 0))
            written = own.start - layers.start, own.stop - layers.start
            self._steps.append(Step(coarse.taps(down), fine.taps(up), written))
        matrix = dense_matrix(operator.coefficients(layers))
        diagonal = matrix.diagonal()
        scales = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, np.inf))
        values, vectors = np.linalg.eigh(scales * matrix * scales[:, None])
        self._modes = device.placed(vectors.T * scales)
        self._inverse_gains = device.placed(1 / np.where(values < LEAST_EIGENVALUE, np.inf, values))
        self._finest.clear()

    def _add(
        self,
        device: Device,
        lines: list[Line],
        operator: Plain | Varying,
        layers: range,
        ranks: Ranks | None,
    ) -> GridLevel:
        shape = len(layers), *(line.length for line in lines[1:])
        self.levels.append(
            GridLevel(device, shape, operator.coefficients(layers), layers.start, ranks)
        )
        return self.levels[-1]

    def run(self, u: Buffer, f: Buffer, symmetric: bool) -> None:
        """Improve u. A preconditioner must be symmetric, but the other order converges faster."""
        self.coarsen()
        early, late = SYMMETRIC_SWEEPS if symmetric else SWEEPS
        pairs = list(zip(itertools.pairwise(self.levels), self._steps, strict=True))
        arrays = [(u, f), *((level.u, level.f) for level in self.levels[1:])]
        for ((fine, coarse), step), (u, f) in zip(pairs, arrays, strict=False):
            fine.smooth(u, f, 0, early)
            fine.residual(u, f, fine.spare)
            coarse.restrict(fine, fine.spare, step.restriction, *step.layers)
            if fine.ranks is not None and coarse.ranks is None:
                parts = fine.ranks.gather(coarse.read(coarse.f)[slice(*step.layers)])
                coarse.write(coarse.f, np.concatenate(parts))
                coarse.write(coarse.u, 0)
            renew(coarse.exchange(coarse.u))
        self._solve_coarsest(*arrays[-1])
        for ((fine, coarse), step), (u, f) in reversed(list(zip(pairs, arrays, strict=False))):
            fine.correct(u, coarse, step.interpolation)
            fine.smooth(u, f, int(symmetric), late)

    def _solve_coarsest(self, u: Buffer, f: Buffer) -> None:
        level = self.levels[-1]
        level.residual(u, f, level.spare)
        shares = (self._modes * level.view(level.spare).reshape(-1)).sum(1) * self._inverse_gains
        level.view(u)[...] += (self._modes * shares[:, None]).sum(0).reshape(level.shape)
