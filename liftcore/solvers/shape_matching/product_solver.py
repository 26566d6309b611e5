"""Solves the matching of two closed surfaces for a given cost, and reports on it."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices, rounding
from liftcore.core.loop import Figures, SolveOptions, Solver, StopCheck, warn_caller
from liftcore.core.result import Result, Status
from liftcore.core.self_test import Trial
from liftcore.meshes.repair import Mended, checked_mesh
from liftcore.meshes.similarity import Maps
from liftcore.meshes.surface import Indices, Points, Surface
from liftcore.meshes.surface_points import SurfaceMap
from liftcore.runtime import machine
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.shape_matching.buffers import ProductDuals
from liftcore.solvers.shape_matching.column_generation import ROUND_ITERATIONS, ColumnGeneration
from liftcore.solvers.shape_matching.product import Columns, ProductProblem, ProductSize, row_errors
from liftcore.solvers.shape_matching.rounding import rounded

ROUNDS_PER_BOUND = 4

# Above this residual the gaps are so wide that filling them takes longer than iterating on.
WORTH_ROUNDING = 0.03

# Of a time limit.
ROUNDING_SHARE = 0.1

# In typical vertex costs. A copy matches at an energy of 0, to which no ratio can be held.
NO_ENERGY, SMALL_ENERGY = 1e-9, 1e-3


# Finer meshes are decimated to this before their eigenfunctions are found.
DESCRIBED_FACES = 50_000
BYTES_PER_DESCRIBED_FACE, BYTES_PER_FACE = 5000, 1000

# Of two faces: nine for each of six rows, and the costs with their temporaries. Then of one face.
BYTES_PER_PAIR, BYTES_IN_PLAY = 68, 4000


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchResult(Result):
    """A Result whose `solution` holds a target vertex for each source vertex, as integers.

    The floor of `gap` is twice the least vertex cost.

    Attributes
    ----------
    triangles
        The matching, with the shape (n, 2, 3): pairs of a source and a target triangle, corner by
        corner, in the user's vertex numbers. One of a pair may repeat a vertex. None if no matching
        was found: then `energy` and `gap` are infinite, and `solution` is the relaxation's guess.
    source_faces, target_faces
        The closed meshes that `triangles` covers, in the user's vertex numbers.
    bound_for
        "full" if those are the user's meshes, mended, and "reduced" if they were decimated. Either
        way `lower_bound` holds for all their matchings.
    surface_map
        From `match_shapes`: a point on the target's surface for each source vertex.

    Examples
    --------
    >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> result = lc.match_shapes((points, faces), (5 * points[::-1], 3 - faces))
    >>> result.bound_for, result.triangles.shape
    ('full', (4, 2, 3))
    """

    triangles: NDArray[np.intp] | None = field(repr=False)
    source_faces: NDArray[np.intp] = field(repr=False)
    target_faces: NDArray[np.intp] = field(repr=False)
    bound_for: Literal["full", "reduced"]
    surface_map: SurfaceMap | None = None


def warn_if_unmatched(result: MatchResult) -> None:
    if result.triangles is None and result.status == "converged":
        warn_caller(
            "found no matching that meets all constraints, so triangles is None: "
            "lower tol or membrane, or give a cost that tells the vertices apart"
        )


def require_matching_memory(source: Any, target: Any, most_faces: float, advice: str) -> None:
    """For the user's meshes, before they are mended."""
    sizes = [len(checked_mesh(*named).faces) for named in (("source", source), ("target", target))]
    own, other = (int(min(size, most_faces)) for size in sizes)
    kept = sum(BYTES_PER_FACE * size for size in sizes)
    describing = sum(BYTES_PER_DESCRIBED_FACE * min(size, DESCRIBED_FACES) for size in sizes)
    matching = BYTES_PER_PAIR * own * other + BYTES_IN_PLAY * (own + other) + describing // 4
    if describing > matching:
        advice = "decimate the meshes first"
    what = "matching {} with {} faces".format(*sizes)
    machine.require_memory(kept + max(describing, matching), what, advice)


def _strain_error(meshes: tuple[Mended, Mended]) -> float:
    """Return the most that rounding adds to the strain of a matching, at an area of 1.

    Heron's formula errs by a share of the sides' fourth power, and is divided by an area.
    """
    surfaces = [mesh.surface.of_unit_area() for mesh in meshes]
    error = rounding.error(max(float(surface.squares.max()) for surface in surfaces) ** 2, 48)
    return sum(float(np.sum(error / surface.areas.clip(error**0.5))) for surface in surfaces)


