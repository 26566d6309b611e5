"""Learns the classes from strokes or a box, on a coarse grid.

Rounds of a segmentation alternate with new colour mixtures. The distance from a class's marks is
evidence too: see Price, Morse and Cohen, "Geodesic Graph Cut for Interactive Image Segmentation"
(2010). The constants were set on photographs and on collages of others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks import fields
from liftcore.tasks.segment.boundaries import impose
from liftcore.tasks.segment.coarse_grid import CoarseGrid, Paths
from liftcore.tasks.segment.features import Floats, contrast_weights, squared_contrast
from liftcore.tasks.segment.mixtures import Mixture, colour_costs

Members = Sequence[NDArray[np.bool_]]  # for each class, whether each block belongs to it

# The rounds end early once fewer than this share of the blocks change.
ROUNDS, SETTLED = 6, 1e-3

# The components and their least deviation: for the first guess, and for later rounds.
FIRST_MIXTURE, LATER_MIXTURE = (3, 0.04), (5, 0.03)

# Colours that were learned from the marks alone count less. The background has more colours that
# no stroke has met, so at first it gets what is in doubt.
FIRST_COLOUR_SHARE, FIRST_OBJECT_COST = 0.5, 1.0

TEXTURE_GAIN = 0.3

# A boundary's price in flat areas, for each block across the image.
BOUNDARY_WEIGHT = 0.13

# A step's price grows with its length, with its contrast beyond a floor, and with its change of
# the classes' odds. Being far from a class's marks costs up to DISTANCE_COST.
STEP_PRICE, CONTRAST_FLOOR, ODDS_PRICE, DISTANCE_COST = 0.05, 0.45, 5.0, 1.5

# With a box alone, the object begins at this multiple of the mean distance from outside.
BOX_LEVEL = 1.4

# Of the largest part of a box's object: smaller ones without marks are dropped.
LEAST_PART = 0.2

# Of a block, for it to count as marked; and of all blocks, for a class's first colours.
MARKED_SHARE, LEAST_MARKED = 0.15, 0.004

# A price at which a class shrinks to its marks is halved, up to this often.
RETRIES = 4


def _coarse_marks(grid: CoarseGrid, marks: NDArray[Any], classes: int) -> NDArray[np.intp]:
    """A block takes the class that marks most of it, counted against that class's best block."""
    shares = np.array([grid.means(marks == index).ravel() for index in range(classes)])
    shares /= np.maximum(shares.max(1, keepdims=True), 1e-9)
    coarse = np.where(shares.max(0) > MARKED_SHARE, shares.argmax(0), -1)
    for index in np.flatnonzero(shares.any(1)):
        if not np.any(coarse == index):  # it shares all its blocks with others
            coarse[shares[index].argmax()] = index
    return coarse.reshape(grid.shape)


def _widest(sources: Members, shape: tuple[int, ...]) -> int:
    """The background is taken to be the class whose marks lie farthest apart."""
    places = np.indices(shape).reshape(len(shape), -1)
    return int(np.argmax([places[:, s].var(1).sum() if s.any() else -1 for s in sources]))


