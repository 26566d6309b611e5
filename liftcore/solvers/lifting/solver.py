"""Labelling with a certificate, by lifting to the label dimension."""

from __future__ import annotations

import math
import time
from typing import Any

from numpy.typing import ArrayLike

from liftcore.core import devices
from liftcore.core.loop import in_step
from liftcore.core.memory import budget_bytes
from liftcore.core.regularizers import Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting import self_test
from liftcore.solvers.lifting.inputs import LiftingInputs
from liftcore.solvers.lifting.strip_inputs import StripInputs, strip_budget


def planned(
    *arguments: Any, device: str, threads: int | None, memory: float | None = None
) -> tuple[LiftingInputs, Trial]:
    """Check the `arguments` of LiftingInputs, and turn to strips if the problem does not fit."""
    on_gpu = devices.check_device(device).startswith("cuda")
    inputs = LiftingInputs(*arguments)
    inputs.memory = allowed = budget_bytes(memory)
    hardware = ANY_GPU if on_gpu else Cpu(devices.select_threads(threads))
    if (budget := strip_budget(inputs, hardware)) is not None:
        inputs = StripInputs(*arguments)
        inputs.memory = allowed
        inputs.plan(hardware, budget)
    kind = inputs.axes, inputs.isotropic, inputs.term.penalty, inputs.term.limit < math.inf
    return inputs, Trial(Lifting, self_test.problem, kind)


class Lifting(LabelSolver):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for any costs.

    Anisotropic convex terms are solved to their global optimum. Isotropic TV counts the perimeters
    of the level sets of u; `tol` then applies to the convex relaxation, and its rounding keeps a
    true gap of a few percent. Isotropic Huber and Lipschitz terms are relaxed too, with wider gaps.
    Under Potts, truncated and tabulated terms the gap is typically 0.1 %, and the solve also ends
    once it has stopped shrinking. The bound holds at every iteration for all.

    The guide is docs/guide/labelling.md. The bounds are derived in docs/theory/trws.md,
    docs/theory/level-sets.md and docs/theory/convex-terms.md.

    Parameters
    ----------
    cost
        The grid's one to three axes, then the label axis. ``+inf`` forbids a label. A volume of
        more than 16 MiB, or any in strips, may be read in place, and must not change meanwhile.
        This and the other arrays may be in GPU memory, with any strides: see
        docs/guide/networks.md. A `CostStrips` supplies the volume some rows at a time.
    regularizer
        A `TV`, `Quadratic`, `Huber`, `Lipschitz`, `Potts`, `TruncatedLinear`, `TruncatedQuadratic`
        or `Pairwise`.
    labels
        The labels' increasing values; by default 0, 1, 2, ...
    spacing
        The distance between pixels: one number, or one for each axis. It divides the differences.
    mask
        True for the pixels that take part. The others have no cost and no edges, and NaN in the
        solution.
    device
        "cpu", "cuda", "cuda:N", or "auto": a GPU for large problems, if one passes a self-check.
    threads
        The most threads to use; by default, all cores open to the process. The result is the same
        for any number.
    comm
        An mpi4py communicator. Each rank then passes its own rows of all arrays, and gets those of
        the solution, with the figures of the whole. See docs/guide/mpi.md.
    memory
        The most bytes for this process to allocate; by default what is free. A problem that needs
        more is solved in strips of rows, and its bound still covers all labels. See
        docs/guide/large-problems.md.
    rounding
        How an isotropic term's relaxed solution becomes a labelling. "threshold" cuts it at one
        half, which prefers no direction. "best" returns the least energy found, which has a
        narrower gap, but favours the grid's axes.

    References
    ----------
    Pock, Cremers, Bischof and Chambolle, "Global Solutions of Variational Models with Convex
    Regularization" (2010). Kolmogorov, "Convergent Tree-Reweighted Message Passing for Energy
    Minimization" (2006).

    Examples
    --------
    >>> cost = [[[0, 3], [2, 0]], [[0, 3], [1, 1]]]  # 2 by 2 pixels, 2 labels
    >>> result = lc.Lifting(cost, lc.TV(0.5, isotropic=False)).solve()
    >>> result.solution[0]
    array([0., 1.])
    >>> round(result.energy, 3), round(result.lower_bound, 3)
    (2.0, 2.0)
    """

    def __init__(
        self,
        cost: ArrayLike | CostStrips,
        regularizer: Regularizer,
        labels: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        comm: Any = None,
        memory: float | None = None,
        rounding: str = "threshold",
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            arguments = cost, regularizer, labels, spacing, mask, ranks
            inputs, trial = planned(*arguments, device=device, threads=threads, memory=memory)
            super().__init__(inputs, trial, device, threads, started, rounding)
