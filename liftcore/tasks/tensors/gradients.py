"""A diffusion scan's gradient table, and the least-squares fit of a tensor to each voxel."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.loop import warn_caller
from liftcore.solvers.manifold_tv.embedding import Array, symmetric_basis

# Scanners give unweighted images b-values up to this share of the largest, and often no direction.
UNWEIGHTED_SHARE = 0.05

LONGEST_DIRECTION = 1.1
WORST_CONDITION = 1e4

BASIS = symmetric_basis(3)


def _directions(bvecs: object, count: int) -> Array:
    table = checks.real_array("bvecs", bvecs).astype(np.float64)
    if table.shape not in ((3, count), (count, 3)):
        raise ValueError(
            f"bvecs must have 3 numbers for each of the {count} images, got shape {table.shape}"
        )
    return table if table.shape[1] == 3 else table.T


class GradientTable:
    """log(signal) = design @ (the tensor's six channels, log(s0)), for the images that are `used`.

    `metric` is the Hessian in the channels of half the squared residual, at the best s0.
    """

    def __init__(self, bvals: object, bvecs: object, count: int) -> None:
        values = checks.weights("bvals", bvals).astype(np.float64)
        if values.size != count or max(values.shape, default=1) != count:
            raise ValueError(
                f"bvals must have a value for each of the {count} images, got shape {values.shape}"
            )
        checks.refuse("bvals", values, values > 1e50, "below 1e50")
        values, directions = values.ravel(), _directions(bvecs, count)
        weighted = values > UNWEIGHTED_SHARE * values.max(initial=0)
        directions[~weighted & np.isnan(directions).any(1)] = 0
        checks.refuse("bvecs", directions, ~np.isfinite(directions), "finite where b is not 0")
        lengths = np.linalg.norm(directions.clip(-1e100, 1e100), axis=1)
        checks.refuse("bvecs", lengths, lengths > LONGEST_DIRECTION, "of length 1")
        self.used = ~(weighted & (lengths == 0))
        decays = np.einsum("n,ni,cij,nj->nc", values, directions, BASIS, directions)[self.used]
        self.design = np.column_stack([-decays, np.ones(len(decays))])
        centred = decays - decays.sum(0) / max(len(decays), 1)
        self.metric = centred.T @ centred
        gains = np.linalg.eigvalsh(self.metric)
        if not gains[0] * WORST_CONDITION > gains[-1] > 1e-100:
            raise ValueError(
                "bvecs and bvals do not determine a tensor: that takes six well spread directions, "
                "and an image at another b-value, such as 0"
            )
        if not self.used.all():
            numbers = ", ".join(map(str, np.flatnonzero(~self.used)))
            warn_caller(f"left out images {numbers}: b is not 0, but the direction is", UserWarning)
        self.inverse = np.vstack([-np.linalg.solve(self.metric, centred.T), np.zeros(len(decays))])
        self.inverse[6] = 1 / len(decays) + decays.mean(0) @ self.inverse[:6]

    def fit(self, signals: NDArray[Any], floor: float) -> Array:
        """Return the channels and log(s0), for signals (voxel, image)."""
        logs = np.log(np.maximum(signals[:, self.used], floor, dtype=np.float64))
        return np.asarray(logs @ self.inverse.T)


def as_matrices(channels: Array) -> Array:
    return np.asarray(np.tensordot(channels, BASIS, 1))
