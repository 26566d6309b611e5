"""A torus, and the matching problem written out from its definition."""

import itertools
from collections import Counter

import numpy as np
from scipy import optimize, sparse


def torus(around=9, across=6):
    i, j = np.indices((around, across)).reshape(2, -1)
    u, v = 2 * np.pi * i / around, 2 * np.pi * j / across
    ring = 2 + (0.8 + 0.2 * np.sin(u) + 0.1 * np.cos(2 * u + v)) * np.cos(v)
    steps = [(0, 0), (1, 0), (1, 1), (0, 1)]
    quads = np.stack([(i + a) % around * across + (j + b) % across for a, b in steps], 1)
    return np.c_[ring * np.cos(u), ring * np.sin(u), np.sin(v)], quads


def _rotations(corners):
    return [tuple(corners[k:] + corners[:k]) for k in range(3)]


def _face_numbers(faces):
    return {turned: i for i, face in enumerate(faces.tolist()) for turned in _rotations(face)}


def _degenerate(faces):
    edges = {frozenset(pair) for face in faces.tolist() for pair in itertools.combinations(face, 2)}
    return sorted({corners for edge in edges for corners in itertools.product(edge, repeat=3)})


def _boundary(own, other):
    """Yield each edge of the product with its lower end first, and its sign."""
    corners = list(zip(own, other, strict=True))
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        yield (min(start, end), max(start, end)), 1 if start < end else -1


def check_matching(result):
    """The triangles form a closed surface that covers each face once, the right way round."""
    pairs = [(tuple(own), tuple(other)) for own, other in result.triangles.tolist()]
    for side, faces in enumerate((result.source_faces, result.target_faces)):
        numbers, flat = _face_numbers(faces), set(_degenerate(faces))
        covered = [numbers[pair[side]] for pair in pairs if pair[side] not in flat]
        assert sorted(covered) == list(range(len(faces)))
    assert all(len(set(own)) == 3 or len(set(other)) == 3 for own, other in pairs)
    boundary = Counter()
    for pair in pairs:
        for edge, sign in _boundary(*pair):
            boundary[edge] += sign
    assert not any(boundary.values())


def pair_costs(source, target, triangles, vertex_cost, membrane):
    """The documented energy of each pair of triangles."""
    metrics = []
    for side, (points, faces) in enumerate((source, target)):
        a, b, c = points[faces.T]
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
        sides = (points[triangles[:, side, 1:]] - points[triangles[:, side, :1]]) / area**0.5
        metrics.append(sides @ sides.swapaxes(1, 2))
    mean = (metrics[0] + metrics[1]) / 2
    proper = np.all(triangles != np.roll(triangles, 1, 2), 2).T
    areas = sum(
        np.sqrt(np.abs(np.linalg.det(g))) / 2 * on for g, on in zip(metrics, proper, strict=True)
    )
    strain = np.linalg.solve(mean, metrics[1] - metrics[0])
    stretching = np.sqrt(np.linalg.det(mean)) / 2 * np.einsum("nij,nji->n", strain, strain) / 8
    return areas * vertex_cost[triangles[:, 0], triangles[:, 1]].mean(1) + membrane * stretching


def optimum(source, target, vertex_cost, membrane, whole=False):
    """HiGHS's value of the relaxation, or of the integer programme, on the full matrix."""
    own, other = _face_numbers(source[1]), _face_numbers(target[1])
    pairs = [(tuple(a), b) for a in source[1].tolist() for b in [*other, *_degenerate(target[1])]]
    pairs += [(a, tuple(b)) for a in _degenerate(source[1]) for b in target[1].tolist()]
    costs = pair_costs(source, target, np.array(pairs), vertex_cost, membrane)
    pairs = list(itertools.compress(pairs, np.isfinite(costs)))
    faces = len(source[1]) + len(target[1])
    rows, entries = {}, []
    for column, (a, b) in enumerate(pairs):
        for edge, sign in _boundary(a, b):
            entries.append((sign, rows.setdefault(edge, faces + len(rows)), column))
        entries += [(1, own[a], column)] if a in own else []
        entries += [(1, len(source[1]) + other[b], column)] if b in other else []
    values, *places = np.array(entries, np.int32).T
    sums = np.arange(faces + len(rows)) < faces
    constraints = sparse.csr_array((values, places)), sums, sums
    scaled = 1000 * costs[np.isfinite(costs)]
    options = {"mip_rel_gap": 1e-9}
    return (
        optimize.milp(scaled, integrality=int(whole), constraints=constraints, options=options).fun
        / 1000
    )
