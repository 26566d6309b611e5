"""Graphs of a size and shape that enumeration cannot reach, against other exact methods."""

import maxflow
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

import liftcore as lc
from bench.graphs import Graph
from tests.graphs.oracles import DIRECTIONS


def mesh(nodes, labels, seed=0):
    """Return whole costs with noisy regions, and the edges of a triangulation."""
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 2))
    sides = Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    regions = np.floor(points * 3) @ [1, 3] % labels
    cost = rng.integers(0, 60, (nodes, labels)) + 20 * (regions[:, None] != np.arange(labels))
    return cost, np.unique(np.sort(sides), axis=0)


def max_flow(cost, edges, weights):
    graph = maxflow.Graph[float]()
    nodes = graph.add_nodes(len(cost))
    graph.add_edges(*edges.T, weights, weights)
    graph.add_grid_tedges(nodes, cost[:, 1], cost[:, 0])
    return graph.maxflow()


def check_star(leaves, labels, device):
    cost = np.random.default_rng(0).integers(0, 100, (leaves + 1, labels))
    edges = np.stack([np.zeros(leaves, int), 1 + np.arange(leaves)], 1)
    optimum = (cost[0] + np.minimum(cost[1:], cost[1:].min(1, keepdims=True) + 30).sum(0)).min()
    result = lc.Lifting(cost, lc.Potts(30), edges=edges, device=device).solve(0)
    assert result.energy == result.lower_bound == optimum


@pytest.mark.parametrize("labels", [2, 7])
def test_a_hub_with_a_hundred_thousand_edges(labels):
    check_star(100_000, labels, "cpu")


def test_a_tree_with_a_table_for_each_edge():
    rng, nodes = np.random.default_rng(0), 3000
    parents = (rng.random(nodes - 1) * np.arange(1, nodes)).astype(int)
    cost, tables = rng.integers(0, 50, (nodes, 4)), rng.integers(-50, 50, (nodes - 1, 4, 4))
    below = cost.copy()
    for child in range(nodes - 1, 0, -1):
        below[parents[child - 1]] += (tables[child - 1] + below[child]).min(1)
    edges = np.stack([parents, np.arange(1, nodes)], 1)
    result = lc.Lifting(cost, lc.Pairwise(1, tables), edges=edges).solve(0)
    assert result.energy == result.lower_bound == below[0].min()


@pytest.mark.parametrize("term", [lc.Potts(1), lc.Lipschitz(1, False), lc.Pairwise(1, np.eye(3))])
@pytest.mark.parametrize("edges", [[], np.zeros((0, 2), int), sparse.csr_array((5, 5))])
def test_without_edges_each_node_takes_its_cheapest_label(edges, term):
    cost = np.random.default_rng(0).random((5, 3))
    result = lc.Lifting(cost, term, edges=edges).solve()
    assert np.array_equal(result.indices, cost.argmin(1)) and result.gap == 0
    assert result.energy == pytest.approx(cost.min(1).sum())


def test_one_label_and_one_node():
    assert lc.Lifting([[2], [3]], lc.Pairwise(2, [[4]]), edges=[[0, 1]]).solve().energy == 13
    assert lc.Lifting([[2, 1]], lc.Pairwise(1, np.zeros((0, 2, 2))), edges=[]).solve().energy == 1


@pytest.mark.parametrize("seed", range(8))
def test_two_labels_get_the_minimum_cut(seed):
    """Some nodes are isolated, most have no preference in half the cases, and either label wins."""
    (cost, edges), rng = mesh(3000, 2, seed), np.random.default_rng(seed)
    cost = np.add(cost, [0, 30 * (seed % 3 - 1)])
    cost *= 100 * (rng.random((3000, 1)) < 0.02) if seed % 2 else 1
    edges = edges[edges.min(1) > 20]
    weights = rng.integers(0, 40, len(edges)) / (1, 7)[seed // 4]
    result = lc.Lifting(cost, lc.Potts(weights), edges=edges).solve(0)
    optimum = max_flow(cost, edges, weights)
    assert result.iterations == 1 and result.energy == pytest.approx(optimum, rel=1e-12)
    assert result.lower_bound == (optimum if seed < 4 else pytest.approx(optimum, rel=1e-10))
    assert result.lower_bound <= result.energy


def test_a_seam_on_a_grid_is_cut_at_once():
    weights = np.random.default_rng(0).integers(1, 99, (2, 60, 80))
    cost = np.zeros((60, 80, 2))
    cost[:, 0, 1] = cost[:, -1, 0] = np.inf
    result = lc.Lifting(cost, lc.Potts(list(weights))).solve(0)
    pixels = np.arange(4800).reshape(60, 80)
    pairs = (pixels[:-1], pixels[1:]), (pixels[:, :-1], pixels[:, 1:])
    edges = np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])
    listed = np.append(weights[0, :-1], weights[1, :, :-1])
    optimum = max_flow(np.minimum(cost, 1e9).reshape(-1, 2), edges, listed)
    assert result.iterations == 1 and result.energy == result.lower_bound == optimum


def test_ordered_labels_under_tv_get_the_sum_of_their_cuts():
    """With convex costs, each level set is a minimum cut of its own."""
    _, edges = mesh(2000, 2)
    cost = np.abs(np.random.default_rng(0).integers(0, 12, (2000, 1)) - np.arange(12)) * 5
    levels = [cost[:, [level, level + 1]] - cost[:, [level]] for level in range(11)]
    optimum = cost[:, 0].sum() + sum(max_flow(c, edges, np.ones(len(edges))) for c in levels)
    result = lc.Lifting(cost, lc.TV(1, False), edges=edges).solve(0)
    assert result.energy == result.lower_bound == optimum


