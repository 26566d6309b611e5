"""Two forms of SublabelLifting's cost: a volume of samples, and quadratic pieces."""

from __future__ import annotations

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs, rounding
from liftcore.core.regularizers import TV, TruncatedLinear
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.inputs import CostScan, GridInputs, VolumeInputs, labelling_peak
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import TileLayout, as_rows
from liftcore.solvers.sublabel.cells import ShiftedCells, cell_bytes, first_knots
from liftcore.solvers.sublabel.hulls import (
    Rows,
    Samples,
    corner_counts,
    hull_bytes,
    relaxed_problem,
)
from liftcore.solvers.sublabel.local_models import LocalModels
from liftcore.solvers.sublabel.models import QUADRATIC_SUBLABELS, SAMPLED_SUBLABELS, CostKind
from liftcore.solvers.sublabel.pieces import QuadraticPieces
from liftcore.solvers.sublabel.relaxation import OneValue, SublabelRelaxation, Values
from liftcore.solvers.sublabel.samples import Parts, SampledCost
from liftcore.solvers.sublabel.stages import SampledStages, is_small
from liftcore.solvers.sublabel.warm_start import start_duals

DEFAULT_INTERVALS = 8
STRIP_CELLS = 2**20
MOST_PROBED_SAMPLES = 48

# The least costs, the answer and a candidate.
BYTES_PER_PIXEL = 24


