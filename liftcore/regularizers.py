"""The smoothness terms that solvers take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from liftcore import checks

COUPLINGS = ("l1", "l2", "max", "spectral")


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

    weight: ArrayLike | Sequence[ArrayLike]
    isotropic: bool = True
    coupling: str = "l2"

    def __post_init__(self) -> None:
        checks.flag("isotropic", self.isotropic)
        checks.choice("coupling", self.coupling, COUPLINGS)
        parts = self.weight if isinstance(self.weight, list | tuple) else [self.weight]
        for part in parts:
            checks.weights("weight", part)
