"""Every public name is in the reference, with its arguments and an example that runs."""

import dataclasses
import doctest
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import liftcore as lc

PUBLIC = {
    name: getattr(module, name)
    for module in (lc, lc.operators, lc.io)
    for name in module.__all__
    if callable(getattr(module, name))
}


def described(entry):
    """Return the names that head an item of the docstring, or of a base class's."""
    texts = [inspect.getdoc(owner) or "" for owner in getattr(entry, "__mro__", [entry])]
    heads = re.findall(r"(?m)^(\w+(?:, \w+)*)\n    \S", "\n".join(texts))
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, report = {"np": np, "lc": lc}, []
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    with warnings.catch_warnings():
        failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried and not failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("Warning")])
def test_the_arguments_are_described(name):
    entry = PUBLIC[name]
    if dataclasses.is_dataclass(entry):
        arguments = {field.name for field in dataclasses.fields(entry)}
    else:
        arguments = set(inspect.signature(entry).parameters)
    assert not {name for name in arguments if name[0] != "_"} - described(entry)


def test_the_reference_lists_them_all():
    page = (Path(__file__).parents[2] / "docs/reference/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^   (\w+)$", page)) == sorted(PUBLIC)
