"""Labelling with several channels, whose cost or regulariser joins them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.loop import in_step
from liftcore.core.regularizers import Regularizer
from liftcore.core.result import Result, Status
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import on_host
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.inputs import GridInputs
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting.solver import planned
from liftcore.solvers.vector_lifting import self_test
from liftcore.solvers.vector_lifting.inputs import VectorInputs, read_costs


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorResult(Result):
    """A Result whose `solution` has a label value for each channel, in its last axis.

    Attributes
    ----------
    interpolated
        The relaxed answer, thresholded between the labels. It is smoother than `solution`, and has
        no certificate. Until the relaxation has run, it equals `solution`.
    box_share
        The share of pixels at which the thresholded relaxed answer is a box, and so stands for one
        tuple of labels. It proves nothing: `gap` does.

    Examples
    --------
    >>> cost = np.ones((4, 4, 3, 3))  # 4 by 4 pixels, and 3 labels in each of two channels
    >>> cost[..., 2, 1] = 0
    >>> result = lc.VectorLifting(cost, lc.TV(0.1)).solve()
    >>> result.interpolated.shape
    (4, 4, 2)
    """

    interpolated: NDArray[np.float64] = field(repr=False)
    box_share: float


class VectorLifting(LabelSolver[VectorResult]):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for a vector-valued u.

    The problem is NP-hard. `lower_bound` holds at every iteration for every regulariser, and `tol`
    is met by the gap or by that of the convex relaxation. docs/theory/vector-lifting.md has the
    formulas.

    Parameters
    ----------
    cost
        One joint array, with the grid's one to three axes and then a label axis for each channel;
        or a list with one array (grid, labels) for each channel, which are added. ``+inf`` forbids
        labels. A joint uint8, uint16 or float array of more than 16 MiB may be read in place, and
        must not change while the solver is in use.
    regularizer
        A `TV`, `Huber`, `Quadratic` or `Lipschitz`. Its `coupling` joins the channels. Or a
        `Potts`, `TruncatedLinear` or `TruncatedQuadratic`, which is summed over the channels.
    labels
        A list with each channel's increasing values; by default 0, 1, 2, ... Without it, a joint
        cost has two channels.
    spacing, mask, device, threads, comm, rounding
        As for `Lifting`.

    References
    ----------
    Goldstein, Bresson and Osher, "Global Minimization of Markov Random Fields with Applications to
    Optical Flow" (2012). Strekalovskiy, Chambolle and Cremers, "Convex Relaxation of Vectorial
    Problems with Coupled Regularization" (2014).

    Examples
    --------
    >>> cost = np.ones((4, 4, 3, 3))  # 4 by 4 pixels, and 3 labels in each of two channels
    >>> cost[..., 2, 1] = 0
    >>> result = lc.VectorLifting(cost, lc.TV(0.1)).solve()
    >>> result.solution[0, 0]
    array([2., 1.])
    """

    _index_axes = (-1,)

    def __init__(
        self,
        cost: ArrayLike | Sequence[ArrayLike],
        regularizer: Regularizer,
        labels: Sequence[ArrayLike] | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        comm: Any = None,
        rounding: str = "threshold",
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        inputs: GridInputs
        with in_step(ranks):
            costs = read_costs(cost, labels)
            if ranks is not None:
                ranks.require_same(channels=len(costs.values))
            if len(costs.values) == 1:  # Lifting has quicker methods for that
                arguments = costs.volumes[0], regularizer, costs.values[0], spacing, mask, ranks
                inputs, trial = planned(*arguments, device=device, threads=threads)
            else:
                inputs = VectorInputs(costs, regularizer, spacing, mask, ranks)
                trial = Trial(VectorLifting, self_test.problem, (inputs.axes, costs.joint))
            super().__init__(inputs, trial, device, threads, started, rounding)

    def marginals(self) -> Marginals:
        """Return what the method now knows of each channel's labels at each pixel: see `Marginals`.

        Later solves are not affected. With several ranks, all must call it.
        """
        return self._channel_marginals()

    def _field_of(self, indices: Any) -> NDArray[np.float64]:
        """Return the label values at some indices, which need not be whole."""
        channels = on_host(indices).reshape(self._problem.pixels, -1).T
        lines = zip(channels, self._label_values, strict=True)
        values = np.stack([np.interp(at, np.arange(len(line)), line) for at, line in lines], -1)
        return np.asarray(self._problem.on_own_grid(self._problem.owned(values), self._grid))

    def _solution(self) -> NDArray[np.float64]:
        return self._field_of(self._method.incumbent.labelling)

    def _snapshot(self, status: Status) -> VectorResult:
        indices, box_share = self._method.relaxed_answer() or (
            self._method.incumbent.labelling,
            1.0,
        )
        common = vars(super()._snapshot(status))
        return VectorResult(**common, interpolated=self._field_of(indices), box_share=box_share)
