"""What was released keeps working. Names, arguments, fields and flags may only be added."""

import pickle

import pytest

import liftcore as lc
from liftcore.runtime import cpu
from tests.package import interface

RELEASED, PRESENT = interface.released(), interface.described()


def split(parameters):
    """Return the positional names, all names, and those that a call must give."""
    positional = parameters.partition("*")[0].replace("=", "").split()
    words = parameters.replace("*", "").split()
    return positional, {w.rstrip("=") for w in words}, {w for w in words if not w.endswith("=")}


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_means_the_same(name):
    then, now = split(RELEASED["calls"][name]), split(PRESENT["calls"][name])
    assert now[0][: len(then[0])] == then[0]
    assert now[1] >= then[1]
    assert now[2] <= then[2]


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_result_keeps_its_fields(name):
    assert set(PRESENT["results"][name].split()) >= set(RELEASED["results"][name].split())


def test_the_history_keeps_its_order():
    record = lc.Multigrid([1.0]).solve().history[0]
    assert record._fields[:6] == (
        "iteration",
        "seconds",
        "energy",
        "lower_bound",
        "gap",
        "residual",
    )
    assert pickle.loads(b"cliftcore.result\nRecord\n.") is type(record)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_flags(name):
    for flag, form in RELEASED["commands"][name].items():
        (count, *choices), now = form.split(), PRESENT["commands"][name][flag].split()
        assert now[0] == count, flag
        assert len(now) == 1 or (choices and set(now[1:]) >= set(choices)), flag


@pytest.mark.parametrize("name", RELEASED["modules"])
def test_an_old_pickle_finds_its_class(name):
    reference = f"c{RELEASED['modules'][name]}\n{name.rpartition('.')[2]}\n."
    assert pickle.loads(reference.encode()) is interface.public_names()[name]


def test_a_simd_level_that_is_not_built_gives_way_to_a_narrower_one(monkeypatch):
    monkeypatch.setattr(cpu, "runnable_levels", lambda: ["avx512", "avx2", "portable"])
    monkeypatch.setattr(cpu, "supported_levels", lambda: ["avx512", "portable"])
    monkeypatch.setenv("LIFTCORE_SIMD", "avx2")
    assert cpu.simd_level() == "portable"
