"""Searches for a rough map between two surfaces.

The first eigenfunctions of like shapes agree up to signs, and up to rotations among close
eigenvalues. Random such alignments are sharpened and scored. Most leave a pair of limbs swapped,
which reflecting one function of the best ones undoes, or exchanging two.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from liftcore.meshes import similarity
from liftcore.meshes.intrinsic import Samples, squared_distances
from liftcore.meshes.likeness import Blocks, most_alike
from liftcore.meshes.similarity import Maps, Pair
from liftcore.meshes.surface import Points

# Enough for the functions that the search compares.
FACES = 400

# How many random alignments there are of so many functions. A round body has three close
# eigenvalues, and a quadruped five.
STARTS = {4: 80, 6: 100}
GENERATIONS = 3

# A generation reflects so many new maps, and exchanges functions in so many of the best.
PARENTS, EXCHANGED_PARENTS = 5, 3
REFLECTED_DETAIL, SCORED_DETAIL = 10, 16

# So many maps are sharpened at once, which leaves Python's lock free for other threads.
STACK = 12

# Maps are twins if their partners' first functions differ by less than this mean square.
TWINS = 0.1

# So many distinct maps are offered, if their scores are within this factor of the best. The meshes'
# own resolution adds about the slack to a score.
RIVALS, RIVAL_SCORE, RIVAL_SLACK = 8, 1.15, 0.02


class Guess(NamedTuple):
    score: float
    maps: Maps


class _Search:
    """Works in float32. `guesses` has the best first."""

    def __init__(self, pair: Pair, extra: Points | None, deadline: float, pool: Executor) -> None:
        own, other = (
            Samples(*(part.astype("c8" if np.iscomplexobj(part) else "f4") for part in samples))
            for samples in pair
        )
        self._pair = own, other
        self._extra = None if extra is None else np.minimum(extra, 1e6).astype(np.float32)
        self._deadline, self.detail = deadline, min(SCORED_DETAIL, similarity.finest_detail(pair))
        plain = squared_distances(own.descriptors, other.descriptors)
        forward, backward = similarity.nearest(plain + (0 if self._extra is None else self._extra))
        self.guesses = self._sharpened((forward[None], backward[None]), min(6, self.detail))
        self._parents: list[Maps] = []
        self._pool = pool

    def _nearest(self, functions: list[Points]) -> tuple[Maps, Points]:
        """Return the maps that a stack of compared functions gives, and their scores."""
        count, sizes = len(functions[0]), [len(samples.areas) for samples in self._pair]
        blocks = [Blocks(np.arange(count * size), np.arange(count + 1) * size) for size in sizes]
        found = most_alike(similarity.features(self._pair, functions), blocks, self._extra)
        forward, backward = (side.places.reshape(count, -1) for side in found)
        scores = [
            side.costs.reshape(count, -1) @ samples.areas
            for side, samples in zip(found, self._pair, strict=True)
        ]
        return (forward, backward), scores[0] + scores[1]

    def _sharpened(self, maps: Maps, first: int) -> list[Guess]:
        """Alternate between a stack of maps and the functions that they carry across."""
        last = self.detail
        for detail in [*sorted({first, (3 * first + last) // 4, (first + last) // 2, last}), last]:
            maps, scores = self._nearest(similarity.transfers(self._pair, maps, detail))
        return list(map(Guess, scores.tolist(), zip(*maps, strict=True)))

    def _consider(self, alignments: list[list[Any]], first: int) -> None:
        def guesses_from(start: int) -> list[Guess]:
            if time.perf_counter() > self._deadline:
                return []
            sides = zip(*alignments[start : start + STACK], strict=True)
            return self._sharpened(self._nearest([np.array(s, "f4") for s in sides])[0], first)

        if self.guesses[0].score > 1e-3:
            for found in self._pool.map(guesses_from, range(0, len(alignments), STACK)):
                self.guesses += found
            self.guesses.sort(key=lambda guess: guess.score)

    def align_randomly(self, detail: int, starts: int, rng: np.random.Generator) -> None:
        detail = min(detail, self.detail)
        own, other = (samples.eigenvalues[1:detail] for samples in self._pair)
        closeness = np.exp(-np.square(np.log(own[:, None] / other) / 0.3))
        plain = (
            np.eye(detail)[:, 1:] * similarity.function_weights(self._pair, detail) * math.sqrt(2)
        )
        left, _, right = np.linalg.svd(rng.normal(size=(starts, *closeness.shape)) * closeness)
        turned = (np.r_[plain[:1], turn @ plain[1:]] for turn in left @ right)
        self._consider([[functions, plain] for functions in turned], detail)

    def _differs(self, maps: Maps, others: list[Maps]) -> bool:
        areas, functions = self._pair[0].areas, self._pair[1].functions[:, 1:REFLECTED_DETAIL]
        moves = (functions[maps[0]] - functions[old[0]] for old in others)
        return all(areas @ np.square(move).mean(1) > TWINS for move in moves)

    def distinct(
        self, most: int, highest_score: float = math.inf, known: Sequence[Maps] = ()
    ) -> list[Maps]:
        best: list[Maps] = []
        for score, maps in self.guesses:
            if len(best) < most and score < highest_score and self._differs(maps, [*best, *known]):
                best.append(maps)
        return best

    def exchange_in_the_best(self, rng: np.random.Generator) -> None:
        """The function that tells two limbs apart can be a mixture of two neighbouring ones."""
        detail, exchanged = min(REFLECTED_DETAIL, self.detail), []
        for maps in self.distinct(EXCHANGED_PARENTS):
            functions = similarity.transfers(self._pair, maps, detail)
            for first, sign in itertools.product(range(1, detail - 2), (1, -1)):
                exchanged.append([part.copy() for part in functions])
                two = exchanged[-1][rng.integers(2)][first : first + 2]
                two[:] = sign * two[::-1]
        self._consider(exchanged, detail)

    def reflect_the_best(self) -> None:
        detail = min(REFLECTED_DETAIL, self.detail)
        for maps in self.distinct(PARENTS, known=self._parents):
            self._parents.append(maps)
            functions, reflected = similarity.transfers(self._pair, maps, detail), []
            for side, function in np.ndindex(2, detail - 1):
                reflected.append([part.copy() for part in functions])
                reflected[-1][side][function + 1] *= -1
            self._consider(reflected, detail)


def first_guesses(
    pair: Pair,
    extra: Points | None = None,
    deadline: float = math.inf,
    threads: int = 1,
    known: Sequence[Maps] = (),
) -> list[Maps]:
    """Return distinct maps, the likeliest first. `extra` is a further cost between the samples.

    With `known` maps, the search takes other random starts, and returns only new ones.
    """
    rng = np.random.default_rng(len(known))
    with ThreadPoolExecutor(threads) as pool:
        search = _Search(pair, extra, deadline, pool)
        for detail, starts in STARTS.items():
            search.align_randomly(detail, starts, rng)
        for _ in range(GENERATIONS):
            search.reflect_the_best()
            search.exchange_in_the_best(rng)
    rivals = search.distinct(RIVALS, RIVAL_SCORE * search.guesses[0].score + RIVAL_SLACK, known)
    return [_detailed(pair, maps, search.detail, 0 if extra is None else extra) for maps in rivals]


def _detailed(pair: Pair, maps: Maps, first: int, extra: Any) -> Maps:
    for detail in np.linspace(first, similarity.finest_detail(pair), 4).astype(int):
        compared = similarity.features(pair, similarity.transfers(pair, maps, detail))
        maps = similarity.nearest(similarity.dissimilarity(*compared) + extra)
    return maps