@pytest.mark.parametrize(
    ("grid", "connectivity"), [((70, 90), 2), ((9, 21, 23), 2), ((9, 21, 23), 3)]
)
def test_a_stencil_is_its_list_of_edges_on_any_number_of_threads(grid, connectivity):
    cost = np.random.default_rng(0).integers(0, 99, (*grid, 5))
    offsets = [each for each in DIRECTIONS[len(grid)] if np.count_nonzero(each) <= connectivity]
    weights = 1 + np.arange(len(offsets)) % 3
    pixels = np.pad(np.arange(cost[..., 0].size).reshape(grid), 1, constant_values=-1)
    shifted = [np.roll(pixels, np.negative(each), range(len(grid))) for each in offsets]
    rows = np.stack(np.broadcast_arrays(pixels, shifted, weights.reshape(-1, *[1] * len(grid))), -1)
    rows = rows[rows.min(-1) >= 0]
    graph = Graph(cost.reshape(-1, 5), rows[:, :2], rows[:, 2], 1 - np.eye(5, dtype=int))
    listed = graph.solved("cpu", 1e-4)
    one, two = (
        lc.Lifting(cost, lc.Potts(list(weights)), connectivity=connectivity, threads=count).solve()
        for count in (1, 2)
    )
    assert one.energy == graph.energy(one.indices.ravel()) and one.gap <= 1e-3
    assert one.lower_bound <= listed.energy and listed.lower_bound <= one.energy
    assert np.array_equal(one.indices, two.indices) and one.lower_bound == two.lower_bound


def test_lists_give_the_same_on_any_number_of_threads():
    cost, edges = mesh(15_000, 6)
    one, two = (lc.Lifting(cost, lc.Potts(9), edges=edges, threads=n).solve() for n in (1, 2))
    assert np.array_equal(one.indices, two.indices) and one.lower_bound == two.lower_bound


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.lil_array])
def test_a_sparse_matrix_gives_the_edges_and_their_weights(kind):
    cost, edges = mesh(200, 4)
    weights = np.random.default_rng(0).integers(1, 9, len(edges))
    expected = lc.Lifting(cost, lc.Potts(2 * weights), edges=edges).solve(0).energy
    upper = sparse.coo_array((weights, edges.T), (200, 200))
    for matrix in upper, upper.T, upper + upper.T:
        assert lc.Lifting(cost, lc.Potts(2), edges=kind(matrix)).solve(0).energy == expected


def test_costs_and_weights_of_very_different_sizes_keep_their_digits():
    cost, edges = mesh(500, 4)
    plain = lc.Lifting(cost, lc.Potts(7), edges=edges).solve(0)
    tied = np.append(edges, [[0, 500]], 0)
    weights = np.append(np.full(len(edges), 7.0), 1e30)
    for scale in 1e-20, 1, 1e20:
        extended = scale * np.append(cost, [[0] * 4], 0)
        result = lc.Lifting(extended, lc.Potts(scale * weights), edges=tied).solve(1e-6)
        assert result.energy == pytest.approx(scale * plain.energy, rel=1e-6) and result.gap < 1e-6


@pytest.mark.parametrize("equal", [False, True])
def test_forbidden_pairs_that_leave_no_labelling_are_refused(equal):
    """If the neighbours must be equal, a cut finds that out, and else the messages do."""
    table = np.where(np.eye(2) != equal, np.inf, 0)
    cost = [[0, np.inf], [0, 1], [np.inf, 0]]
    with pytest.raises(ValueError, match="no labelling avoids"):
        lc.Lifting(cost, lc.Pairwise(1, table), edges=[[0, 1], [1, 2]]).solve()


@pytest.mark.parametrize("huge", [1e9, 1e30, 1e90])
def test_a_huge_entry_acts_like_a_forbidden_pair(huge):
    cost, edges = mesh(300, 3)
    hard, soft = (
        lc.Lifting(cost, lc.Pairwise(4, [[0, 1, far], [1, 0, 1], [far, 1, 0]]), edges=edges).solve(
            1e-6
        )
        for far in (np.inf, huge)
    )
    assert soft.energy == hard.energy and soft.gap <= 1e-6


def test_entries_of_a_matrix_of_bytes_add_up_beyond_a_byte():
    matrix = sparse.coo_array((np.ones(256, "u1"), ([0] * 256, [1] * 256)), (2, 2))
    assert lc.Lifting([[0, 999], [999, 0]], lc.Potts(1), edges=matrix).solve().energy == 256


def test_an_odd_cycle_that_cannot_be_coloured_has_an_infinite_energy_and_a_warning():
    """Its relaxation is feasible, so no bound can tell."""
    term = lc.Pairwise(1, np.where(np.eye(2), np.inf, 0))
    with pytest.warns(lc.ConvergenceWarning, match="found no labelling"):
        result = lc.Lifting(np.eye(3, 2), term, edges=[[0, 1], [1, 2], [2, 0]]).solve()
    assert result.energy == np.inf and result.gap == 1


@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_a_triangulation_is_coloured_within_its_forbidden_pairs():
    cost, edges = mesh(2000, 6)
    result = lc.Lifting(cost, lc.Pairwise(1, np.where(np.eye(6), np.inf, 0)), edges=edges).solve()
    assert np.all(np.not_equal(*result.indices[edges.T]))
    assert result.lower_bound <= result.energy == cost[range(2000), result.indices].sum()
