"""ManifoldTV's energy in NumPy, and its convex cases in CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import sparse


def differences(grid, prior="gradient", spacing=None, mask=None):
    """Return a sparse matrix for each term, with a row for each pixel."""
    steps, inside = spacing or [1] * len(grid), np.ones(grid, bool) if mask is None else mask
    units, axes = np.eye(len(grid), dtype=int), range(len(grid))
    stencils = [([0 * units[a], units[a]], [-1, 1], steps[a]) for a in axes]
    if prior == "hessian":
        stencils = [([-units[a], 0 * units[a], units[a]], [1, -2, 1], steps[a] ** 2) for a in axes]
        for a, b in itertools.permutations(axes, 2):
            corners = [0 * units[a], units[a], units[b], units[a] + units[b]]
            stencils.append((corners, [1, -1, -1, 1], steps[a] * steps[b]))
    matrices = []
    for offsets, taps, size in stencils:
        matrix = np.zeros((inside.size, inside.size))
        for row, pixel in enumerate(np.ndindex(grid)):
            places = np.add(pixel, offsets)
            if np.all((places >= 0) & (places < grid)) and inside[tuple(places.T)].all():
                matrix[row, np.ravel_multi_index(places.T, grid)] = np.divide(taps, size)
        matrices.append(sparse.csr_array(matrix))
    return matrices


def energy(u, field, weight, grid, confidence=1, **stencil):
    u, field = (np.nan_to_num(array).reshape(np.prod(grid), -1) for array in (u, field))
    if stencil.get("mask") is not None:
        confidence = confidence * stencil["mask"]
    squares = sum(np.sum((k @ u) ** 2, 1) for k in differences(grid, **stencil))
    fit = np.ravel(confidence) * np.sum((u - field) ** 2, 1) / 2
    return np.sum(fit + np.ravel(weight) * np.sqrt(squares))


def tensor_optimum(fit, n, weight, grid, **stencil):
    """`fit` maps the rows of flattened tensors to a CVXPY expression."""
    tensors = [cp.Variable((n, n), PSD=True) for _ in range(np.prod(grid))]
    u = cp.vstack([cp.vec(tensor, order="C") for tensor in tensors])
    lengths = cp.norm(cp.hstack([k @ u for k in differences(grid, **stencil)]), 2, axis=1)
    term = np.broadcast_to(weight, grid).ravel() @ lengths
    least = cp.Problem(cp.Minimize(fit(u) + term)).solve(cp.CLARABEL)
    return least, u.value.reshape(*grid, n, n)


def nearest(matrices, manifold):
    if manifold == "SPD":
        values, vectors = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2)) / 2)
        return vectors * values.clip(0)[..., None, :] @ vectors.swapaxes(-1, -2)
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    if manifold == "SO":
        left[..., -1] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def distance_from(manifold, u):
    if manifold == "SPD":
        return max(np.abs(u - u.swapaxes(-1, -2)).max(), -np.linalg.eigvalsh(u).min())
    off = np.abs(u.swapaxes(-1, -2) @ u - np.eye(u.shape[-1])).max()
    return max(off, np.abs(np.linalg.det(u) - 1).max()) if manifold == "SO" else off
