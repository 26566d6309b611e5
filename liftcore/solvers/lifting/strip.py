"""One strip's solve, and the messages that are kept for its seams."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.grid_inputs import long_axes
from liftcore.core.memory import Budget
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.inputs import seems_whole
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.methods import chosen_method

# For each pixel of a row: the labels' depths below the largest entry in 16 bits, and their unit.
StoredMessage = NDArray[np.void]


def stored(message: NDArray[np.float64]) -> StoredMessage:
    """Any message gives a true bound, so it may lose digits.

    Each pixel's largest entry becomes 0, so the strips still to come can only add to a bound.
    """
    depth = message.max(1, keepdims=True) - message
    kept = np.empty(len(depth), [("unit", "f8", (1,)), ("steps", "u2", depth.shape[1:])])
    kept["unit"] = np.maximum(depth.max(1, keepdims=True) / (2**16 - 1), SMALLEST_UNIT)
    kept["steps"] = np.rint(depth / kept["unit"])
    return kept


def restored(message: StoredMessage, row: NDArray[Any]) -> NDArray[Any]:
    """Return it with the shape of a row of costs, in numbers whose negatives that can hold."""
    values = (message["steps"] * -message["unit"]).reshape(row.shape)
    if row.dtype == np.uint8:
        return np.asarray(np.rint(np.maximum(values, -255)), np.int16)
    return np.asarray(np.maximum(values, float(np.finfo(row.dtype).min) / 4), row.dtype)


def added_below(
    cost: NDArray[Any], least: NDArray[Any], message: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return cost - least + message, rounded down, as costs and an offset for each pixel.

    What `cost` forbids stays forbidden.
    """
    if cost.dtype == np.uint8:
        lowest = (total := cost + message).min(-1, keepdims=True)
        return np.minimum(total - lowest, 255), lowest.ravel() - least
    with np.errstate(over="ignore", invalid="ignore"):
        excess = np.nextafter(cost - least.reshape(*cost.shape[:-1], 1), -np.inf)
        total = np.nextafter((excess + message).astype(cost.dtype), -np.inf)
    return np.where(cost < np.inf, total, cost), np.zeros_like(least)


class Strip:
    """Solves a part on a device of its own. `budget` is for what it takes after its start."""

    def __init__(self, part: LabelProblem, device: Device, budget: Budget) -> None:
        self._device, backend = device, LabellingBackend(device, None)
        backend.budget = budget
        isotropic = part.isotropic and sum(length > 1 for length in part.lengths) > 1
        choice = chosen_method(part.term, isotropic)
        shape = part.lengths[::-1]
        order = long_axes(shape) if part.narrow else choice.axis_order(device, shape)
        problem = dataclasses.replace(
            part,
            cost=backend.upload(part.cost),
            least=(least := np.empty(part.pixels)),
            axes=tuple(part.axes[-1 - a] for a in order),
            isotropic=isotropic,
            term=part.term._replace(offset=0.0),  # it is in the whole problem's floor
            whole_costs=seems_whole(part.cost),
        )
        cheapest = backend.scan_costs(problem, least)[0]
        self.floor, self.floor_error = problem.floor(least)
        self.method, self.iterations = choice.start(backend, problem, cheapest), 0

    def _finished(self, tol: float, most_iterations: int) -> bool:
        method = self.method
        return self.iterations >= most_iterations or method.residual() <= tol or method.settled(tol)

    def step(self, tol: float, most_iterations: int) -> bool:
        """Run a batch of iterations, and tell whether that was the last."""
        if not self._finished(tol, most_iterations):
            batch = min(self.method.batch_size(tol), most_iterations - self.iterations)
            counted = self.method.advance(batch, tol)
            self.iterations += batch if counted is None else counted
        if finished := self._finished(tol, most_iterations):
            self.method.conclude()
        return finished

    def solve(self, tol: float, most_iterations: int) -> None:
        while not self.step(tol, most_iterations):
            pass

    def close(self) -> None:
        self._device.close()
        del self.method
