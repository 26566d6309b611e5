"""Exact arithmetic, for holding a bound against an optimum with no slack."""

import decimal
import math
from fractions import Fraction

import numpy as np

# Roots and logarithms are enclosed to this many bits, which is far beyond float64.
BITS = 160


def fractions(values):
    """Return an array of the numbers that these floats or integers stand for. Infinities stay."""
    values = np.asarray(values)
    exact = [x if abs(x) == math.inf else Fraction(x) for x in values.ravel().tolist()]
    return np.array(exact, object).reshape(values.shape)


def root_above(square):
    """Return the root if it is a fraction, and else a fraction just above it."""
    square = Fraction(square)
    scaled = square.numerator * square.denominator << 2 * BITS
    root = math.isqrt(scaled)
    return Fraction(root + (root * root < scaled), square.denominator << BITS)


def length_above(entries):
    return root_above(sum(entry * entry for entry in entries))


def log_above(ratio):
    with decimal.localcontext(decimal.Context(prec=BITS // 2)):
        logarithm = (decimal.Decimal(ratio.numerator) / ratio.denominator).ln()
    return Fraction(logarithm) + Fraction(ratio != 1, 1 << BITS)


def norm_above(rows, coupling):
    """Return a coupling's norm of a matrix (channel, axis), other than "l1", which is a sum."""
    if coupling == "max":
        return max(map(length_above, rows))
    if coupling == "l2" or min(len(rows), len(rows[0])) == 1:
        return length_above(entry for row in rows for entry in row)
    matrix = np.array(rows, object)
    (a, b), (_, c) = matrix @ matrix.T if len(matrix) == 2 else matrix.T @ matrix
    return root_above((a + c + root_above((a - c) ** 2 + 4 * b * b)) / 2)


def huber(slope, epsilon):
    return slope * slope / (2 * epsilon) if slope < epsilon else slope - epsilon / 2


def edges_ahead(pixel, inside):
    """Return the axes along which a pixel has an edge, each with the pixel at its other end."""
    ahead = [(axis, (*pixel[:axis], at + 1, *pixel[axis + 1 :])) for axis, at in enumerate(pixel)]
    return [(a, there) for a, there in ahead if there[a] < inside.shape[a] and inside[there]]


def evaluations(solver, iterations):
    """Return the Result at the start, after the first iterations, and at each later evaluation."""
    with solver:
        seen = [solver.solve(0, count) for count in (0, 1, 1)]
        last = solver.solve(0, iterations, callback=seen.append)
    return [*seen, last]


def check_bounds(results, optimum, within=None, field="lower_bound"):
    """No bound is above `optimum`, which may be the exact energy of any feasible point.

    The best one must come `within` that share of it, as only a tight bound shows its rounding.
    """
    bounds = [getattr(result, field) for result in results]
    best = max(Fraction(bound) for bound in bounds if bound is not None)
    assert best <= optimum, f"{field} is too high by {float(best - optimum):.3g}"
    assert within is None or optimum - best <= within * abs(optimum), float(1 - best / optimum)
