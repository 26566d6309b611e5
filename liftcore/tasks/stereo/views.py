"""The solver for one view of a stereo pair, by each of the two methods."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, devices
from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.solvers.lifting.inputs import solver_bytes
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.sublabel.inputs import StreamedCost, streamed_peak_bytes
from liftcore.solvers.sublabel.solver import SublabelLifting
from liftcore.tasks import images
from liftcore.tasks.images import Planes
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import cpu, cuda

Map = NDArray[np.float64]

# The planes, the weights and the maps of both views; and a GPU's features and weights.
BYTES_PER_PIXEL, GPU_BYTES_PER_PIXEL = 96, 68
ADVICE = "narrow the range of disparities, or scale the images down"

# See cost_math.hpp.
CENSUS_RADIUS, LARGEST_COST = 2, 2.21

MOST_SUBPIXELS = 16


def _described(grid: tuple[int, ...], search: range) -> str:
    return f"stereo on {grid[1]}x{grid[0]} pixels with {len(search)} disparities"


def edge_weights(planes: Planes, weight: float) -> list[NDArray[np.float64]]:
    return images.edge_weights(planes, weight, least=0.03, extra=0.3)


class Band:
    """The rows that this process solves for."""

    def __init__(self, job: Job, height: int) -> None:
        self._ranks = ranks = job.ranks
        rank, size = (0, 1) if ranks is None else (ranks.rank, ranks.size)
        if height < size:
            raise ValueError(f"left must have a row for each of the {size} ranks, got {height}")
        self.start, self.stop = height * rank // size, height * (rank + 1) // size
        self.rows = self.stop - self.start

    def with_margin(self, start: int, stop: int) -> tuple[Any, slice]:
        """For some of its rows, return the planes' index that the census reads, and where in that
        they lie."""
        start, stop = self.start + start, self.start + stop
        top = max(start - CENSUS_RADIUS, 0)
        return np.s_[:, top : stop + CENSUS_RADIUS], slice(start - top, stop - top)

    def weights(self, planes: Planes, weight: float) -> list[Map]:
        return [w[: self.rows] for w in edge_weights(planes[:, self.start : self.stop + 1], weight)]

    def joined(self, own: Map) -> Map:
        return own if self._ranks is None else np.concatenate(self._ranks.gather(own))


class WholePixelViews:
    """Refuses a problem that does not fit where it is to run."""

    rough_iterations = 50

    def __init__(self, job: Job, grid: tuple[int, ...], search: range, trial: Trial) -> None:
        self.band, self._search, self._place = Band(job, grid[0]), search, job.place
        self._cost: Any = cpu.MatchingCost(job.threads)
        pixels, count, what = grid[0] * grid[1], len(search), _described(grid, search)
        on_host = BYTES_PER_PIXEL * pixels
        if (
            job.ranks is not None
        ):  # a slab's costs are made on the host, and Lifting sees to the rest
            on_host += 4 * count * self.band.rows * grid[1]
            machine.require_memory(
                job.ranks.node_total(on_host), what, f"{ADVICE}, or add machines"
            )
            return
        on_gpu = solver_bytes(ANY_GPU, grid, count)
        on_gpu += (4 * count + GPU_BYTES_PER_PIXEL) * pixels
        gpu = devices.fitting_gpu(
            job.device, devices.Demand(what, pixels * count, on_gpu, trial), ADVICE
        )
        if gpu is None:
            on_host += solver_bytes(Cpu(job.threads), grid, count) + 4 * count * pixels
        else:
            self._cost = cuda.MatchingCost(gpu)
        machine.require_memory(on_host, what, ADVICE)
        self._place |= {"device": "cpu" if gpu is None else gpu.name}

    def solver(self, own: Planes, other: Planes, weights: list[Map]) -> Lifting:
        read, rows = self.band.with_margin(0, self.band.rows)
        volume = self._cost.fill(own[read], other[read], self._search)
        self._margins = rows.start, volume.shape[0] - rows.stop
        volume = volume[rows] if any(self._margins) else volume
        return Lifting(volume, TV(weights, isotropic=False), np.array(self._search), **self._place)

    def refined(self, disparity: Map) -> Map:
        """Fit a V, the shape of absolute differences, to the costs around each label."""
        index = (disparity - self._search.start).astype(np.int32)
        below, at, above = (
            costs[self._margins[0] :][: len(index)]
            for costs in self._cost.around(np.pad(index, [self._margins, (0, 0)]))
        )
        offsets = (below - above) / (2 * np.maximum(np.maximum(below, above) - at, 1e-3))
        inner = (index > 0) & (index < len(self._search) - 1)
        return disparity + np.where(inner, offsets.clip(-0.5, 0.5), 0)

    def close(self) -> None:
        self._cost.close()


class SublabelViews:
    rough_iterations = 200

    def __init__(
        self, job: Job, grid: tuple[int, ...], search: range, intervals: object, subpixel: object
    ) -> None:
        self._job, self._search, span = job, search, len(search) - 1
        self.band = Band(job, grid[0])
        self._phases = 2 if subpixel is None else checks.integer("subpixel", subpixel, least=1)
        if self._phases > MOST_SUBPIXELS:
            raise ValueError(f"subpixel must be {MOST_SUBPIXELS} or less, got {subpixel}")
        usual = min(max(math.ceil(span / 4), 1), 16)
        self._intervals = usual if intervals is None else checks.integer("intervals", intervals, 1)
        self._labels = search.start + np.arange(span * self._phases + 1) / self._phases
        needed = BYTES_PER_PIXEL * math.prod(grid)
        if job.ranks is None:  # else SublabelLifting sees to each machine's share
            needed += streamed_peak_bytes(grid, len(self._labels), self._intervals)
        machine.require_memory(needed, _described(grid, search), ADVICE)

    def solver(self, own: Planes, other: Planes, weights: list[Map]) -> SublabelLifting:
        def rows(start: int, stop: int) -> NDArray[np.float32]:
            read, wanted = self.band.with_margin(start, stop)
            return self._sampled_cost(own[read], other[read], wanted)

        shape = self.band.rows, own.shape[2], len(self._labels)
        cost: Any = StreamedCost(shape, rows, LARGEST_COST)
        # An envelope's slopes are the gentler, the wider its interval.
        width = max((len(self._search) - 1) / self._intervals, 1)
        regularizer = TV([weight * width**-0.5 for weight in weights], isotropic=False)
        return SublabelLifting(cost, regularizer, self._labels, self._intervals, **self._job.place)

    def _sampled_cost(self, own: Planes, other: Planes, rows: slice) -> NDArray[np.float32]:
        cost = np.empty((rows.stop - rows.start, own.shape[2], len(self._labels)), np.float32)
        for phase in range(self._phases):
            samples = cost[..., phase :: self._phases]
            if samples.size:
                moved = shifted(other, phase / self._phases)
                matching = cpu.MatchingCost(self._job.threads)
                samples[...] = matching.fill(own, moved, self._search[: samples.shape[2]])[rows]
        return cost

    def refined(self, disparity: Map) -> Map:
        return disparity

    def close(self) -> None:
        pass


def shifted(planes: Planes, by: float) -> Planes:
    """Move to the right by part of a pixel. A Catmull-Rom spline blurs less than a line."""
    padded, width = np.pad(planes, [(0, 0), (0, 0), (2, 1)], "edge"), planes.shape[2]
    a, b, c, d = (padded[..., start : start + width] for start in (3, 2, 1, 0))
    cubic = c - a + by * (2 * a - 5 * b + 4 * c - d + by * (3 * (b - c) + d - a))
    return np.asarray(b + by / 2 * cubic)
