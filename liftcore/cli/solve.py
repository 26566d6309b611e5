"""`liftcore solve`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core.regularizers import Pairwise
from liftcore.io import tables
from liftcore.io.files import check_writable
from liftcore.io.uai import read_uai
from liftcore.solvers.lifting import Lifting


def add_command(commands: Any) -> None:
    summary = "find the most probable labelling of a Markov random field"
    parser = inputs.task_parser(commands, "solve", summary, "model.uai -o labels.txt", run)
    text = "a UAI file whose factors have one or two variables"
    parser.add_argument("model", type=Path, help=text)
    text = "the label of each variable, from 0: .txt, .csv or .npy"
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help=text)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs.check_targets(arguments, [path := arguments.model])
    if arguments.output:
        check_writable(arguments.output, tables.TABLE_SUFFIXES)
    model = read_uai(path)
    with Run(arguments, cost=path, table=path) as solving:
        options, term = solving.options(), Pairwise(1, model.tables)
        place = {name: options.pop(name) for name in ("device", "threads")}
        with Lifting(model.cost, term, edges=model.edges, **place) as solver:
            result = solver.solve(**options)
        if arguments.output:
            assert result.indices is not None
            tables.write_table(arguments.output, result.indices)
        return solving.report(result, {})
