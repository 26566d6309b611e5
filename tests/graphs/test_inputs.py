"""Bad arguments for a graph or a stencil are named."""

import numpy as np
import pytest
from scipy import sparse

import liftcore as lc

NODES, IMAGE, PATH = np.zeros((4, 3)), np.zeros((4, 5, 3)), [[0, 1], [1, 2], [2, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": [[0, 1], [2, 4]]}, r"edges must be node numbers from 0 to 3, got 4 at \(1, 1\)"),
        ({"edges": [[0, -1]]}, "got -1"),
        ({"edges": np.array([[0, 2**32 + 1]])}, "node numbers from 0 to 3"),
        ({"edges": [[0, 1.5]]}, "got 1.5"),
        ({"edges": [[0, np.nan]]}, "got NaN"),
        ({"edges": [[0, 1], [2, 2]]}, "edge 1 is a loop at node 2"),
        ({"edges": np.transpose(PATH)}, r"a row of two node numbers .* \(2, 3\)"),
        ({"edges": np.eye(4, dtype=bool)}, "or be a sparse matrix"),
        ({"edges": sparse.csr_array((4, 5))}, r"each of the 4 nodes, got shape \(4, 5\)"),
        ({"edges": sparse.csr_array(np.eye(4))}, "loop at node 0"),
        ({"edges": sparse.csr_array(-np.eye(4, k=1))}, "edges must be finite and not negative"),
        ({"cost": IMAGE}, r"cost must have the shape \(nodes, labels\)"),
        ({"regularizer": lc.Potts([1, 2, 3, 4])}, "one for each of the 3 edges"),
        ({"regularizer": lc.Pairwise(1, np.zeros((2, 3, 3)))}, r"each edge with shape \(3, 3, 3\)"),
        ({"regularizer": lc.Pairwise(1, np.zeros((3, 2, 2)))}, "each of the 3 labels"),
        ({"regularizer": lc.Pairwise(1, np.full((3, 3), np.inf))}, "forbids every pair"),
        ({"regularizer": lc.Potts(1e308)}, "overflows"),
        ({"spacing": 2}, "do not go with edges"),
        ({"connectivity": 2}, "do not go with edges"),
        ({"initial": [0, 1, 2]}, r"initial must have a label for each node, with shape \(4,\)"),
        ({"initial": [0, 1, 2, 3]}, r"initial must be among the labels.* got 3 at \(3,\)"),
        ({"initial": [0, 1, 2, 0.5]}, "got 0.5"),
    ],
)
def test_on_a_graph(changes, message):
    with pytest.raises(ValueError, match=message):
        lc.Lifting(**{"cost": NODES, "regularizer": lc.Potts(1), "edges": PATH} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"connectivity": 8}, "connectivity must be at most 2.* 2 gives 8 neighbours"),
        ({"connectivity": 0}, "connectivity must be 1 or more"),
        ({"regularizer": lc.TV(1)}, r"TV\(..., isotropic=False\)"),
        ({"regularizer": lc.Potts([1, 2])}, "each of the 4 directions"),
        ({"regularizer": lc.Potts([1, 1, 1, np.ones((3, 5))])}, r"weight\[3\] .* \(3, 4\)"),
        ({"regularizer": lc.Pairwise(1, np.zeros((2, 3, 3)))}, "one for each direction"),
    ],
)
def test_on_a_stencil(changes, message):
    with pytest.raises(ValueError, match=message):
        lc.Lifting(**{"cost": IMAGE, "regularizer": lc.Potts(1), "connectivity": 2} | changes)


def test_a_graph_that_does_not_fit_is_refused_before_it_is_built():
    edges = np.stack([np.arange(9999), 1 + np.arange(9999)], 1)
    with pytest.raises(MemoryError, match="smaller graph"):
        lc.Lifting(np.zeros((10_000, 16)), lc.Potts(1), edges=edges, memory=1e6)


def test_the_users_arrays_are_neither_changed_nor_kept():
    rng = np.random.default_rng(0)
    given = rng.random((4, 3)), rng.random(3), rng.random((3, 3, 3)), np.array(PATH, np.int32)
    cost, weight, tables, edges = copies = [array.copy() for array in given]
    solvers = [lc.Lifting(cost, lc.Pairwise(weight, tables), edges=edges) for _ in range(2)]
    expected = solvers[0].solve()
    assert all(map(np.array_equal, given, copies))
    for array in copies:
        array[:] = 0
    assert solvers[1].solve().energy == expected.energy


@pytest.mark.parametrize("table", [np.zeros((2, 3, 3)), np.diag([0, np.inf, 0])])
def test_other_solvers_refuse_such_tables(table):
    with pytest.raises((TypeError, ValueError), match=r"table|regularizer"):
        lc.VectorLifting(np.zeros((4, 5, 3, 3)), lc.Pairwise(1, table))


def test_the_weights_of_diagonals_may_have_the_shape_of_their_edges():
    cost, weights = (
        np.random.default_rng(0).random((4, 5, 3)),
        np.arange(80.0).reshape(4, 4, 5) / 200,
    )
    cut = [weights[0, :-1], weights[1, :, :-1], weights[2, :-1, :-1], weights[3, :-1, 1:]]
    whole, own = (lc.Lifting(cost, lc.Potts(w), connectivity=2).solve() for w in (weights, cut))
    assert whole.energy == own.energy
