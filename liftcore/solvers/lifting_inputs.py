"""From the arguments of Lifting to a problem in a back end's memory, if it fits there."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from liftcore.backends import machine
from liftcore.backends.cuda.foreign import ForeignArray
from liftcore.backends.cuda.layouts import CudaFootprint
from liftcore.backends.label_problem import Axis, LabelProblem
from liftcore.backends.lifting import Footprint, LiftingBackend
from liftcore.regularizers import TV
from liftcore.solvers import devices, grid_inputs
from liftcore.solvers.message_passing import MessagePassing
from liftcore.solvers.surface_relaxation import SurfaceRelaxation

# Larger cost volumes are read in place.
MOST_COPIED_BYTES = 2**24

# On the host, whatever the device: two solutions.
SOLUTION_BYTES_PER_PIXEL = 16


def solver_bytes(footprint: Footprint, grid: Sequence[int], labels: int, isotropic: bool) -> int:
    """Return the device's peak memory at the starting precision, without the costs and weights."""
    lengths = [grid[axis] for axis in footprint.axis_order(grid)]
    method = SurfaceRelaxation if isotropic and len(lengths) > 1 else MessagePassing
    per_pixel = footprint.bytes_per_pixel * math.prod(grid)
    return method.starting_bytes(footprint, lengths, labels) + per_pixel


class LiftingInputs:
    """The arguments of Lifting with their types and shapes checked, before anything is copied."""

    def __init__(
        self, cost: object, regularizer: TV, labels: object, spacing: object, mask: object
    ) -> None:
        self._volume = grid_inputs.cost_volume(cost)
        self._grid = grid = self._volume.shape[:-1]
        if not isinstance(regularizer, TV):
            raise TypeError(f"regularizer must be a liftcore.TV, got {type(regularizer).__name__}")
        self._values = grid_inputs.label_values(labels, self._volume.shape[-1])
        self._spacings = grid_inputs.grid_spacing(spacing, len(grid))
        self._weights = grid_inputs.weights_by_axis(regularizer, grid)
        self._mask = mask
        self._dtype = grid_inputs.kernel_dtype(self._volume)
        self.axes = max(sum(length > 1 for length in grid), 1)
        # Along a single axis the two kinds of TV are the same.
        self.isotropic = regularizer.isotropic and self.axes > 1
        self._what = f"cost of shape {self._volume.shape}"
        arrays = len({id(weight) for weight in self._weights if weight.ndim})
        self._weight_bytes = 8 * arrays * math.prod(grid)

    def _device_bytes(self, footprint: Footprint, borrowed: bool) -> int:
        copy = 0 if borrowed else self._volume.size * self._dtype.itemsize
        solver = solver_bytes(footprint, self._grid, len(self._values), self.isotropic)
        return copy + self._weight_bytes + solver

    def demand(self, trial: devices.Trial) -> devices.Demand:
        volume = self._volume
        on_gpu = isinstance(volume, ForeignArray)
        return devices.Demand(
            self._what,
            volume.size if self.axes > 1 else 0,  # the CPU solves a chain in one sweep
            self._device_bytes(CudaFootprint(), on_gpu and volume.dtype == self._dtype),
            trial,
            volume.device if isinstance(volume, ForeignArray) else None,
        )

    def place(self, backend: LiftingBackend) -> tuple[LabelProblem, bool]:
        """Return the problem, and whether it reads the caller's cost volume in place."""
        volume, grid = self._volume, self._grid
        borrowed = backend.reads_in_place(volume, self._dtype) and volume.nbytes > MOST_COPIED_BYTES
        on_device = self._device_bytes(backend, borrowed)
        on_host = SOLUTION_BYTES_PER_PIXEL * math.prod(grid)
        advice = "use fewer labels or a smaller grid"
        if backend.device == "cpu":
            machine.require_memory(on_host + on_device, self._what, advice)
        else:
            backend.require_memory(on_device, self._what, f"{advice}, or device='cpu'")
            machine.require_memory(2 * on_host + self._weight_bytes, self._what, advice)

        weights = grid_inputs.own_weights(self._weights, grid)
        problem = LabelProblem(
            mask=grid_inputs.grid_mask(self._mask, grid),
            cost=backend.place_cost(volume, self._dtype, borrowed),
            least=np.empty(math.prod(grid)),
            values=self._values,
            axes=tuple(
                Axis(grid[a], math.prod(grid[a + 1 :]), self._spacings[a], weights[a])
                for a in backend.axis_order(grid)
            ),
            isotropic=self.isotropic,
        )
        return problem, borrowed
