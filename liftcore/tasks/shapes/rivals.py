"""Chooses among first guesses by the linear programme that each one leads to.

The search's own score compares vertices one by one, so it can prefer a map that swaps two limbs.
The programme must join its partners into one surface, and such a map pays for the tear.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.meshes import similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.intrinsic import geodesics
from liftcore.meshes.similarity import Maps, Pair
from liftcore.solvers.shape_matching.product_solver import ProductSolver

TOL, ITERATIONS = 1e-2, 1200

# Energies are level within this difference, where unrelated shapes have about 2. Maps are distant
# if they part this share of the area by more than a limb's length.
LEVEL, DISTANT_SHARE, LIMB = 0.015, 0.05, 0.2


class _Relaxation(ProductSolver):
    def _round(self) -> None:
        """Only the relaxation's optimum is wanted."""


def best_guess(
    level: Level, pair: Pair, guesses: list[Maps], deadline: float, **solver: Any
) -> Maps:
    """Warn if a distant one is nearly as good. `solver` has ProductSolver's further arguments."""
    energies: list[float] = []

    def beaten(result: Any) -> bool:
        return bool(result.lower_bound > LEVEL + min(energies, default=math.inf))

    for maps in guesses if len(guesses) > 1 else []:
        if time.perf_counter() > deadline:
            break
        costs = similarity.carried_over(pair, maps, pair)
        with _Relaxation(level.meshes, costs, **solver) as relaxation:
            result: Any = relaxation.solve(TOL, ITERATIONS, callback=beaten)
        energies.append(max(result.lower_bound, result.relaxed_energy))
    if not energies:
        return guesses[0]
    first, *others = sorted(range(len(energies)), key=energies.__getitem__)
    target = level.meshes[1].surface.of_unit_area()
    distances = geodesics(target, guesses[first][0])
    for other in others:
        share = pair[0].areas @ (distances[np.arange(len(distances)), guesses[other][0]] > LIMB)
        if energies[other] <= LEVEL + energies[first] and share > DISTANT_SHARE:
            excess = energies[other] / max(energies[first], 1e-300) - 1
            warn_caller(
                f"another matching costs only {excess:.1%} more, and differs on {share:.0%} of "
                "the surface: check the answer, or give landmarks",
                UserWarning,
            )
            break
    return guesses[first]