def interval_ends(intervals: object, values: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return the indices of the labels that bound the intervals."""
    most = len(values) - 1
    if intervals is None or np.ndim(checks.real_array("intervals", intervals)) == 0:
        count = min(DEFAULT_INTERVALS, most)
        if intervals is not None:
            count = checks.integer("intervals", np.asarray(intervals)[()], least=1)
        if count > max(most, 1):
            raise ValueError(
                f"intervals must be at most {max(most, 1)} for {len(values)} labels, got {count}"
            )
        return np.unique(np.linspace(0, most, count + 1).round().astype(np.int64))
    wanted = checks.real_array("intervals", intervals).astype(np.float64)
    if wanted.ndim != 1 or not wanted.size:
        raise ValueError(f"intervals must be a count or a list of labels, got shape {wanted.shape}")
    checks.finite_array("intervals", wanted)
    places = np.interp(wanted, values, np.arange(len(values)), left=-0.5, right=most + 0.5)
    ends = places.round().astype(np.int64).clip(0, most)
    slack = 1e-4 * np.diff(values).min() if most else 0
    checks.refuse("intervals", wanted, np.abs(values[ends] - wanted) > slack, "among the labels")
    if ends[0] != 0 or ends[-1] != most or np.any(np.diff(ends) <= 0):
        raise ValueError(
            f"intervals must increase from the first label, {values[0]:g}, to the last, "
            f"{values[-1]:g}"
        )
    return ends


def _rough_corners(samples: int, intervals: int) -> float:
    """Return the mean over the tiles of the most corners in one. This is for rough costs."""
    return 2 + math.log2(max(samples - 1, 1) / max(intervals, 1))


def _solver_bytes(
    hardware: Hardware, lengths: Sequence[int], intervals: int, corners: float | None, uniform: bool
) -> int:
    """Quadratic pieces have no `corners`."""
    model = QUADRATIC_SUBLABELS if corners is None else SAMPLED_SUBLABELS
    layout = TileLayout.of(model, lengths, intervals, hardware.lanes)
    hulls = 0 if corners is None else hull_bytes(layout, corners)
    return BYTES_PER_PIXEL * math.prod(lengths) + layout.buffers(4, uniform).nbytes + hulls


def streamed_peak_bytes(grid: tuple[int, ...], samples: int, intervals: int) -> int:
    """Return the peak of a solve on the CPU, with a cost in strips and one weight."""
    ends = interval_ends(intervals, np.arange(float(samples)))
    needed = cell_bytes(Cpu(1), grid, len(first_knots(ends)))
    return labelling_peak(math.prod(grid), 0, needed)


class SublabelInputs(GridInputs):
    kind: CostKind
    ends: NDArray[np.int64]
    advice = "use fewer intervals or a smaller grid"

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        return _solver_bytes(hardware, lengths, len(self.ends) - 1, None, self.uniform)


class SampledInputs(SublabelInputs):
    """A cost that is linear between its samples."""

    takes = TV, TruncatedLinear
    _convex = False  # whether it seems to be, at every pixel

    @abstractmethod
    def _parts(self, problem: LabelProblem) -> Parts: ...

    @abstractmethod
    def _rows(self, problem: LabelProblem) -> Callable[[], Iterator[Rows]]:
        """Return what yields the cost for the hulls."""

    @property
    def _in_cells(self) -> bool:
        """Whether cells come first. The relaxation alone is exact for a convex cost."""
        return self.ranks is None and not (self._convex and self.term.convex)

    def _corners(self, lanes: int) -> float:
        return _rough_corners(len(self.values), len(self.ends) - 1)

    def _relaxation_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        corners = self._corners(hardware.lanes)
        return _solver_bytes(hardware, lengths, len(self.ends) - 1, corners, self.uniform)

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        if not self._in_cells:
            return self._relaxation_bytes(hardware, lengths)
        return cell_bytes(hardware, self.grid, len(first_knots(self.ends)))

    def method(self, backend: LabellingBackend, problem: LabelProblem, cheapest: Any) -> Method:
        if len(self.values) == 1:
            return OneValue(problem, Values(0.0, cheapest))
        ends, kind, samples = (
            self.values[self.ends],
            self.kind,
            Samples(self._rows(problem), self.ends),
        )
        cost = SampledCost(problem, self._parts(problem), ends, backend.device.threads)
        paid = cost.paid if kind is CostKind.ENVELOPES else None

        def relaxation(start: NDArray[np.float64]) -> SublabelRelaxation:
            source = relaxed_problem(problem, ends, samples)
            return SublabelRelaxation(backend, source, kind, start, paid)

        if not self._in_cells:
            return relaxation(cheapest)
        needed, what = self._relaxation_bytes(backend.device, problem.lengths), self._what
        relaxes, knots = self.term.convex, first_knots(self.ends)
        proves = not (relaxes and is_small(self.pixels, len(self.values)))
        cells = ShiftedCells(backend.device, cost, knots, cheapest, proves)

        def warm_relaxation(start: Values) -> Method:
            advice = "use fewer intervals, or a tol of 1e-3"
            backend.require_memory(needed, f"the relaxation for {what}", advice)
            messages = cells.first_messages(np.searchsorted(knots, samples.ends))
            method = relaxation(start.values)
            assert method.iterates is not None
            start_duals(method.iterates, samples, messages)
            return method

        models = partial(LocalModels, backend, problem, cost, samples.strips)
        return SampledStages(
            cells, ends, models if self.isotropic else None, warm_relaxation if relaxes else None
        )


def seems_convex(
    costs: NDArray[Any], values: NDArray[np.float64], mask: NDArray[np.bool_] | None = None
) -> bool:
    """Tell from a sample of the pixels whether no slope falls by more than rounding explains."""
    some = grid_inputs.sample(costs, 256, whole_axes=1).astype(np.float64)
    some = some if mask is None else some[grid_inputs.sample(mask, 256)]
    with np.errstate(all="ignore"):
        digits = rounding.error(np.abs(some).max(initial=0), 8, np.result_type(costs.dtype, "f4"))
        rises = np.diff(np.diff(some) / np.diff(values)) * np.diff(values).min(initial=np.inf)
    return bool(np.isfinite(some).all() and np.all(rises >= -digits))


def strip_height(width: int, samples: int) -> int:
    return max(STRIP_CELLS // (width * samples), 1)


class SampleInputs(VolumeInputs, SampledInputs):
    kind = CostKind.SAMPLES

    @functools.cached_property
    def _convex(self) -> bool:  # type: ignore[override]
        volume, mask = self._volume, grid_inputs.grid_mask(self._terms.mask, self.grid)
        return isinstance(volume, np.ndarray) and seems_convex(volume, self.values, mask)

    def _corners(self, lanes: int) -> float:
        """A smooth cost has a corner at every sample, so some pixels are looked at."""
        if not isinstance(self._volume, np.ndarray) or len(self.ends) < 2:
            return super()._corners(lanes)
        counts, spans = [], list(itertools.pairwise(self.ends))
        for first, last in spans[:: len(spans) // 8 + 1]:
            step = (last - first) // MOST_PROBED_SAMPLES + 1
            some = slice(first, last + 1, step)
            costs = grid_inputs.sample(self._volume[..., some], 2 * lanes, whole_axes=1)
            found = corner_counts(costs.astype(np.float64), self.values[some])
            smooth = found > costs.shape[1] / 2
            counts.append(np.where(smooth, step * found, found).reshape(2, -1).max(1))
        return float(np.mean(counts))

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        scan = super().scan_costs(backend, problem)
        return scan._replace(cheapest=self.values[on_host(scan.cheapest)], are_whole=None)

    def _parts(self, problem: LabelProblem) -> Parts:
        return lambda: iter([on_host(problem.cost).reshape(problem.pixels, -1)])

    def _rows(self, problem: LabelProblem) -> Callable[[], Iterator[Rows]]:
        def strips() -> Iterator[Rows]:
            assert problem.least is not None
            cost, least = as_rows(problem, on_host(problem.cost)), as_rows(problem, problem.least)
            height = strip_height(*cost.shape[2:])
            for z in range(len(cost)):
                for y in range(0, cost.shape[1], height):
                    rows = z, slice(y, y + height)
                    inside = None if problem.mask is None else as_rows(problem, problem.mask)[rows]
                    yield (
                        cost[rows] if inside is None else np.where(inside, cost[rows], 0),
                        least[rows],
                    )

        return strips


class PieceInputs(SublabelInputs):
    kind = CostKind.PIECES

    def __init__(
        self,
        cost: QuadraticPieces,
        regularizer: TV | TruncatedLinear,
        labels: object,
        spacing: object,
        mask: object,
        ranks: Ranks | None,
    ) -> None:
        parts = [checks.real_array(f"cost.{name}", getattr(cost, name)) for name in "abc"]
        try:
            shape = np.broadcast_shapes(*(part.shape for part in parts))
        except ValueError:
            shapes = ", ".join(str(part.shape) for part in parts)
            raise ValueError(f"cost.a, cost.b and cost.c must broadcast, got {shapes}") from None
        grid_inputs.cost_volume(np.broadcast_to(0, shape))
        count = shape[-1]
        if count == 1 and labels is not None:
            count = max(checks.real_array("labels", labels).size - 1, 1)
        self._parts = [np.broadcast_to(part, (*shape[:-1], count)) for part in parts]
        self.ends = np.arange(count + 1)
        values = grid_inputs.label_values(labels, count + 1)
        what = f"cost of shape {(*shape[:-1], count)}"
        super().__init__(shape[:-1], [values], what, regularizer, spacing, mask, ranks)

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return 24 * self._parts[0].size

    def _loading_bytes(self) -> int:
        return 5 * self._cost_bytes(None)

    def _checked_parts(self) -> list[NDArray[np.float64]]:
        own = slice(None) if self.slab is None else self.slab.own
        inside = True if self.mask is None else self.mask[own][..., None]
        a, b, c = (np.where(inside, part, 0).astype(np.float64, copy=False) for part in self._parts)
        checks.weights("cost.a", a)
        checks.finite_array("cost.b", b)
        checks.refuse("cost.c", c, ~(c > -np.inf), "finite or +inf")
        grid_inputs.refuse_bad_costs(c, c.min(-1))
        return [a, b, c] if self.slab is None else [self.slab.widened(part) for part in (a, b, c)]

    def _place_cost(self, backend: LabellingBackend) -> Any:
        """Rewrite each piece for x from -1 to 1, and take the pixel's least cost out of it."""
        a, b, c = self._checked_parts()
        low, high = self.values[:-1], self.values[1:]
        pieces = np.empty((*a.shape, 3))
        with np.errstate(all="ignore"):
            middle, half, far = low / 2 + high / 2, high / 2 - low / 2, np.maximum(-low, high)
            sizes = np.where(c < np.inf, (a * far + np.abs(b)) * far + np.abs(c), 0)
            pieces[..., 0], pieces[..., 1] = a * half * half, (2 * a * middle + b) * half
            pieces[..., 2] = (a * middle + b) * middle + c
            if not (sizes.sum() < 1e300 and np.isfinite(pieces[..., :2]).all()):
                raise ValueError("cost and labels are so large that the energy overflows float64")
            x = np.nan_to_num(pieces[..., 1] / (-2 * pieces[..., 0])).clip(-1, 1)
        lowest = (pieces[..., 0] * x + pieces[..., 1]) * x + pieces[..., 2]
        best = lowest.argmin(-1)[..., None]
        least = np.take_along_axis(lowest, best, -1)
        pieces[..., 2] -= least
        cheapest = middle[best] + half[best] * np.take_along_axis(x, best, -1)
        error = rounding.error(float(sizes.max(-1).sum()), 8)
        cheapest = cheapest.clip(low[best], high[best]).ravel()
        self._scan = CostScan(cheapest, least.ravel(), error)
        self._steepest = float(np.abs(pieces[..., :2]).max())
        return backend.upload(pieces)

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        assert problem.least is not None
        problem.least[:] = self._scan.least
        return self._scan

    def method(self, backend: LabellingBackend, problem: LabelProblem, cheapest: Any) -> Method:
        # The projection cubes the coefficients, in float32.
        least_unit = 1e-12 * problem.over_ranks(max, self._steepest)
        source = relaxed_problem(problem, self.values, None, least_unit)
        return SublabelRelaxation(backend, source, self.kind, cheapest, None)