class ProductSolver(Solver[MatchResult]):
    """Solves the programme on two mended meshes. `maps` has the partners of the latest result.

    Without `rounds`, it only encloses the optimum of the relaxation.
    """

    def __init__(
        self,
        meshes: tuple[Mended, Mended],
        costs: Points,
        membrane: float,
        *,
        device: str,
        threads: int | None,
        trial: Trial,
        reduced: bool = False,
        rounds: bool = True,
        started: float | None = None,
    ) -> None:
        started = started or time.perf_counter()
        self._meshes, self._costs, self._reduced, self._rounds = meshes, costs, reduced, rounds
        self._strain_error = membrane * _strain_error(meshes)
        problem = self._in_working_units(membrane)
        size = ProductSize.of(problem.source, problem.target)
        needed = 4 * (size.rows + size.groups) + costs.nbytes + 10_000 * size.covered_rows
        demand = devices.Demand("this matching", size.groups, needed, trial)
        gpu = devices.fitting_gpu(device, demand, "use fewer faces")
        count = devices.select_threads(threads)
        self._device, host = devices.as_device(gpu, count), ProductDuals(Cpu(count), problem)
        with devices.freed_on_error(self._device):
            pricing = host if gpu is None else ProductDuals(self._device, problem)
            self._programme = ColumnGeneration(problem, host, pricing)
        self._matching: Columns | None = None
        self._rounding_is_due, self._deadline = False, math.inf
        self._threads = self._device.threads
        super().__init__(self._device.name, started)

    def _in_working_units(self, membrane: float) -> ProductProblem:
        finite = self._costs[np.isfinite(self._costs)]
        least = float(finite.min())
        scale = (float(np.quantile(finite, 0.25)) - least + membrane) or 1.0
        self._faces = sum(len(mesh.surface.faces) for mesh in self._meshes) / 2
        self._floor, self._unit = 2 * least, scale / self._faces
        units = (mesh.surface.of_unit_area() for mesh in self._meshes)
        source, target = (Surface(unit.points * self._faces**0.5, unit.faces) for unit in units)
        with np.errstate(over="ignore"):
            return ProductProblem(source, target, (self._costs - least) / scale, membrane / scale)

    def _release(self) -> None:
        self._device.close()
        del self._programme

    def _batch_size(self, tol: float) -> int:
        return ROUNDS_PER_BOUND * ROUND_ITERATIONS

    def _advance(self, iterations: int, tol: float) -> None:
        programme = self._programme
        programme.advance(iterations)
        self._rounding_is_due = self._relaxed_residual() <= max(WORTH_ROUNDING, tol)
        likely = programme.columns[programme.primal > 0.5]
        if not len(row_errors(likely, 1, programme.size.covered_rows)[0]):
            self._offer(likely)
        if self._relaxed_residual() <= tol < self._share_above_bound(self._cost()):
            self._round()

    def _iterate(self, options: SolveOptions, started: float, show: Any) -> Status:
        self._deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        if options.time_limit is not None:
            share = (1 - ROUNDING_SHARE) * options.time_limit
            options = dataclasses.replace(options, time_limit=share)
        status = super()._iterate(options, started, show)
        if (
            status != "stopped"
            and self._rounding_is_due
            and self._share_above_bound(self._cost()) > options.tol
        ):
            self._round()
            self._record(self._figures())
            return "converged" if self._figures().residual <= options.tol else status
        return status

    def _round(self) -> None:
        self._rounding_is_due = False
        if self._rounds and (matching := rounded(self._programme, self._deadline)) is not None:
            self._offer(matching)

    def _offer(self, matching: Columns) -> None:
        if matching["cost"].sum() < self._cost():
            self._matching = matching

    def _cost(self) -> float:
        return math.inf if self._matching is None else float(self._matching["cost"].sum())

    def _share_above_bound(self, cost: float) -> float:
        above = abs(cost - self._programme.bound)
        return above / max(cost, SMALL_ENERGY * self._faces) if cost < math.inf else cost

    def _relaxed_residual(self) -> float:
        return max(self._share_above_bound(self._programme.value), self._programme.violation)

    def _figures(self) -> Figures:
        cost, bound = self._cost(), self._programme.bound
        gap = 1 - bound / cost if cost > NO_ENERGY * self._faces else 0.0
        whole, relaxed = self._share_above_bound(cost), self._relaxed_residual()
        # The slack is for the rounding of the shift, of the areas and of the units.
        above_floor = max(rounding.shrunk(self._unit * bound, 500) - self._strain_error, 0.0)
        lower_bound = self._floor - rounding.error(abs(self._floor), 500) + above_floor
        return Figures(
            energy=self._floor + self._unit * cost,
            lower_bound=lower_bound,
            gap=gap if cost < math.inf else cost,
            relaxed_energy=self._floor
            + self._unit * (cost if whole <= relaxed else self._programme.value),
            relaxed_bound=lower_bound,
            residual=min(whole, relaxed),
        )

    def least_relaxed_energy(
        self, tol: float, max_iter: int, hopeless: Callable[[float], bool]
    ) -> float:
        """Estimate the relaxation's optimum, unless the bound is found `hopeless` first."""
        check = StopCheck(lambda: hopeless(self._figures().lower_bound or 0))
        result: Any = self.solve(tol, max_iter, callback=check)
        return float(max(result.lower_bound, result.relaxed_energy))

    def _partners(self) -> Maps:
        """Of the vertices that each vertex is matched with, return the cheapest."""
        columns, shares = self._programme.columns, self._programme.primal
        if self._matching is not None:
            columns, shares = self._matching, np.ones(len(self._matching), np.float32)
        votes = np.zeros(self._costs.shape, np.float32)
        np.maximum.at(votes, (columns["source"], columns["target"]), shares[:, None])
        forward, backward = (
            np.where(votes >= votes.max(axis, keepdims=True) / 2, self._costs, np.inf).argmin(axis)
            for axis in (1, 0)
        )
        return forward, backward

    def _solution(self) -> NDArray[Any]:
        (source, target), self.maps = self._meshes, self._partners()
        return target.numbers[self.maps[0][source.places]]

    def _triangles(self) -> Indices | None:
        if self._matching is None:
            return None
        source, target = (mesh.numbers for mesh in self._meshes)
        return np.stack([source[self._matching["source"]], target[self._matching["target"]]], 1)

    def _snapshot(self, status: Status) -> MatchResult:
        source, target = (mesh.numbers[mesh.surface.faces] for mesh in self._meshes)
        return MatchResult(
            **vars(super()._snapshot(status)),
            triangles=self._triangles(),
            source_faces=source,
            target_faces=target,
            bound_for="reduced" if self._reduced else "full",
        )
