"""Sub-pixel flow: a robust variational energy, linearised about the whole-pixel answer."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.flow import occlusions
from liftcore.tasks.images import Planes

Map = NDArray[np.float32]

WARPS, REWEIGHTINGS, SWEEPS, OVER_RELAXATION = 4, 3, 8, 1.8
BLUR = 0.4

# Slopes survive changes of lighting, so values count for less.
VALUE_SHARE = 0.25
SMOOTHNESS = 2.5


def _derivative(planes: Planes, axis: int) -> Planes:
    from scipy import ndimage

    taps = np.array([1, -8, 0, 8, -1]) / 12
    return np.asarray(ndimage.correlate1d(planes, taps, axis, mode="nearest"))


def _constancies(picture: Planes) -> Planes:
    """Return what should stay the same along the flow: (value or slope, colour, y, x)."""
    return np.stack([picture, _derivative(picture, -2), _derivative(picture, -1)])


def _motion_tensors(own: Planes, warped: Planes) -> list[Planes]:
    """Return the terms (yy, yx, xx, yt, xt, tt) of the squared mismatch of values and slopes."""
    mean, change = (own + warped) / 2, warped - own
    along_y, along_x = _derivative(mean, -2), _derivative(mean, -1)
    # Dividing by the slope measures the mismatch in pixels, whatever the contrast.
    scale = 1 / ((along_y**2 + along_x**2).mean(1, keepdims=True) + 1) / own.shape[1]
    y, x, t = along_y, along_x, change
    terms = np.stack(
        [(a * b * scale).sum(1) for a, b in ((y, y), (y, x), (x, x), (y, t), (x, t), (t, t))]
    )
    return [terms[:, 0], terms[:, 1] + terms[:, 2]]


def _data_system(tensors: list[Planes], step: Planes, seen: Map) -> Planes:
    (v, u), total = step, np.zeros_like(tensors[0][:5])
    for share, (yy, yx, xx, yt, xt, tt), tensor in zip(
        (VALUE_SHARE, 1), tensors, tensors, strict=True
    ):
        squared = (yy * v + 2 * (yx * u + yt)) * v + (xx * u + 2 * xt) * u + tt
        total += tensor[:5] * (share * seen / np.sqrt(np.maximum(squared, 0) + 1e-3))
    return total


def _links(flow: Planes, stiffness: list[Map]) -> list[Map]:
    """Return each pixel's link to the next one along y and x, for total variation."""
    rises = [np.diff(flow, axis=a, append=flow.take([-1], a)) for a in (1, 2)]
    give = 1 / np.sqrt(sum((rise * rise).sum(0) for rise in rises) + 1e-4)
    return [give * along for along in stiffness]


class _Chessboard:
    """Lays the rows end to end with an odd pitch, so that each colour is every second number."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        self.height, self.width = grid
        self.pitch = self.width + 1 + self.width % 2

    def halves(self, planes: Planes) -> list[Planes]:
        margins = [(0, 0), (1, 2), (0, self.pitch - self.width)]
        flat = np.pad(planes, margins).reshape(len(planes), -1)
        return [flat[:, parity::2].copy() for parity in (0, 1)]

    def view(self, halves: list[Planes], colour: int, offset: int = 0) -> Planes:
        """Return what lies `offset` after each pixel of a colour."""
        first = self.pitch + colour + offset
        return halves[first % 2][:, first // 2 :][:, : (self.height * self.pitch + 1) // 2]

    def planes(self, halves: list[Planes]) -> Planes:
        flat = np.empty((len(halves[0]), (self.height + 3) * self.pitch), np.float32)
        flat[:, 0::2], flat[:, 1::2] = halves
        return flat.reshape(len(flat), -1, self.pitch)[:, 1:-2, : self.width]


def _relaxed(step: Planes, flow: Planes, data: Planes, links: list[Map]) -> Planes:
    """Return `step` after some sweeps of over-relaxation on the linear system."""
    (yy, yx, xx, yt, xt), (v, u), (down, right) = data, flow, links
    up, left = np.roll(down, 1, 0), np.roll(right, 1, 1)
    # A slight pull to the present flow keeps the system regular.
    yy, xx, around = yy * 1.0001 + 1e-3, xx * 1.0001 + 1e-3, down + right + up + left
    pulls = [yy * v + yx * u - yt, yx * v + xx * u - xt]
    scale = OVER_RELAXATION / ((yy + around) * (xx + around) - yx * yx)
    inverse = [scale * (xx + around), scale * (yy + around), -scale * yx]

    board = _Chessboard(v.shape)
    total = board.halves(flow + step)
    system = board.halves(np.stack([*pulls, *inverse, down, right, up, left]))
    for colour in [0, 1] * SWEEPS:
        rows, own = board.view(system, colour), board.view(total, colour)
        force = rows[:2].copy()
        for link, offset in zip(rows[5:], (board.pitch, 1, -board.pitch, -1), strict=True):
            force += link * board.view(total, colour, offset)
        own *= 1 - OVER_RELAXATION
        own += rows[2:4] * force + rows[4] * force[::-1]
    return board.planes(total) - flow


def _stiffness(picture: Planes, weight: float) -> list[Map]:
    """Along y and x. It is low across colour edges, and 0 across the far border."""
    contrasts = (np.abs(np.diff(picture, axis=axis, append=np.inf)).max(0) for axis in (1, 2))
    scale = SMOOTHNESS * min(weight, 1e6)
    return [
        np.asarray(scale * np.isfinite(c) * (0.05 + np.exp(c / -15)), np.float32) for c in contrasts
    ]


def refined(
    first: Planes, second: Planes, flow: Planes, hidden: NDArray[np.bool_], weight: float
) -> Planes:
    """`flow` is (y or x, height, width). Hidden pixels follow their neighbours."""
    from scipy import ndimage

    grey = all(
        np.array_equal(picture[0], picture[c]) for picture in (first, second) for c in (1, 2)
    )
    own, other = (
        ndimage.gaussian_filter(picture[: 1 if grey else 3].clip(-255, 510), (0, BLUR, BLUR))
        for picture in (first, second)
    )
    own, stiffness = _constancies(own), _stiffness(first, weight)
    splines = [ndimage.spline_filter(plane, output=np.float32) for plane in other]
    for _ in range(WARPS):
        landing = np.indices(hidden.shape, np.float32) + flow
        inside = ((landing >= 0) & (landing <= np.reshape(hidden.shape, (2, 1, 1)) - 1)).all(0)
        warped = [
            ndimage.map_coordinates(s, landing, mode="mirror", prefilter=False) for s in splines
        ]
        tensors = _motion_tensors(own, _constancies(np.stack(warped)))
        step, seen = np.zeros_like(flow), (inside & ~hidden).astype(np.float32)
        for _ in range(REWEIGHTINGS):
            data = _data_system(tensors, step, seen)
            step = _relaxed(step, flow, data, _links(flow + step, stiffness))
        flow = flow + step.clip(-1, 1)  # the linearisation holds no farther

    # Motion edges are moved onto colour edges.
    spread = ndimage.morphological_gradient(flow, (1, 5, 5)).sum(0)
    trust = np.where(hidden, 0.01, 1).astype(np.float32)
    return occlusions.weighted_median(flow, first, trust, spread > 1, radius=6, stride=2)
