import numpy as np
import pytest

import liftcore as lc
from tests import scenes
from tests.labelling.drawn_problems import draw
from tests.labelling.iterate_states import relaxation_alone


def terraces(shape, labels):
    rng = np.random.default_rng(0)
    image = np.indices(shape).sum(0) // 5 % 3 / 2 + rng.normal(0, 0.25, shape)
    cost = np.abs(image[..., None] - np.linspace(0, 1, labels)).clip(0, 0.4)
    return cost + 0.05 * rng.random(cost.shape) - 0.1


IMAGE, VOLUME, CHAIN = terraces((22, 19), 7), terraces((9, 4, 5), 4), terraces((15,), 5)
WEIGHT, MASK = 0.02 + IMAGE[..., 0] ** 2, IMAGE[..., 3] < 0.32
FORBIDDEN = np.where((IMAGE > 0.33) & (np.arange(7) != 3), np.inf, IMAGE)
SEEDS = np.where(IMAGE[..., 0] > 0.345, 2, -1)
JOINT = IMAGE[..., :4, None] + IMAGE[..., None, 3:] + 0.1 * np.eye(4)
CENTRES, UNEVEN = 3 * IMAGE[..., :1], np.arange(7) ** 1.3
TABLE = np.sqrt(np.abs(np.arange(7) - np.arange(7)[:, None])) * (1 + np.tri(7)) - 0.5


def lifting(cost, term, **more):
    return lambda r, **o: lc.Lifting(cost[r], term, **more, **o)


# Each takes some rows, and has its grid's first length and its tolerance.
CASES = {
    "tv": (lifting(IMAGE, lc.TV(0.05, False)), 22, 1e-7),
    "tv volume": (lifting(VOLUME, lc.TV(0.06, False)), 9, 1e-6),
    "tv chain": (lifting(CHAIN, lc.TV(0.1)), 15, 1e-6),
    "tv weights": (
        lambda r, **o: lc.Lifting(
            FORBIDDEN[r], lc.TV([WEIGHT[r], WEIGHT[r, 1:]], False), UNEVEN, (1, 2), MASK[r], **o
        ),
        22,
        1e-5,
    ),
    "isotropic": (lambda r, **o: lc.Lifting(IMAGE[r], lc.TV(WEIGHT[r]), **o), 22, 1e-4),
    "isotropic volume": (lifting(VOLUME, lc.TV(0.06)), 9, 1e-3),
    "quadratic": (lifting(FORBIDDEN, lc.Quadratic(0.02)), 22, 1e-5),
    "huber": (lifting(VOLUME, lc.Huber(0.08, 1.5, False)), 9, 1e-5),
    "lipschitz": (lifting(FORBIDDEN, lc.Lipschitz(2, False)), 22, 1e-4),
    "potts": (
        lambda r, **o: lc.Lifting(IMAGE[r], lc.Potts(WEIGHT[r]), mask=MASK[r], **o),
        22,
        1e-3,
    ),
    "truncated linear": (lifting(VOLUME, lc.TruncatedLinear(0.05, 1.5)), 9, 1e-3),
    "truncated quadratic": (lifting(FORBIDDEN, lc.TruncatedQuadratic(0.03, 2)), 22, 1e-3),
    "table": (lifting(IMAGE, lc.Pairwise(0.03, TABLE)), 22, 1e-3),
    "whole numbers": (lifting(np.round(100 * IMAGE), lc.TV(5, False)), 22, 1e-9),
    "vector potts": (lambda r, **o: lc.VectorLifting(JOINT[r], lc.Potts(0.04), **o), 22, 3e-3),
    "isotropic huber": (lifting(IMAGE[:12], lc.Huber(0.05, 2)), 12, 1e-2),
    "flow": (
        lambda r, **o: lc.ContinuousMaxFlow(IMAGE[r], lc.TV(0.05), seeds=SEEDS[r], **o),
        22,
        1e-3,
    ),
    "flow volume": (
        lambda r, **o: lc.ContinuousMaxFlow(VOLUME[r, ..., ::3], lc.TV(0.1), **o),
        9,
        1e-4,
    ),
    "sublabel": (
        lambda r, **o: lc.SublabelLifting(
            FORBIDDEN[r], lc.TV(0.05), intervals=2, mask=MASK[r], **o
        ),
        22,
        1e-3,
    ),
    "pieces": (
        lambda r, **o: lc.SublabelLifting(
            lc.QuadraticPieces(1, -2 * CENTRES[r], 0), lc.TV(0.2), [-1, 0, 2], **o
        ),
        22,
        1e-4,
    ),
    "joint": (lambda r, **o: lc.VectorLifting(JOINT[r], lc.TV(0.06), **o), 22, 3e-3),
    "separate": (
        lambda r, **o: lc.VectorLifting([VOLUME[r], -VOLUME[r]], lc.TV(0.06, False, "l1"), **o),
        9,
        1e-3,
    ),
    "one channel": (lambda r, **o: lc.VectorLifting([IMAGE[r]], lc.TV(0.05, False), **o), 22, 1e-5),
}


