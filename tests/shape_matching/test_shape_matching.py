import numpy as np
import pytest
import trimesh

import liftcore as lc
from bench.animals import ball, creature
from bench.shapes import disguised
from liftcore.runtime import machine
from liftcore.solvers.shape_matching import column_generation, product_solver
from tests.shape_matching import oracles as shapes


def small_case(seed, counts=(7, 9)):
    """A third of the costs are random, which makes the relaxation fractional."""
    source, target = (ball(count, seed + count) for count in counts)
    noise = np.random.default_rng(seed).random(counts)
    distance = np.linalg.norm(source[0][:, None] - target[0], axis=2)
    return source, target, noise + distance * (seed % 3)


def check_result(solver, source, target, membrane):
    result = solver.result
    shapes.check_matching(result)
    costs = shapes.pair_costs(source, target, result.triangles, solver.vertex_cost, membrane)
    assert result.energy == pytest.approx(costs.sum(), rel=1e-9, abs=1e-12)
    matched = set(map(tuple, result.triangles.swapaxes(1, 2).reshape(-1, 2).tolist()))
    assert set(enumerate(result.solution.tolist())) <= matched


def check_against_highs(seed, device):
    source, target, cost = small_case(seed)
    membrane, descriptors = (0.0, 0.3, 2.0, 0.05)[seed % 4], float(seed % 4 == 3)
    cost[0, :3] = np.inf if seed % 2 else -1
    solver = lc.ShapeMatching(
        source, target, cost, descriptors=descriptors, membrane=membrane, device=device
    )
    optimum = shapes.optimum(source, target, solver.vertex_cost, membrane)
    for iterations in 0, 1, 2, 10, 50:
        assert solver.solve(max_iter=iterations).lower_bound <= optimum + 1e-12
    result = solver.solve(tol=1e-5)
    assert optimum * (1 - 3e-5) - 3e-5 <= result.lower_bound <= optimum + 1e-12
    assert result.relaxed_energy == pytest.approx(optimum, abs=3e-5 * (optimum + 2))
    assert (result.status, result.bound_for) == ("converged", "full")
    check_result(solver, source, target, membrane)


@pytest.mark.parametrize("seed", range(12))
def test_the_relaxation_matches_highs(seed):
    check_against_highs(seed, "cpu")


