"""Energies on meshes, scans and photographs, against their recorded optima."""

import csv

import pytest

import liftcore as lc
from bench.graphs import Graph


def references(data, suffix):
    with open(data / "graphs/REFERENCE.tsv") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if suffix in row["file"]]
    assert rows
    return [(data / "graphs" / row["file"], row) for row in rows]


def test_the_optimum_is_proven_and_the_default_is_near_gco(data):
    for path, row in references(data, ".npz"):
        graph = Graph.read(path)
        usual, best = graph.solved("cpu"), graph.solved("cpu", 0)
        assert usual.energy == graph.energy(usual.indices) <= 1.0005 * int(row["gco"])
        assert best.energy == graph.energy(best.indices) <= int(row["gco"])
        if "ring" not in path.name:
            assert best.lower_bound == best.energy == float(row["optimum_or_bound"])


@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_the_competitions_files_reach_their_optima(data):
    for path, row in references(data, ".uai"):
        cost, edges, tables = lc.io.read(path)
        result = lc.Lifting(cost, lc.Pairwise(1, tables), edges=edges).solve(0)
        optimum, is_glass = float(row["optimum_or_bound"]), "Grids" in path.name
        assert result.energy == pytest.approx(optimum, abs=0.03 * -optimum if is_glass else 1e-4)
        assert result.lower_bound <= optimum + 1e-4
