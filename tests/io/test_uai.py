"""UAI files, and the command that solves one."""

import itertools
import json
import math

import numpy as np
import pytest

import liftcore as lc
from liftcore.cli import main

# Variables with 2, 3 and 2 labels. The pair (1, 0) is listed backwards, and the last factor is a
# constant.
MODEL = """MARKOV
3
2 3 2
6
1 0
2 1 0
2 1 2
1 0
2 0 1
0

2
 0.4 0.6
6
 1 2  3 0  5 6
6
 0.5 4  2 1e-400  1 0.125
2
 3 1
6
 2 1 1  1 1 0.25
1
 2
"""


def probability(a, b, c):
    pair = [[1, 2], [3, 0], [5, 6]][b][a] * [[2, 1, 1], [1, 1, 0.25]][a][b]
    return [0.4, 0.6][a] * [3, 1][a] * pair * [[0.5, 4], [2, 0], [1, 0.125]][b][c] * 2


LABELLINGS = list(itertools.product(range(2), range(3), range(2)))


def written(folder, text, encoding="utf-8"):
    (path := folder / "model.uai").write_bytes(text.encode(encoding))
    return path


def test_the_energy_is_the_negative_logarithm_of_the_product(tmp_path):
    cost, edges, tables = model = lc.io.read(written(tmp_path, MODEL))
    assert model._fields == ("cost", "edges", "tables") and cost[0, 2] == cost[2, 2] == np.inf
    for labels in map(np.array, LABELLINGS):
        energy = cost[range(3), labels].sum() + tables[(range(3), *labels[edges.T])].sum()
        assert math.exp(-energy) == pytest.approx(probability(*labels))
    assert tables[1, 1, 1] == pytest.approx(400 * math.log(10))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (MODEL.replace("\n", "\r\n"), "utf-8-sig"),
        (MODEL.replace("\n", "\r"), "utf-16"),
        (" ".join(MODEL.split()), "ascii"),
        (MODEL.replace(" ", "\t\xa0").replace("\n", "  # é\n"), "utf-8"),
        (MODEL.replace("MARKOV", "bayes").replace("1e-400", "1E\u2212400"), "utf-8"),
    ],
)
def test_it_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    clean = lc.io.read(written(tmp_path, MODEL))
    assert all(map(np.array_equal, clean, lc.io.read(written(tmp_path, text, encoding))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 1 2\n", "3 0 1 2\n", r"factor 2 is of higher order: .* 3 variables \[0, 1, 2\]"),
        ("2 1 2\n", "2 1 1\n", "factor 2 has variable 1 twice"),
        ("2 1 2\n", "2 1 3\n", "line 7 should hold a variable of factor 2, from 0 to 2, got '3'"),
        ("MARKOV", "MRF", "line 1 should hold MARKOV or BAYES, got 'MRF'"),
        ("2 3 2", "2 0 2", "line 3 should hold the number of labels of variable 1"),
        ("0.4 0.6", "0,4 0,6", "line 13 should hold the entries of factor 0.* got '0,4'"),
        ("0.4 0.6", "0.4 -0.6", "not their logarithms, got '-0.6'"),
        ("0.4 0.6", "nan 1", "got 'nan'"),
        ("0.4 0.6", "1 inf", "got 'inf'"),
        ("2\n 3 1", "3\n 3 1 1", "the number of entries of factor 3, which is 2, got '3'"),
        ("1\n 2\n", "1\n", "ends before the entries of factor 5"),
        ("1\n 2\n", "1\n 2\n7\n", "line 24 should hold nothing after the last"),
        ("3\n2 3", "999999999\n2 3", "should hold the number of labels"),
        ("0.4 0.6", "0 0", "every label of variable 0 has a potential of 0"),
        (MODEL, "", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, old, new, message):
    with pytest.raises(lc.io.FileError, match=f"model.uai: .*{message}"):
        lc.io.read(written(tmp_path, MODEL.replace(old, new)))


def test_the_command_writes_the_most_probable_labels(tmp_path, capsys):
    path, output = written(tmp_path, MODEL), tmp_path / "labels.txt"
    assert main(["solve", str(path), "-o", str(output), "--tol", "0", "--json"]) == 0
    best = max(LABELLINGS, key=lambda labels: probability(*labels))
    assert output.read_text().split() == list(map(str, best))
    figures = json.loads(capsys.readouterr().out)
    assert (
        figures["lower_bound"] <= figures["energy"] == pytest.approx(-math.log(probability(*best)))
    )


def test_the_command_names_the_file_of_an_impossible_model(tmp_path, capsys):
    path = written(tmp_path, "MARKOV 2 2 2 3 1 0 1 1 2 0 1  2 1 0  2 0 1  4 1 0 0 1")
    assert main(["solve", str(path)]) == 1
    assert f"{path}: table and cost forbid so much" in capsys.readouterr().err
    assert main(["solve", str(path), "-o", str(tmp_path / "labels.png")]) == 1
    assert "must end in .txt" in capsys.readouterr().err
