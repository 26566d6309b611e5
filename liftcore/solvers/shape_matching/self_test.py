"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftcore.core.self_test import Trial
from liftcore.meshes.intrinsic import normalised, squared_distances


@dataclass(frozen=True)
class MatchingTrial(Trial):
    def arguments(self, size: int) -> dict[str, Any]:
        from scipy.spatial import ConvexHull

        rng, meshes = np.random.default_rng(0), []
        for _ in range(2):
            points = normalised(rng.normal(size=(min(size // 2 + 4, 300), 3)))
            faces = ConvexHull(points).simplices
            inwards = np.linalg.det(points[faces] - points.mean(0)) < 0
            meshes.append((points, np.where(inwards[:, None], faces[:, ::-1], faces)))
        source, target = meshes
        cost = squared_distances(source[0], target[0])
        return {"source": source, "target": target, "cost": cost, "descriptors": 0}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"shape matching": MatchingTrial(entry)}