@pytest.mark.parametrize("seed", range(3))
def test_the_integer_optimum_lies_between_bound_and_energy(seed):
    source, target, cost = small_case(seed, (5, 6))
    result = lc.ShapeMatching(source, target, cost, descriptors=0, bending=0).solve(tol=1e-5)
    optimum = shapes.optimum(source, target, cost, 0.05, whole=True)
    assert result.lower_bound <= optimum <= result.energy + 1e-12
    assert result.gap == pytest.approx(
        (result.energy - result.lower_bound) / (result.energy - 2 * cost.min()), abs=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_prices_are_below_every_listed_column_for_any_duals(seed):
    source, target, cost = small_case(seed, (11, 14))
    programme = lc.ShapeMatching(source, target, cost, descriptors=0, device="cpu")._programme
    product, groups = programme._host, programme.size.groups
    product.duals[:] = np.random.default_rng(seed).normal(size=len(product.duals)) / 2
    columns, least = product.columns(np.arange(groups), np.inf), np.full(groups, np.inf)
    np.minimum.at(least, columns["key"] >> 20, columns["reduced"])
    for enough in np.quantile(least, [0.2, 1]):
        prices, exact = product.price(enough, np.inf), least < enough
        assert np.all(prices <= least) and np.all(prices[~exact] >= enough - 1e-6 * abs(enough))
        np.testing.assert_allclose(prices[exact], least[exact], rtol=1e-6)


def test_the_bound_covers_columns_that_never_enter(monkeypatch):
    monkeypatch.setattr(column_generation, "NEIGHBOURS", 1)
    monkeypatch.setattr(column_generation, "ENTERING", 0)
    source, target, cost = small_case(1)
    solver = lc.ShapeMatching(source, target, cost, descriptors=0, bending=0)
    optimum = shapes.optimum(source, target, cost, 0.05)
    assert 0.8 * optimum < solver.solve(tol=0, max_iter=3000).lower_bound <= optimum


@pytest.mark.parametrize("descriptors", [0, 1])
@pytest.mark.parametrize("mesh", [ball(6), creature(60)[0], shapes.torus()])
def test_a_disguised_copy_gives_the_identity(mesh, descriptors):
    copy, numbers = disguised(mesh)
    result = lc.ShapeMatching(
        trimesh.Trimesh(*mesh, process=False), copy, descriptors=descriptors
    ).solve()
    assert np.array_equal(result.solution, numbers)
    assert result.energy < 1e-9
    assert result.gap == 0
    shapes.check_matching(result)


def test_unlike_meshes_are_rounded_to_a_matching():
    source, target = creature(90)[0], creature(70, seed=1, bend=0.5)[0]
    solver = lc.ShapeMatching(source, target)
    assert solver.solve().gap < 0.01
    check_result(solver, source, target, 0.05)


@pytest.mark.parametrize("spoilt", [0.1, 0.3])
def test_rounding_fills_wide_gaps(spoilt):
    solver = lc.ShapeMatching(creature(60)[0], creature(50, seed=1)[0])
    best = solver.solve()
    programme = solver._programme
    programme.primal[np.random.default_rng(0).random(len(programme.primal)) < spoilt] = 0
    solver._matching = None
    solver._round()
    result = solver.solve(max_iter=0)
    shapes.check_matching(result)
    assert result.energy < 1.2 * best.energy


def test_it_says_when_it_has_no_matching(monkeypatch):
    source, target, cost = small_case(0)
    solver = lc.ShapeMatching(source, target, cost, descriptors=0)
    result = solver.solve(max_iter=0)
    assert (result.triangles, result.energy, result.gap) == (None, np.inf, np.inf)
    assert np.array_equal(result.solution, solver.vertex_cost.argmin(1))
    monkeypatch.setattr(product_solver.ProductSolver, "_offer", lambda *_: None)
    with pytest.warns(lc.ConvergenceWarning, match="found no matching"):
        assert solver.solve().triangles is None


def test_the_cost_decides_between_equal_matchings():
    points = np.r_[np.eye(3), -np.eye(3)]
    octahedron = trimesh.Trimesh(points).convex_hull
    for turn in [1, 2, 0], [2, 0, 1]:
        cost = np.linalg.norm(octahedron.vertices[:, None, turn] - octahedron.vertices, axis=2)
        result = lc.ShapeMatching(octahedron, octahedron, cost).solve()
        assert np.array_equal(result.solution, cost.argmin(1))


def test_scaling_and_shifting_the_cost_changes_nothing():
    source, target, cost = small_case(1)
    plain, moved = (
        lc.ShapeMatching(
            source, target, scale * cost + shift, descriptors=0, bending=0, membrane=scale
        ).solve()
        for scale, shift in ((1, 0), (1e40, -3e42))
    )
    assert np.array_equal(plain.triangles, moved.triangles)
    assert moved.energy == pytest.approx(1e40 * plain.energy - 6e42)


def test_the_number_of_threads_changes_nothing():
    meshes = creature(110)[0], creature(100, seed=1)[0]
    cost = np.linalg.norm(meshes[0][0][:, None] - meshes[1][0], axis=2)
    one, many = (
        lc.ShapeMatching(*meshes, cost, descriptors=0, threads=n).solve(max_iter=400)
        for n in (1, 8)
    )
    assert (one.lower_bound, one.relaxed_energy) == (many.lower_bound, many.relaxed_energy)


def test_faces_without_area_have_finite_energy():
    source, target, cost = small_case(1)
    a, b, c = source[1][0]
    source[0][a] = source[0][b] = source[0][c]
    result = lc.ShapeMatching(source, target, cost).solve()
    assert 0 < result.lower_bound <= result.energy < np.inf
    shapes.check_matching(result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": np.zeros((9, 7))}, r"cost must have the shape \(7, 9\)"),
        ({"cost": np.where(np.eye(7, 9), np.nan, 0)}, r"cost must be .* NaN at \(0, 0\)"),
        ({"cost": np.full((7, 9), -np.inf)}, "cost must be"),
        ({"cost": np.where(np.arange(9) == 4, np.inf, np.ones((7, 1)))}, "target vertex 4"),
        ({"membrane": -1}, "membrane must be 0 or more"),
        ({"bending": np.inf}, "bending must be finite"),
        ({"device": "gpu"}, "device must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        lc.ShapeMatching(*small_case(0)[:2], **change)


def test_too_many_faces_are_refused(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"1996 faces needs [\d,]+ bytes.*match_shapes"):
        lc.ShapeMatching(ball(1000), ball(1000))
