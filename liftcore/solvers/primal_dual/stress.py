"""TGV's second dual variable, the stress q, in NumPy: see csrc/primal_dual/step_math.hpp.

Only a first dual p = -div q proves anything, so a dual point is a stress, and it pulls on the image
by div p. `balancing` finds the stress that takes up a given pull.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from liftcore.operators.base import Array

Stress = dict[tuple[int, int], Array]  # planes (channel, z, y, x) for the axes a <= b, x being 0


def _along(planes: Array, axis: int) -> Array:
    return np.moveaxis(planes, -1 - axis, 0)


def from_slots(slots: Array, axes: int) -> Stress:
    """Copy it, without the entries at the border that measure nothing."""
    pairs = [(a, a) for a in range(axes)] + list(itertools.combinations(range(axes), 2))
    stress = dict(zip(pairs, slots[2 + 3 * axes :].astype(np.float64), strict=True))
    for (a, b), planes in stress.items():
        _along(planes, a)[-1] = _along(planes, b)[0 if a == b else -1] = 0
    return stress


def first_dual(stress: Stress, inverse_spacing: Sequence[float]) -> Array:
    """Return p, as (channel, axis, z, y, x)."""
    channels, *grid = stress[0, 0].shape
    dual = np.zeros((channels, len(inverse_spacing), *grid))
    for a, b in itertools.product(range(len(inverse_spacing)), repeat=2):
        part = inverse_spacing[b] * _along(stress[min(a, b), max(a, b)], b)
        out = _along(dual[:, a], b)
        if a == b:
            out[:-1] -= part[1:] - part[:-1]
        else:
            out -= part
            out[1:] += part[:-1]
    return dual


def lengths(stress: Stress) -> Array:
    squares = (np.einsum("c...,c...->...", q, q) * (1 + (a != b)) for (a, b), q in stress.items())
    return np.asarray(np.sqrt(sum(squares)))


def add_hessian(stress: Stress, image: Array, inverse_spacing: Sequence[float]) -> None:
    """This changes div p by minus H'H image."""
    for (a, b), planes in stress.items():
        bends = np.diff(np.diff(image, axis=-1 - a), axis=-1 - b)
        place = [slice(None)] * 4
        place[-1 - a] = place[-1 - b] = slice(int(a == b), -1)
        planes[tuple(place)] += inverse_spacing[a] * inverse_spacing[b] * bends


def free_the_border(
    product: Array, image: Array, factor: float, inverse_spacing: Sequence[float]
) -> None:
    """Add factor * (H'H - Laplacian^2) image. Only the Laplacian charges a slope at the border."""
    for a, scale in enumerate(inverse_spacing):
        along, out = _along(image, a), _along(product, a)
        for end, beside in ((0, 1), (-1, -2)) if len(along) > 1 else ():
            push = factor * scale**4 * (along[end] - along[beside])
            out[end] -= push
            out[beside] += push


def add_balancing(stress: Stress, pull: Array, inverse_spacing: Sequence[float]) -> None:
    """Add a stress whose div p is `pull`, which must be orthogonal to the multilinear functions.

    A stress with f in all diagonal entries gives minus the Laplacian of f, and f is 0 on the
    border. So a Poisson solve by sine transforms balances the interior. What that pushes onto the
    faces is balanced within each face, and likewise on the edges. Nothing then reaches the corners.
    """
    from scipy import fft

    left, sizes = pull.copy(), pull.shape[:0:-1][: len(inverse_spacing)]
    choices = [[slice(1, n - 1)] * (n > 2) + [slice(e, e + 1) for e in {0, n - 1}] for n in sizes]

    def free_axes(face: tuple[slice, ...]) -> list[int]:
        return [a for a, part in enumerate(face) if part == slice(1, sizes[a] - 1)]

    for face in sorted(itertools.product(*choices), key=lambda face: -len(free_axes(face))):
        if not (free := free_axes(face)):
            break
        gains, axes = np.zeros(1), [-1 - a for a in free]
        for a in free:
            waves = np.arange(1, sizes[a] - 1).reshape(-1, *[1] * a) / (sizes[a] - 1)
            gains = gains + (2 * inverse_spacing[a] * np.sin(np.pi / 2 * waves)) ** 2
        inside = (..., *face[::-1])
        field = fft.idstn(fft.dstn(left[inside], 1, axes=axes) / gains, 1, axes=axes)
        for a in free:
            stress[a, a][inside] += field
            whole = _along(left[(..., *(*face[:a], slice(None), *face[a + 1 :])[::-1])], a)
            for end in 0, -1:
                whole[end] += inverse_spacing[a] ** 2 * _along(field, a)[end]
