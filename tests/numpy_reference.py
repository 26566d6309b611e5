"""The kernels' iterations in plain NumPy, one pixel at a time."""

import numpy as np
from scipy.optimize import isotonic_regression


def _step(pixel, axis, by):
    return tuple(position + by * (other == axis) for other, position in enumerate(pixel))


class Messages:
    """Sequential message passing on integers. `capacity[axis]` has shape (grid, level)."""

    def __init__(self, cost, capacity, limit):
        self.cost, self.capacity, self.limit = cost, capacity, limit
        self.flow = [np.zeros_like(c) for c in capacity]  # at the edge's first pixel
        self.previous = [np.zeros_like(c) for c in capacity]

    def iterate(self, momentum):
        for axis, flow in enumerate(self.flow):
            change = np.clip(flow - self.previous[axis], -self.limit - 1, self.limit)
            self.previous[axis] = flow.copy()
            flow += (change * momentum + 16) >> 5
            np.clip(flow, -self.limit - 1, self.limit, out=flow)
        pixels = list(np.ndindex(self.cost.shape[:-1]))
        for pixel in pixels:
            self._send(pixel, forward=True)
        return sum(self._send(pixel, forward=False) for pixel in reversed(pixels))

    def _send(self, pixel, forward):
        def message(axis, edge):
            return np.append(0, np.cumsum(self.flow[axis][edge])) * (min(edge) >= 0)

        axes = range(len(pixel))
        belief = self.cost[pixel] + sum(
            message(axis, edge) for axis in axes for edge in (pixel, _step(pixel, axis, -1))
        )
        part = belief >> 1 if len(axes) == 2 else (belief >> 2) + (belief >> 4) + (belief >> 6)
        shares = [part] * (len(axes) - 1) + [belief - part * (len(axes) - 1)]
        dropped = 0
        for axis in axes:
            edge = pixel if forward else _step(pixel, axis, -1)
            position = np.append(0, np.cumsum(self.capacity[axis][edge])) * (min(edge) >= 0)
            own = shares[axis] - message(axis, edge)
            envelope = (own + abs(position[:, None] - position)).min(1)
            if min(edge) >= 0:
                self.flow[axis][edge] = np.diff(envelope)
            dropped += int(envelope[0])
        return dropped


class Surfaces:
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

    def iterate(self, balance, relaxation):
        flow = self.flow + balance * self.radius * self.finest / 2 * (self.gradient @ self.columns)
        flow *= np.minimum(1, self.radius / np.maximum(np.linalg.norm(flow, axis=0), 1e-300))
        force = self._divergence(2 * flow - self.flow) - np.diff(self.cost) / self.steps
        moved = self.columns + self.tau[:, None] / balance * force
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
