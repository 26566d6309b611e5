"""The restoration energies, written out with dense matrices for CVXPY."""

import itertools
import math

import cvxpy
import numpy as np

import liftcore as lc


def differences(grid, spacing=None):
    """One matrix for each axis."""
    matrices = []
    for axis, length in enumerate(grid):
        step = np.eye(length, k=1) - np.eye(length)
        step[-1] = 0
        before, after = np.eye(math.prod(grid[:axis])), np.eye(math.prod(grid[axis + 1 :]))
        matrices.append(np.kron(before, np.kron(step, after)) / (spacing or [1] * 3)[axis])
    return matrices


def matrix_of(operator):
    basis = np.eye(math.prod(operator.shape)).reshape(-1, *operator.shape)
    return operator.forward(basis).reshape(len(basis), -1).T


def lengths(parts):
    return cvxpy.norm(cvxpy.hstack(parts), 2, axis=1)


def _sizes(parts, coupling):
    """`parts` has (pixel, channel) for each axis. Return the norms that a term is applied to."""
    pixels, channels = parts[0].shape
    if coupling == "spectral":
        rows = (cvxpy.vstack([part[pixel] for part in parts]) for pixel in range(pixels))
        return [cvxpy.hstack([cvxpy.sigma_max(row) for row in rows])]
    each = [lengths([part[:, c : c + 1] for part in parts]) for c in range(channels)]
    return {"l1": each, "l2": [lengths(parts)], "max": [cvxpy.max(cvxpy.vstack(each), 0)]}[coupling]


def regularizer_of(term, image, grid, spacing=None):
    """`image` is (pixel, channel)."""
    steps, flat = differences(grid, spacing), lambda w: np.broadcast_to(w, grid).ravel()
    rises = [step @ image for step in steps]
    if isinstance(term, lc.TGV):
        edges = [np.diag(1.0 * step.any(1)) for step in steps]
        slopes = [exists @ cvxpy.Variable(image.shape) for exists in edges]
        strains = [
            (steps[b] @ slopes[a] + steps[a] @ slopes[b]) / 2
            for a, b in itertools.permutations(range(len(grid)), 2)
        ]
        for step, slope in zip(steps, slopes, strict=True):
            between_edges = np.diag(1.0 * (np.count_nonzero(step, 0) == 2))
            strains.append(between_edges @ step.T @ slope)
        rest = [rise - slope for rise, slope in zip(rises, slopes, strict=True)]
        return flat(term.first) @ lengths(rest) + flat(term.second) @ lengths(strains)
    weights = term.weight if isinstance(term.weight, list) else [term.weight] * len(grid)
    total = 0
    for parts, weight in zip(
        [rises] if term.isotropic else [[r] for r in rises], weights, strict=False
    ):
        for size in _sizes(parts, term.coupling):
            if isinstance(term, lc.Huber):
                size = cvxpy.huber(cvxpy.pos(size), term.epsilon) / (2 * term.epsilon)
            total += flat(weight) @ size
    return total


def minimum(objective, constraints=()):
    return cvxpy.Problem(cvxpy.Minimize(objective), list(constraints)).solve(cvxpy.CLARABEL)


def convex_optimum(data, term, operator=None, at=None, **options):
    """`data` has its channels last. With `at`, return that image's energy, whatever the margin."""
    grid = data.shape[:-1] if operator is None else operator.shape
    matrix = np.eye(math.prod(grid)) if operator is None else matrix_of(operator)
    shape = (math.prod(grid), data.shape[-1])
    image = cvxpy.Variable(shape) if at is None else cvxpy.Constant(at.reshape(shape))

    def beside(value):
        return np.broadcast_to(value, data.shape).reshape(-1, data.shape[-1])

    confidence = beside(options.get("confidence", 1)) * ~np.isnan(beside(data))
    confidence = confidence * matrix.any(1)[:, None]
    misfit = cvxpy.multiply(1.0 * (confidence > 0), matrix @ image - np.nan_to_num(beside(data)))
    fit, (lower, upper) = options.get("fit", "l2"), options.get("bounds", (None, None))
    costs = {
        "l2": cvxpy.square(cvxpy.abs(misfit) if misfit.is_complex() else misfit) / 2,
        "l1": cvxpy.abs(misfit),
    }.get(fit, 0)
    if fit == "poisson":
        counts, lower = np.nan_to_num(beside(data)), lower or 0
        costs = misfit - cvxpy.multiply(
            counts, cvxpy.log(misfit + counts + (counts == 0)) - np.log(counts + (counts == 0))
        )
    if fit == "joint-l1":
        costs, confidence = cvxpy.norm(misfit, 2, axis=1), confidence.max(1)
    constraints = [misfit == 0] if fit == "equality" else []
    if fit == "poisson":
        constraints += [misfit + counts >= 0]
    if "margin" in options:
        constraints += [cvxpy.abs(misfit) <= beside(options["margin"])]
    constraints += [] if lower is None else [image >= lower]
    constraints += [] if upper is None else [image <= upper]
    smoothness = regularizer_of(term, image, grid, options.get("spacing"))
    return minimum(
        cvxpy.sum(cvxpy.multiply(confidence, costs)) + smoothness, constraints * (at is None)
    )
