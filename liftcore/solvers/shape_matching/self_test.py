"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.meshes.intrinsic import normalised, squared_distances

# The options of each trial that `liftcore doctor` runs.
DOCTOR: dict[str, tuple[()]] = {"shape matching": ()}


def problem(size: int) -> tuple[float, dict[str, Any]]:
    from scipy.spatial import ConvexHull

    rng, meshes = np.random.default_rng(0), []
    for _ in range(2):
        points = normalised(rng.normal(size=(min(size // 2 + 4, 300), 3)))
        faces = ConvexHull(points).simplices
        inwards = np.linalg.det(points[faces] - points.mean(0)) < 0
        meshes.append((points, np.where(inwards[:, None], faces[:, ::-1], faces)))
    source, target = meshes
    cost = squared_distances(source[0], target[0])
    return 1e-3, {"source": source, "target": target, "cost": cost, "descriptors": 0}
