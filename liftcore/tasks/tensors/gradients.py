"""A diffusion scan's gradient table: its shells, its directions, and the design of the fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.loop import warn_caller
from liftcore.solvers.manifold_tv.embedding import Array, symmetric_basis

# Scanners give unweighted images b-values up to this share of the largest, and often no direction.
UNWEIGHTED_SHARE = 0.05

# A direction this close to length 1 was rounded, and a b-value this close to a shell is on it.
ROUNDING, SHELL_WIDTH = 0.1, 0.1
WORST_CONDITION = 1e4

BASIS = symmetric_basis(3)


def _directions(bvecs: object, count: int) -> Array:
    table = checks.real_array("bvecs", bvecs).astype(np.float64)
    if table.shape not in ((3, count), (count, 3)):
        raise ValueError(
            f"bvecs must have 3 numbers for each of the {count} images, got shape {table.shape}"
        )
    return table if table.shape[1] == 3 else table.T


def _normalised(directions: Array, values: Array, weighted: NDArray[np.bool_]) -> Array:
    """Some scanners write one b-value for all shells, and shorten the directions to lower it."""
    lengths = np.linalg.norm(directions.clip(-1e100, 1e100), axis=1)
    counted = weighted & (lengths > 0)
    if np.any(np.abs(lengths[counted] - 1) > ROUNDING):
        shortest, longest = lengths[counted].min(), lengths[counted].max()
        found = f"bvecs have lengths from {shortest:.3g} to {longest:.3g}"
        if abs(longest - 1) <= ROUNDING and np.ptp(values[counted]) < SHELL_WIDTH * values.max():
            why = "all have one b-value, so a shorter one is taken to lower b by its square"
            warn_caller(f"{found}, and are not normalised: {why}", UserWarning)
            return directions
        warn_caller(f"{found}, and are normalised", UserWarning)
    return np.asarray(directions.clip(-1e100, 1e100) / np.where(counted, lengths, 1)[:, None])


def _on_shells(shells: object, values: Array, weighted: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Unweighted images are always used."""
    chosen = ~weighted
    for shell in checks.weights("shells", shells).ravel():
        near = np.abs(values - shell) <= SHELL_WIDTH * shell
        if shell and not near.any():
            found = ", ".join(f"{b:g}" for b in np.unique([float(f"{b:.2g}") for b in values]))
            raise ValueError(f"shells has {shell:g}, but the b-values are about {found}")
        chosen |= near
    return chosen


class GradientTable:
    """log(signal) = design @ (the tensor's six channels, log(s0)), for the images that are `used`.

    `metric` is the Hessian in the channels of half the squared residual, at the best s0.
    """

    def __init__(self, bvals: object, bvecs: object, count: int, shells: object = None) -> None:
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
        directions = _normalised(directions, values, weighted)
        squares = np.sum(directions * directions, 1)
        traces = weighted & (squares == 0)
        self.used = ~traces
        if shells is not None:
            self.used &= _on_shells(shells, np.where(weighted, values * squares, values), weighted)
        self.unweighted = ~weighted[self.used]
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
        if traces.any():
            numbers = ", ".join(map(str, np.flatnonzero(traces)))
            warn_caller(f"left out images {numbers}: b is not 0, but the direction is", UserWarning)


def as_matrices(channels: Array) -> Array:
    return np.asarray(np.tensordot(channels, BASIS, 1))