def check_case(world, name, seed, **place):
    build, count, tol = CASES[name]
    shared = build(world.rows(count, seed), comm=world.comm, **place).solve(tol)
    # Ranks run only the relaxation of a sampled cost, so the one process must do the same.
    with relaxation_alone():
        solution, alone = world.joined(shared), build(slice(None), device="cpu").solve(tol / 3)
    assert (shared.status, solution.shape) == ("converged", alone.solution.shape)
    size, bounded = abs(alone.energy) + 10, alone.relaxed_bound == alone.lower_bound
    best = min(alone.energy, alone.relaxed_energy) if bounded else alone.energy
    assert all(record.lower_bound <= best + 1e-12 * size for record in shared.history)
    assert shared.energy >= alone.lower_bound
    assert shared.lower_bound == pytest.approx(alone.lower_bound, abs=5 * tol * size)
    rounding = 5 * tol if alone.relaxed_energy is None else 0.01
    assert shared.energy == pytest.approx(alone.energy, abs=rounding * size)
    assert np.mean(np.isclose(solution, alone.solution, atol=0.2, equal_nan=True)) > 0.9


@pytest.mark.parametrize("name", CASES)
def test_labelling_agrees_with_one_process(name, world):
    check_case(
        world, name, 2 * world.size if name in ("joint", "separate") else world.size + len(name)
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_energy_is_that_of_the_solution_under_any_options(seed, world):
    draw(seed, on_ranks=True, small=True).check_on_ranks(world, seed)


def test_a_stiff_term_finds_the_best_constant_of_all_ranks(world):
    costs, rows = np.random.default_rng(0).random((2, 16, 8, 4)), world.rows(16)
    solver = lc.VectorLifting(list(costs[:, rows]), lc.TV(1e3, False, "l1"), comm=world.comm)
    assert solver.solve(max_iter=0).energy == pytest.approx(costs.sum((1, 2)).min(1).sum())


def test_a_rank_may_hold_one_pixel_of_a_chain(world):
    weights, rows = np.linspace(0.1, 0.3, 15), world.rows(15, seed=1)
    shared = lc.Lifting(CHAIN[rows], lc.TV(weights[rows]), comm=world.comm).solve(1e-6)
    assert shared.energy == pytest.approx(lc.Lifting(CHAIN, lc.TV(weights)).solve(1e-6).energy)


def test_flows_add_up_to_the_bound(world):
    solver = CASES["flow"][0](rows := world.rows(22), comm=world.comm)
    result, flows = solver.solve(1e-4), solver.flows()
    assert flows.through_labels.shape == IMAGE[rows].shape
    total = sum(world.gather(flows.through_labels[..., 0].sum()))
    assert total == pytest.approx(result.lower_bound, rel=1e-4)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("shape, plain", [((45, 50), True), ((21, 9, 12), False), ((50,), True)])
def test_multigrid_agrees_with_one_process(shape, plain, boundary, world, monkeypatch, **place):
    monkeypatch.setattr("liftcore.solvers.multigrid.v_cycle.LEAST_SHARED_POINTS", 30)
    rng, rows = np.random.default_rng(0), world.rows(shape[0], world.size)
    rhs, options = rng.normal(1, size=shape), {}
    if not plain:
        options = {"coefficient": rng.uniform(1, 5, shape), "mask": rng.random(shape) < 0.6}
    own = {name: array[rows] for name, array in options.items()}
    shared = lc.Multigrid(rhs[rows], boundary, comm=world.comm, **own, **place).solve(1e-9)
    alone = lc.Multigrid(rhs, boundary, **options).solve(1e-9)
    np.testing.assert_allclose(world.joined(shared), alone.solution, atol=1e-6)
    assert shared.energy == pytest.approx(alone.energy, rel=1e-10)
    assert shared.iterations <= max(alone.iterations, 6) + 1


@pytest.mark.parametrize("method", ["lifting", "sublabel"])
def test_stereo_agrees_with_one_process(method, world):
    left, right = (image[:24] for image in scenes.box_pair()[:2])
    shared, alone = (
        lc.stereo(left, right, (0, 9), method=method, tol=3e-3, comm=comm)
        for comm in (world.comm, None)
    )
    assert shared.lower_bound == pytest.approx(alone.lower_bound, rel=3e-3)
    assert np.mean(np.abs(shared.solution - alone.solution) < 0.5) > 0.97


@pytest.mark.parametrize("name", ["potts", "table", "isotropic", "flow", "vector potts"])
def test_marginals_agree_with_one_process(name, world):
    build, count, tol = CASES[name]
    rows = world.rows(count, 2 * world.size)
    found = []
    for solver in build(rows, comm=world.comm), build(slice(None)):
        solver.solve(tol)
        kind, values = solver.marginals()
        values = np.nan_to_num(values[0] if isinstance(values, list) else values)
        found.append(values.argmax(-1) if kind == "shares" else values.argmin(-1))
    assert np.mean(found[0] == found[1][rows]) > 0.85
