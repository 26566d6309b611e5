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

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.TV(2, isotropic=False)).solve().energy
    6.0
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
    """The regulariser ``weight * |grad u|**2 / 2``, which smooths edges too.

    Parameters
    ----------
    weight, isotropic, coupling
        As for `TV`.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.Quadratic(1, isotropic=False)).solve().solution
    array([0., 1., 2., 3.])
    """

    weight: Field
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class Huber:
    """``weight * h(|grad u|)``: quadratic for gentle slopes, and like TV for steep ones.

    ``h(s)`` is ``s**2 / (2 * epsilon)`` up to ``s = epsilon``, and ``s - epsilon / 2`` beyond.

    Parameters
    ----------
    epsilon
        The slope at which the parabola turns into a line. It is above 0.
    weight, isotropic, coupling
        As for `TV`.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.Huber(1, epsilon=2, isotropic=False)).solve().solution
    array([0., 1., 2., 3.])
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

    Parameters
    ----------
    bound
        The steepest slope, in the forms of `TV`'s weight.
    isotropic, coupling
        As for `TV`.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.Lipschitz(1, isotropic=False)).solve().solution
    array([0., 1., 2., 3.])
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
    """A charge for each edge whose two pixels have different labels.

    The labels' values and the spacing play no part.

    Parameters
    ----------
    weight
        The charge: a number, a value per pixel, or a sequence with one number or array per axis.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.Potts(2)).solve().energy
    2.0
    """

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class TruncatedLinear(_EdgeTerm):
    """``weight * min(s, limit)`` for each edge, where s is the size of the slope along it.

    Parameters
    ----------
    weight
        In the forms of `Potts`'s.
    limit
        The slope beyond which a step costs no more.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.TruncatedLinear(1, limit=2)).solve().energy
    2.0
    """

    limit: float

    def __post_init__(self) -> None:
        _check(self)
        checks.number("limit", self.limit)


@dataclass(frozen=True, eq=False)
class TruncatedQuadratic(_EdgeTerm):
    """``weight * min(s, limit)**2 / 2`` for each edge, where s is the size of the slope along it.

    Parameters
    ----------
    weight
        In the forms of `Potts`'s.
    limit
        The slope beyond which a step costs no more.

    Examples
    --------
    >>> cost = [[0, 9, 9, 9], [0, 0, 0, 0], [0, 0, 0, 0], [9, 9, 9, 0]]  # 4 pixels, 4 labels
    >>> lc.Lifting(cost, lc.TruncatedQuadratic(2, limit=1)).solve().energy
    1.0
    """

    limit: float

    def __post_init__(self) -> None:
        _check(self)
        checks.number("limit", self.limit)


@dataclass(frozen=True, eq=False)
class Pairwise(_EdgeTerm):
    """``weight * table[a, b]`` for each edge from a pixel with label index a to the next with b.

    The labels' values and the spacing play no part.

    Parameters
    ----------
    weight
        In the forms of `Potts`'s.
    table
        Square. It need not be symmetric, positive, or zero on its diagonal, and ``+inf`` forbids a
        pair. For `Lifting` it may also be a stack of tables: one for each of its `edges`, or on a
        grid one for each axis or direction, or (direction, grid, labels, labels).

    Examples
    --------
    >>> table = [[0, 5], [1, 0]]  # going up is dearer than going down
    >>> lc.Lifting([[0, 3], [2, 0]], lc.Pairwise(1, table)).solve().solution
    array([0., 0.])
    """

    table: ArrayLike

    def __post_init__(self) -> None:
        _check(self)
        table = checks.real_array("table", self.table)
        checks.refuse("table", table, ~(table > -math.inf), "finite or +inf")
        if len(shape := table.shape) < 2 or shape[-2] != shape[-1]:
            raise ValueError(
                f"table must have a row and a column for each label, got shape {shape}"
            )


@dataclass(frozen=True, eq=False)
class TGV:
    """Total generalised variation of second order, which favours slopes where TV makes terraces.

    It is the least ``first * |grad u - w| + second * |sym grad w|`` over all fields of slopes w.
    The norms are Euclidean, over the channels too.

    Parameters
    ----------
    first, second
        Each a number or a value per pixel. `second` is usually 2 to 4 times `first`.

    Examples
    --------
    >>> ramp = np.arange(1.0, 6.0)  # TV would flatten its ends
    >>> lc.PrimalDual(ramp, lc.TGV(0.5, 1)).solve(1e-6).solution.round(1)
    array([1., 2., 3., 4., 5.])
    """

    first: ArrayLike
    second: ArrayLike

    def __post_init__(self) -> None:
        checks.weights("first", self.first)
        checks.weights("second", self.second)


Regularizer = (
    TV | Quadratic | Huber | Lipschitz | Potts | TruncatedLinear | TruncatedQuadratic | Pairwise
)
