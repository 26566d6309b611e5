"""The kernels' iterations in plain NumPy, one pixel at a time."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from liftcore.runtime.buffers import on_host
from liftcore.solvers.lifting.level_set_pdhg import open_level_sets
from tests.labelling.oracles import random_case


def _step(pixel, axis, by):
    return tuple(position + by * (other == axis) for other, position in enumerate(pixel))


class Messages:
    """Sequential message passing on integers, for labels and pixels one unit apart.

    Pixels go by their colour, (sum of coordinates + 1) mod `period`. The CPU has no period.
    """

    def __init__(self, case, scale, period=10**9):
        labels, self.limit, self.period = len(case.labels), scale.limit, period
        excess = np.where(case.mask[..., None], case.cost - case.cost.min(-1, keepdims=True), 0)
        ceiling = (2 * len(case.grid) + 1) * (labels - 1) * scale.limit + 1
        self.cost = np.minimum(excess * (1 / scale.unit), ceiling).astype(np.int64)
        self.capacity = []  # like the flows: for each axis, at the edge's first pixel
        for after, weight in case.edges():
            units = (weight * (after != np.arange(len(after))) * (1 / scale.unit)).astype(np.int64)
            self.capacity.append(np.minimum(units, scale.limit).reshape(case.grid))
        self.flow = [np.zeros((*case.grid, labels - 1), np.int64) for _ in case.grid]
        self.previous = [np.zeros_like(flow) for flow in self.flow]

    def _colour(self, pixel):
        return (sum(pixel) + 1) % self.period

    def iterate(self, momentum):
        for axis, flow in enumerate(self.flow):
            change = np.clip(flow - self.previous[axis], -self.limit - 1, self.limit)
            self.previous[axis] = flow.copy()
            flow += (change * momentum + 16) >> 5
            np.clip(flow, -self.limit - 1, self.limit, out=flow)
        pixels = sorted(np.ndindex(self.cost.shape[:-1]), key=self._colour)
        for pixel in pixels:
            self._send(pixel, forward=True)
        return sum(self._send(pixel, forward=False) for pixel in reversed(pixels))

    def _send(self, pixel, forward):
        def message(axis, edge):
            return np.append(0, np.cumsum(self.flow[axis][edge])) * (min(edge) >= 0)

        axes = range(len(pixel))[::-1]
        sides = (1, -1) if forward else (-1, 1)
        edges = [(axis, by, min(pixel, _step(pixel, axis, by))) for by in sides for axis in axes]
        belief = self.cost[pixel] + sum(message(axis, edge) for axis, _, edge in edges)
        ahead = [
            (axis, edge)
            for axis, by, edge in edges
            if (self._colour(_step(pixel, axis, by)) > self._colour(pixel)) == forward
        ]
        if not ahead:
            return int(belief.min())
        part = (belief >> 2) + (belief >> 4) + (belief >> 6) if len(axes) == 3 else belief >> 1
        part >>= len(ahead) > 3
        shares = [belief - part * (len(ahead) - 1)] + [part] * (len(ahead) - 1)
        dropped = 0
        for (axis, edge), share in zip(ahead, shares, strict=True):
            position = np.arange(len(belief)) * self.capacity[axis][edge] * (min(edge) >= 0)
            envelope = (share - message(axis, edge) + abs(position[:, None] - position)).min(1)
            if min(edge) >= 0:
                self.flow[axis][edge] = np.diff(envelope)
            dropped += int(envelope[0])
        return dropped


class LevelSets:
    """The preconditioned primal-dual method on all cells, in the user's units."""

    def __init__(self, case, start):
        count = len(case.labels)
        self.inside = case.mask.ravel()
        cost = np.where(case.mask[..., None], case.cost, 0).reshape(-1, count).astype(float)
        self.cost = cost - cost.min(1, keepdims=True)
        self.steps, self.radius = np.diff(case.labels), case.weights[0].reshape(-1, 1)
        self.finest = case.spacing.min()
        identity = np.eye(len(cost))
        self.gradient = np.array(
            [
                (identity[after] - identity) / h
                for (after, _), h in zip(case.edges(), case.spacing, strict=True)
            ]
        )
        self.tau = 1 / np.maximum((abs(self.gradient) * self.radius).sum((0, 1)), 1e-30)
        self.columns = (start.reshape(-1, 1) > np.arange(count - 1)).astype(float)
        self.flow = np.zeros((len(self.gradient), *self.columns.shape))

    def _divergence(self, flow):
        return -np.einsum("apq,apk->qk", self.gradient, flow)

    def iterate(self, step_ratio, relaxation):
        flow = self.flow + step_ratio * self.radius * self.finest / 2 * (
            self.gradient @ self.columns
        )
        flow *= np.minimum(1, self.radius / np.maximum(np.linalg.norm(flow, axis=0), 1e-300))
        force = self._divergence(2 * flow - self.flow) - np.diff(self.cost) / self.steps
        moved = self.columns + self.tau[:, None] / step_ratio * force
        columns = [isotonic_regression(v, weights=self.steps, increasing=False).x for v in moved]
        self.flow += relaxation * (flow - self.flow)
        self.columns += relaxation * (np.clip(columns, 0, 1) - self.columns)

    def relaxed_energy(self):
        mass = -np.diff(self.columns, prepend=1, append=0)
        lengths = np.linalg.norm(self.gradient @ self.columns, axis=0)
        return (mass * self.cost).sum() + (self.radius * self.steps * lengths).sum()

    def bound(self):
        drained = np.cumsum(self.steps * self._divergence(self.flow), axis=1)
        return (self.cost - np.pad(drained, ((0, 0), (1, 0)))).min(1).sum()


def placed(solver, labelling):
    indices = np.array(labelling, np.int32).ravel()
    return solver._backend.upload(indices)


def check_primal_dual(grid, labels, real_bytes, tolerance, device):
    case = random_case(0, grid, labels, isotropic=True, plain=True)
    rng = np.random.default_rng(2)
    case.weights = [rng.uniform(0.1, 0.8, grid)] * len(grid)
    case.labels = np.cumsum(rng.uniform(0.3, 1.5, labels))
    case.spacing = rng.uniform(0.7, 1.5, len(grid))
    case.mask = rng.random(grid) < 0.9
    if labels > 100:  # smooth costs give hulls with many corners
        case.cost = (np.linspace(0, 3, labels) - 3 * rng.random((*grid, 1))) ** 2 * 60
    start = rng.integers(labels, size=grid, dtype=np.int32)
    solver = case.solver(device=device)
    backend, problem = solver._backend, solver._problem
    unit = problem.largest_edge_weight * np.diff(case.labels).max()
    level_sets = open_level_sets(backend, problem, unit, real_bytes)
    level_sets.start(placed(solver, start), None)
    reference = LevelSets(case, start)

    level_sets.run(5, step_ratio=1.5)
    for relaxation in 1.85, 1.85, 1.85, 1.85, 1:
        reference.iterate(1.5, relaxation)
    labelling = backend.new_labelling(problem)
    totals = level_sets.certify(0.5, 0, labelling)

    margin = tolerance * reference.relaxed_energy() * max(1, labels / 16)
    assert totals.relaxed_energy == pytest.approx(reference.relaxed_energy(), abs=margin)
    assert totals.bound == pytest.approx(reference.bound(), abs=margin)
    assert np.array_equal(on_host(labelling), (reference.columns > 0.5).sum(1) * reference.inside)
