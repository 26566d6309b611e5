"""The smoothness terms that solvers take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from liftcore.core import checks

COUPLINGS = ("l1", "l2", "max", "spectral")

Field = ArrayLike | Sequence[ArrayLike]


def strength_of(regularizer: Regularizer) -> tuple[str, Field]:
    """Return the name and the value of the argument that may vary over the grid."""
    if isinstance(regularizer, Lipschitz):
        return "bound", regularizer.bound
    return "weight", regularizer.weight


def _check(regularizer: Regularizer) -> None:
    checks.flag("isotropic", regularizer.isotropic)
    checks.choice("coupling", regularizer.coupling, COUPLINGS)
    name, strength = strength_of(regularizer)
    for part in strength if isinstance(strength, list | tuple) else [strength]:
        checks.weights(name, part)


@dataclass(frozen=True, eq=False)
class TV:
    """Total variation, ``weight * |grad u|``, with forward differences.

    Parameters
    ----------
    weight
        Not negative: a number or a value per pixel. With ``isotropic=False`` it may also be a
        sequence with one number or array per axis. Such an array has the grid's shape, or is one
        shorter along its own axis.
    isotropic
        Whether to take the Euclidean length of the gradient, or the sum over the axes.
    coupling
        How the channels of a vector-valued unknown are joined: "l1", "l2", "max" or "spectral".
        All four agree for a scalar unknown.
    """

    weight: Field
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        _check(self)


class BoundaryLength(TV):
    """Isotropic Potts: half the summed TV of each label's indicator. It serves `segment` alone."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``weight * |grad u|**2 / 2``. The arguments are those of `TV`."""

    weight: Field
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class Huber:
    """``weight * h(|grad u|)``: quadratic for gentle slopes, and like TV for steep ones.

    ``h(s)`` is ``s**2 / (2 * epsilon)`` up to ``s = epsilon``, and ``s - epsilon / 2`` beyond. The
    other arguments are those of `TV`.
    """

    weight: Field
    epsilon: float
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        _check(self)
        if not 0 < checks.number("epsilon", self.epsilon) < math.inf:
            raise ValueError(
                f"epsilon must be finite and above 0 (for 0, use TV), got {self.epsilon}"
            )


@dataclass(frozen=True, eq=False)
class Lipschitz:
    """The constraint ``|grad u| <= bound``; with ``isotropic=False``, along each axis.

    `bound` takes the forms of `TV`'s weight.
    """

    bound: Field
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class _EdgeTerm:
    """A sum over the edges between neighbours, and over the channels."""

    weight: Field

    isotropic: ClassVar[bool] = False
    coupling: ClassVar[str] = "l1"


@dataclass(frozen=True, eq=False)
class Potts(_EdgeTerm):
    """`weight` for each edge whose two pixels have different labels.

    `weight` takes the forms of anisotropic `TV`'s: a number, a value per pixel, or a sequence with
    one number or array per axis. The labels' values and the spacing play no part.
    """

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class TruncatedLinear(_EdgeTerm):
    """``weight * min(s, limit)`` for each edge, where s is the size of the slope along it.

    `weight` takes the forms of `Potts`'s.
    """

    limit: float

    def __post_init__(self) -> None:
        _check(self)
        checks.number("limit", self.limit)


@dataclass(frozen=True, eq=False)
class TruncatedQuadratic(_EdgeTerm):
    """``weight * min(s, limit)**2 / 2`` for each edge, where s is the size of the slope along it.

    `weight` takes the forms of `Potts`'s.
    """

    limit: float

    def __post_init__(self) -> None:
        _check(self)
        checks.number("limit", self.limit)


@dataclass(frozen=True, eq=False)
class Pairwise(_EdgeTerm):
    """``weight * table[a, b]`` for each edge from a pixel with label index a to the next with b.

    The table is square and finite. It need not be symmetric, positive, or zero on its diagonal.
    `weight` takes the forms of `Potts`'s. The labels' values and the spacing play no part.
    """

    table: ArrayLike

    def __post_init__(self) -> None:
        _check(self)
        shape = checks.finite_array("table", self.table).shape
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"table must have a row and a column for each label, got shape {shape}"
            )


@dataclass(frozen=True, eq=False)
class TGV:
    """Total generalised variation of second order, which favours slopes where TV makes terraces.

    It is the least ``first * |grad u - w| + second * |sym grad w|`` over all fields of slopes w.
    Both weights are a number or a value per pixel; `second` is usually 2 to 4 times `first`. The
    norms are Euclidean, over the channels too.
    """

    first: ArrayLike
    second: ArrayLike

    def __post_init__(self) -> None:
        checks.weights("first", self.first)
        checks.weights("second", self.second)


Regularizer = (
    TV | Quadratic | Huber | Lipschitz | Potts | TruncatedLinear | TruncatedQuadratic | Pairwise
)
