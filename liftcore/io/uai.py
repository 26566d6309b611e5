"""Markov random fields in the text format of the UAI inference competitions."""

from __future__ import annotations

import bisect
import decimal
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.io.files import read_bytes, reading
from liftcore.io.text import worded_lines
from liftcore.runtime import machine

Floats = NDArray[np.float64]

MODELS = "MARKOV", "BAYES"
GZIP = b"\x1f\x8b"


class GraphEnergy(NamedTuple):
    """The arguments of ``Lifting(cost, Pairwise(1, tables), edges=edges)``."""

    cost: Floats
    edges: NDArray[np.intp]
    tables: Floats


class _Words:
    """A file's words, which are taken in turn. Line breaks mean nothing in this format."""

    def __init__(self, data: bytes) -> None:
        self._words: list[str] = []
        self._lines: list[tuple[int, int]] = []  # each one's first word, and its number
        self._next = 0
        for number, words in worded_lines(data, table=True):
            self._lines.append((len(self._words), number))
            self._words += words

    @property
    def left(self) -> int:
        return len(self._words) - self._next

    def take(self, count: int, what: str) -> list[str]:
        if count > self.left:
            raise ValueError(f"ends before {what}, so it may have been cut off")
        self._next += count
        return self._words[self._next - count : self._next]

    def refusal(self, what: str, back: int = 1) -> ValueError:
        """Return the error for a word that has been taken, by default the last."""
        place = self._next - back
        line = self._lines[bisect.bisect(self._lines, (place, math.inf)) - 1][1]
        return ValueError(f"line {line} should hold {what}, got {self._words[place][:40]!r}")

    def integer(self, what: str, least: int = 0, most: int = 2**30) -> int:
        (word,) = self.take(1, what)
        if not (word.isdecimal() and len(word) < 20 and least <= int(word) <= most):
            raise self.refusal(what)
        return int(word)

    def energies(self, count: int, what: str) -> list[float]:
        """Return the negative logarithms of the next words."""
        found = []
        for place, word in enumerate(self.take(count, what)):
            try:
                found.append(_negative_logarithm(word))
            except (ValueError, ArithmeticError):
                rule = "potentials such as 0.25, finite and not negative, and not their logarithms"
                raise self.refusal(f"{what}: {rule}", count - place) from None
        return found


def _negative_logarithm(word: str) -> float:
    """Potentials are exponentials, so they may lie beyond the range of a float."""
    potential = float(word)
    logarithm = math.log(potential) if 1e-300 < potential < 1e300 else decimal.Decimal(word).ln()
    if not logarithm < math.inf:
        raise ValueError(word)
    return 0.0 - float(logarithm)


def _scope(words: _Words, factor: int, nodes: int) -> list[int]:
    size = words.integer(f"the number of variables of factor {factor}")
    what = f"a variable of factor {factor}, from 0 to {nodes - 1}"
    scope = [words.integer(what, most=nodes - 1) for _ in range(size)]
    if size > 2:
        raise ValueError(
            f"factor {factor} is of higher order: it joins the {size} variables {scope[:8]}, and "
            "only factors of one or two variables can be solved"
        )
    if len(set(scope)) < size:
        raise ValueError(f"factor {factor} has variable {scope[0]} twice")
    return scope


def _parsed(words: _Words) -> GraphEnergy:
    if words.take(1, "its first word")[0].upper() not in MODELS:
        raise words.refusal(" or ".join(MODELS))
    nodes = words.integer("the number of variables", least=1)
    counts = [words.integer(f"the number of labels of variable {n}", 1) for n in range(nodes)]
    scopes = [_scope(words, each, nodes) for each in range(words.integer("the number of factors"))]
    edges, labels = [scope for scope in scopes if len(scope) == 2], max(counts)
    needed = 8 * labels * (nodes + labels * len(edges))
    machine.require_memory(needed, f"a model with {labels} labels", "use a smaller one")
    cost = np.where(np.arange(labels) < np.array(counts)[:, None], 0.0, np.inf)
    tables = np.empty((len(edges), labels, labels))
    unfilled = iter(tables)
    for factor, scope in enumerate(scopes):
        size = math.prod(shape := [counts[node] for node in scope])
        words.integer(f"the number of entries of factor {factor}, which is {size}", size, size)
        table = np.reshape(words.energies(size, f"the entries of factor {factor}"), shape)
        if len(scope) == 2:  # labels that a variable lacks are forbidden by its cost
            padded = next(unfilled)
            padded[:] = table.min()
            padded[: shape[0], : shape[1]] = table
        else:  # a constant goes to the first variable
            node = scope[0] if scope else 0
            cost[node, : counts[node]] += table
    if words.left:
        words.take(1, "its end")
        raise words.refusal(f"nothing after the last of the {len(scopes)} factors")
    if len(impossible := np.flatnonzero(cost.min(1) == np.inf)):
        raise ValueError(f"every label of variable {impossible[0]} has a potential of 0")
    return GraphEnergy(cost, np.array(edges, np.intp).reshape(-1, 2), tables)


def read_uai(path: Path) -> GraphEnergy:
    with reading(path):
        if (data := read_bytes(path)).startswith(GZIP):
            raise ValueError("is compressed: unpack it first")
        return _parsed(_Words(data))
