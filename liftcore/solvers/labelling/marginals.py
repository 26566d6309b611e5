"""What a relaxation knows of each label at each pixel."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Kind = Literal["min_marginals", "shares"]


class Marginals(NamedTuple):
    """A number for each label at each pixel, and NaN outside the mask. None of it is certified.

    Attributes
    ----------
    kind
        "min_marginals" from message passing: an estimate of how much the least energy rises if the
        pixel must take the label. It is 0 for the best label, and infinite for a forbidden one.
        "shares" from a relaxation: the label's part of the relaxed answer. A pixel's add up to 1.
    values
        Of shape (grid, labels). `VectorLifting` gives a list with one such array for each channel.

    Examples
    --------
    >>> solver = lc.Lifting([[0, 3], [2, 0]], lc.Potts(1))
    >>> result = solver.solve()
    >>> marginals = solver.marginals()
    >>> marginals.kind, marginals.values.argmin(-1)
    ('min_marginals', array([0, 1]))
    """

    kind: Kind
    values: Any


def shares_of_level_sets(at_least: NDArray[Any]) -> NDArray[np.float64]:
    """`at_least` has the share of all labels from each one upwards, except for the first."""
    falling = np.minimum.accumulate(at_least.clip(0, 1), -1).astype(np.float64)
    return np.asarray(0 - np.diff(falling, prepend=1, append=0))


def shares_of_labels(indices: NDArray[Any], labels: int) -> NDArray[np.float64]:
    return np.asarray(indices[..., None] == np.arange(labels), np.float64)


def above_least(beliefs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Works in place. Outside the mask they may be anything."""
    with np.errstate(invalid="ignore"):
        beliefs -= beliefs.min(-1, keepdims=True)
    return beliefs
