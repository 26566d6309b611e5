"""A class's colours as a mixture of Student's t distributions, whose tails forgive new colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float32]  # (feature, point)

DEGREES_OF_FREEDOM = 8
MOST_POINTS, FEWEST_TO_SPLIT = 1500, 8
POINTS_PER_BLOCK = 2**13

# No colour alone decides a pixel.
MOST_COST = 4.0


def _split(points: Points, count: int) -> NDArray[np.intp]:
    """Halve the widest cluster across its main axis, until there are `count`.

    See Orchard and Bouman, "Color Quantization of Images" (1991). It needs no random start.
    """

    def widest(members: NDArray[np.intp]) -> tuple[float, NDArray[np.intp]]:
        centred = points[:, members] - points[:, members].mean(1, keepdims=True)
        scatter, directions = np.linalg.eigh(centred @ centred.T)
        far_half = members[directions[:, -1] @ centred > 0]
        possible = len(members) >= FEWEST_TO_SPLIT and 0 < len(far_half) < len(members)
        return possible * float(scatter[-1]) / len(members) ** 0.5, far_half

    clusters = np.zeros(points.shape[1], np.intp)
    options = [widest(np.arange(len(clusters)))]
    for new in range(1, count):
        old = max(range(new), key=lambda index: options[index][0])
        if options[old][0] <= 0:
            break
        clusters[options[old][1]] = new
        options[old] = widest(np.flatnonzero(clusters == old))
        options.append(widest(np.flatnonzero(clusters == new)))
    return clusters


class Mixture(NamedTuple):
    whitening: NDArray[np.float32]  # (component, feature, feature)
    centres: NDArray[np.float32]  # whitened: (component, feature, 1)
    log_weights: NDArray[np.float32]  # with the densities' factors: (component, 1)

    @classmethod
    def fit(cls, points: Points, components: int, least_deviation: float) -> Mixture:
        points = points[:, :: -(-points.shape[1] // MOST_POINTS)]
        first = cls._of_clusters(points, _split(points, components), least_deviation)
        return cls._of_clusters(points, first._log_densities(points).argmax(0), least_deviation)

    @classmethod
    def _of_clusters(
        cls, points: Points, clusters: NDArray[np.intp], least_deviation: float
    ) -> Mixture:
        members = np.flatnonzero(np.bincount(clusters))[:, None] == clusters
        counts, exact = members.sum(1)[:, None, None], points.astype(np.float64)
        means = (members @ exact.T)[..., None] / counts
        covariances = (exact * members[:, None]) @ exact.T / counts - means * means.swapaxes(1, 2)
        covariances += least_deviation**2 * np.eye(len(points))
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        weights = np.log(counts[:, 0] / len(clusters)) + np.linalg.slogdet(whitening)[1][:, None]
        return cls(*(part.astype(np.float32) for part in (whitening, whitening @ means, weights)))

    def _log_densities(self, points: Points) -> NDArray[np.float32]:
        offsets = self.whitening @ points - self.centres
        squared = np.einsum("kfn,kfn->kn", offsets, offsets) / DEGREES_OF_FREEDOM
        power = (DEGREES_OF_FREEDOM + len(points)) / 2
        return np.asarray(self.log_weights - power * np.log(1 + squared))

    def cost(self, points: Points) -> NDArray[np.float32]:
        """Return minus the logarithm of the density, up to a constant that all mixtures share."""
        cost = np.empty(points.shape[1], np.float32)
        for start in range(0, len(cost), POINTS_PER_BLOCK):
            block = slice(start, start + POINTS_PER_BLOCK)
            parts = self._log_densities(points[:, block])
            most = parts.max(0)
            cost[block] = -most - np.log(np.exp(parts - most).sum(0))
        return cost


def colour_costs(mixtures: Sequence[Mixture], points: Points) -> NDArray[np.float32]:
    """Return (class, point), above the cheapest class and softly limited."""
    costs = np.array([mixture.cost(points) for mixture in mixtures])
    return np.asarray(MOST_COST * np.tanh((costs - costs.min(0)) / MOST_COST))
