"""TRW-S where each pixel's labels stand for its own candidate vectors, such as motions.

The SIMD lanes run across the labels: see csrc/lifting/label_lanes_math.hpp.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.memory import BufferList
from liftcore.core.progress import Progress
from liftcore.core.regularizers import TruncatedLinear
from liftcore.core.self_test import Trial
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend, incumbent_bytes
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.inputs import VolumeInputs
from liftcore.solvers.labelling.message_passing import NONCONVEX, MessagePassing, Sweeps, Tilt
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.moves import CutMoves
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting.sweeps import in_32nds

Shorts = NDArray[np.int16]

LabelLanes = struct_type("lifting/label_lanes_math.hpp", "LabelLanes")

COUNT = 16

# With these, no sum at a pixel overflows 16 bits.
LARGEST_COST, LARGEST_JUMP, FARTHEST = 8000, 4000, 8000


# A flow settles long before its gap does. The wide search takes three iterations, in which momentum
# and fusion would smooth small objects away.
SCHEDULE = NONCONVEX._replace(
    momentum=lambda age: NONCONVEX.momentum(age) * (age >= 3),
    batches=(1, 1, 1, 1, 2),
    unfused=3,
    expands=False,
    progress=lambda: Progress(least_iterations=7, since=0, span=6, brisk_gain=0.15),
)


class Candidates(NamedTuple):
    motions: Shorts  # (row, column, y or x, candidate)
    cost: Shorts  # (row, column, candidate), from 0 to LARGEST_COST

    def picked(self, chosen: NDArray[Any]) -> Shorts:
        """Return the flow (y or x, row, column)."""
        places = chosen + np.arange(0, self.motions.size, 2 * COUNT).reshape(chosen.shape)
        return np.stack([self.motions.take(places), self.motions.take(places + COUNT)])


def _buffer_list(pixels: int) -> BufferList:
    messages = (pixels, 2, COUNT), "i2"
    return BufferList(current=messages, previous=messages, bound=((), "i8"))


def candidate_bytes(hardware: Hardware, pixels: int) -> int:
    """Return the peak of a solve, with the candidates and the weights."""
    given = (6 * COUNT + 16) * pixels
    return given + _buffer_list(pixels).nbytes + incumbent_bytes(hardware, pixels, True)


class CandidateSweeps(Sweeps):
    """All numbers are whole, so the bound is exact."""

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        super().__init__(problem, incumbent, backend.new_labelling(problem), SCHEDULE)
        self._device, self._struct = backend.device, backend.struct(problem)
        self._kernels = backend.device.kernels("lifting/label_lanes")
        self._buffers = _buffer_list(problem.pixels).allocate(backend.device)
        assert problem.least is not None
        self._floor = float(problem.least.sum())

    def run(self, momenta: Sequence[float], tilt: Tilt) -> list[float]:
        bounds, total = [], self._buffers["bound"]
        for number, momentum in enumerate(in_32nds(momenta), 1):
            labelling = self.rounding if number == len(momenta) else None
            total.reshape(1)[:] = 0
            self._iterate(LabelLanes(**self._buffers, momentum=momentum, labelling=labelling))
            bounds.append(int(on_host(total)) - self._floor)
        return bounds

    def _iterate(self, lanes: Any) -> None:
        if not self._device.on_gpu:
            return self._kernels.launch("sweep_label_lanes", self._struct, lanes)
        width, height, _ = self._struct.shape
        diagonals, threads = range(width + height - 1), COUNT * min(width, height)
        for forward, order in (1, diagonals), (0, diagonals[::-1]):
            for diagonal in order:
                arguments = self._struct, lanes, diagonal, forward
                self._kernels.launch("sweep_diagonal", *arguments, threads=threads)
        return None


class CandidateInputs(VolumeInputs):
    takes = (TruncatedLinear,)

    def __init__(self, candidates: Candidates, weights: Sequence[NDArray[Any]], limit: int) -> None:
        whole = [np.rint(np.minimum(edges, LARGEST_JUMP // limit)) for edges in weights]
        term = TruncatedLinear(whole, limit)
        super().__init__(candidates.cost.view(np.uint16), term, None, None, None)
        self.term = self.term._replace(penalty=Penalty.CANDIDATES, candidates=candidates.motions)

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return 1, 0

    def _borrows(self, backend: LabellingBackend | None) -> bool:
        return backend is not None and backend.reads_in_place(self._volume, self._dtype)

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        return candidate_bytes(hardware, self.pixels) - (2 * COUNT + 16) * self.pixels

    def method(
        self, backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
    ) -> Method:
        """The first candidates are the caller's own guess, which is better than the cheapest."""
        pricing = backend.pricing(problem)
        incumbent = Incumbent(pricing, pricing.priced(backend.new_labelling(problem)))
        sweeps = CandidateSweeps(backend, problem, incumbent)
        return MessagePassing(sweeps, CutMoves(backend, problem, incumbent))


class CandidateLifting(LabelSolver):
    """Minimises the costs plus ``weight * min(|du| + |dv|, limit)`` over the edges of an image.

    `weights` are along y and x, and are rounded. A solution has the candidates' numbers.
    """

    def __init__(
        self,
        candidates: Candidates,
        weights: Sequence[NDArray[Any]],
        limit: int,
        device: str,
        threads: int | None = None,
    ) -> None:
        started, trial = time.perf_counter(), Trial(CandidateLifting, trial_problem)
        super().__init__(
            CandidateInputs(candidates, weights, limit), trial, device, threads, started
        )
        self._answer_in_classes()


def trial_problem(size: int) -> tuple[float, dict[str, Any]]:
    """Return random candidates on which a GPU must agree with the CPU: see core.self_test."""
    rng = np.random.default_rng(0)
    motions = rng.integers(-4, 5, (size, size, 2, COUNT), np.int16)
    candidates = Candidates(motions, rng.integers(400, size=(size, size, COUNT), dtype=np.int16))
    return 1e-3, {"candidates": candidates, "weights": [np.array(4.0)] * 2, "limit": 5}