class CoarseRounds:
    def __init__(
        self,
        grid: CoarseGrid,
        features: Floats,
        contrast: Floats,
        marks: NDArray[Any],
        mask: NDArray[np.bool_] | None,
        classes: int,
        boxed: bool,
    ) -> None:
        from scipy import ndimage

        self._shape, self._marks = grid.shape, _coarse_marks(grid, marks, classes)
        self._sources = [self._marks.ravel() == index for index in range(classes)]
        self._boxed = boxed and classes == 2  # then the box tells much of the object
        self._background = 0 if boxed else _widest(self._sources, grid.shape)
        self._inside = np.ones(grid.shape, bool) if mask is None else grid.means(mask) > 0
        self._paths, colours = Paths(grid), grid.means(features)

        # The opening removes edges, which are thin, and leaves texture.
        texture = ndimage.grey_opening(grid.means(np.sqrt(contrast)), 3)
        texture = TEXTURE_GAIN * np.log(texture + texture.mean() / 2 + 1e-6)
        self._points = np.concatenate([colours, texture[None]]).reshape(len(colours) + 1, -1)

        # A step between two blocks counts only as far as their pixels have a sharp edge. A soft
        # shadow is as steep as an outline here, but is spread over many pixels.
        steep = squared_contrast(colours, grid.spacing)
        sharp = grid.side * ndimage.maximum_filter(grid.means(contrast), 2, origin=-1)
        counted = np.minimum(sharp / np.maximum(steep, 1e-12), 1)
        self._weights = BOUNDARY_WEIGHT * grid.across * contrast_weights(steep * counted)
        slopes = np.linalg.norm(self._paths.rises(self._points[:-1]), axis=0) / self._paths.lengths
        slopes *= np.sqrt(counted).ravel()[self._paths.first]
        slopes /= np.sqrt(np.square(slopes).sum() / max(len(slopes), 1)) or 1
        excess = np.maximum(slopes - CONTRAST_FLOOR, 0)
        self._prices = self._paths.lengths * (STEP_PRICE + excess**1.5)

    def _distances(self, prices: Floats) -> Floats:
        """Return (class, block). No block is farther from a box's object than a certain level."""
        distances = np.array([self._paths.distances(prices, source) for source in self._sources])
        if self._boxed:
            outside = distances[0]
            level = BOX_LEVEL * outside.sum() / max(np.count_nonzero(outside), 1)
            np.minimum(distances[1], min(level, outside.max()), out=distances[1])
        return np.asarray(distances.clip(1e-6, 1e15))

    def _first_members(self) -> Members:
        distances = self._distances(self._prices)
        if self._boxed:
            return [self._sources[0], distances[0] >= distances[1]]
        # A click shows too few colours, so the blocks nearest to it count as marked.
        nearest, fewest = distances.argmin(0), int(LEAST_MARKED * distances.shape[1])
        members = [
            own | (row <= np.partition(row, fewest)[fewest]) & (nearest == index)
            for index, (own, row) in enumerate(zip(self._sources, distances, strict=True))
        ]
        # The border shows more of the background, unless an object is nearer to it.
        border = self._inside.copy()
        border[tuple(slice(1, -1) if n > 2 else slice(None) for n in self._shape)] = False
        members[self._background] |= border.ravel() & (nearest == self._background)
        return members

    def _cost(self, members: Members, first: bool) -> Floats:
        size = FIRST_MIXTURE if first else LATER_MIXTURE
        colour = colour_costs(
            [Mixture.fit(self._points[:, m], *size) for m in members], self._points
        )
        odds = np.exp(-colour)
        changes = np.abs(self._paths.rises(odds / odds.sum(0))).sum(0) / 2
        squared = np.square(self._distances(self._prices + ODDS_PRICE * changes))
        nearest = squared.min(0)
        cost = DISTANCE_COST * (squared - nearest) / (squared + nearest)
        cost += colour * (FIRST_COLOUR_SHARE if first else 1)
        if first and not self._boxed:
            cost[self._background] -= FIRST_OBJECT_COST
        return impose(np.ascontiguousarray(cost.T).reshape(*self._shape, -1), self._marks)

    def _without_islands(self, labels: NDArray[Any]) -> NDArray[Any]:
        """The parts of an object that its marks do not reach go to the classes around them."""
        from scipy import ndimage

        kept = labels == self._background
        for index, source in enumerate(self._sources):
            parts = ndimage.label(labels == index, np.ones((3,) * labels.ndim))[0]
            sizes = np.bincount(parts.ravel(), parts.ravel() > 0)
            marked = np.bincount(parts.ravel(), source) > 0
            marked |= self._boxed & (sizes >= LEAST_PART * sizes.max())
            kept |= (parts > 0) & marked[parts]
        return fields.nearest_known(labels, kept)

    def run(
        self, solve: Callable[[Floats, Floats, NDArray[np.bool_]], NDArray[Any]]
    ) -> NDArray[Any]:
        """`solve` takes a cost, the boundaries' weights and a mask, and returns class indices."""
        members, labels = self._first_members(), None
        for number in range(ROUNDS):
            cost = self._cost(members, first=number == 0)
            least = [np.count_nonzero(member) / 2 for member in members]
            for retry in range(RETRIES + 1):
                found = self._without_islands(solve(cost, self._weights / 2**retry, self._inside))
                members = [((found == i) & self._inside).ravel() for i in range(len(members))]
                if all(
                    m.sum() >= min(n, 2 * s.sum() + 20)
                    for m, n, s in zip(members, least, self._sources, strict=True)
                ):
                    break
            if not all(
                member.any() for member in members
            ):  # a class has nothing left to learn from
                return found if labels is None else labels
            if labels is not None and np.mean(found != labels) < SETTLED:
                break
            labels = found
        return found
