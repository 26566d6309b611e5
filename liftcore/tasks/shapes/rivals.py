"""Chooses among first guesses by the linear programme that each one leads to.

The search's own score compares vertices one by one, so it can prefer a map that swaps two limbs.
The programme must join its partners into one surface, and such a map pays for the tear.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from liftcore.core.loop import StopCheck, warn_caller
from liftcore.meshes import similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.first_guess import first_guesses
from liftcore.meshes.intrinsic import geodesics
from liftcore.meshes.similarity import Maps, Pair
from liftcore.solvers.shape_matching.product_solver import ProductSolver
from liftcore.tasks.job import Job

TOL, ITERATIONS = 1e-2, 1200

# The shares of a time limit by which the search ends, and the choice.
SEARCH_SHARE, TIME_SHARE = 0.25, 0.35

# The meshes' resolution blurs an energy by about the first over their faces, but at most by the
# second. Unrelated shapes have an energy of about 2.
BLUR, MOST_BLUR = 6, 0.04

# Maps are distant if they part this share of the area by more than a limb's length.
DISTANT_SHARE, LIMB = 0.05, 0.2


class _Contest:
    """The guesses so far, and their energies. One that was not weighed has an infinite energy."""

    def __init__(self, level: Level, pair: Pair, job: Job, solver: dict[str, Any]) -> None:
        self._level, self._pair, self._job, self._solver = level, pair, job, solver
        self._margin = min(BLUR / len(level.meshes[0].surface.faces), MOST_BLUR)
        self._guesses: list[Maps] = []
        self._energies: list[float] = []

    def interrupted(self) -> bool:
        callback = self._job.options.callback
        return isinstance(callback, StopCheck) and callback.should_stop()

    def search(self) -> None:
        job, known = self._job, len(self._guesses)
        deadline = job.deadline(SEARCH_SHARE)
        found = first_guesses(self._pair, None, deadline, job.threads, self._guesses)
        self._guesses += found
        self._energies += [math.inf] * len(found)
        if len(self._guesses) > 1:
            job.in_parallel(lambda number: self._weigh(known + number), len(found))

    def _weigh(self, number: int) -> None:
        energies, level, pair = self._energies, self._level, self._pair
        if self._job.overdue(TIME_SHARE) or (min(energies) < math.inf and self.interrupted()):
            return
        costs = similarity.carried_over(pair, self._guesses[number], pair)
        # These are too small to share among cores, or to fill a GPU. A guess is dropped only once
        # it is proven worse by the margin, so the order in which they end changes nothing.
        place: dict[str, Any] = {"device": "cpu", "threads": 1}
        with ProductSolver(level.meshes, costs, **self._solver, **place, rounds=False) as relaxed:
            energies[number] = relaxed.least_relaxed_energy(
                TOL,
                ITERATIONS,
                lambda bound: bound > self._margin + min(energies) or self.interrupted(),
            )

    def best(self) -> Maps:
        return self._guesses[int(np.argmin(self._energies))]

    def doubt(self) -> str | None:
        """Describe a distant guess that is nearly as good as the best, if there is one."""
        least, target = min(self._energies), self._level.meshes[1].surface.of_unit_area()
        distances = geodesics(target, self.best()[0])
        for number in np.argsort(self._energies):
            energy, partners = self._energies[number], self._guesses[number][0]
            share = self._pair[0].areas @ (distances[np.arange(len(distances)), partners] > LIMB)
            if energy < least + self._margin and share > DISTANT_SHARE:
                excess = energy / max(least, 1e-300) - 1
                return f"costs only {excess:.1%} more, and differs on {share:.0%} of the surface"
        return None


def best_guess(level: Level, pair: Pair, job: Job, **solver: Any) -> Maps:
    """Warn if a distant one is nearly as good. `solver` has ProductSolver's further arguments."""
    contest = _Contest(level, pair, job, solver)
    contest.search()
    # Wrong maps come in level families, so a tie may mean that the search missed the right one.
    if (doubt := contest.doubt()) and not job.overdue(SEARCH_SHARE) and not contest.interrupted():
        contest.search()
        doubt = contest.doubt()
    if doubt:
        warn_caller(f"another matching {doubt}: check the answer, or give landmarks", UserWarning)
    return contest.best()
