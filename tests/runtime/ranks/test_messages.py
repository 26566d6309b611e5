"""What ranks send each other, and how they share a machine."""

import os

import numpy as np
import pytest
from mpi4py import MPI

from liftcore.core import devices
from liftcore.runtime import machine
from liftcore.runtime.mpi import ranks as module


@pytest.fixture
def ranks():
    return module.ranks_of(MPI.COMM_WORLD)


def test_the_library_is_the_launchers():
    assert MPI.get_vendor()[0] == os.environ["LIFTCORE_TEST_MPI"]


@pytest.mark.parametrize("limit", [7, 8, 80])
def test_long_messages_go_in_parts(limit, ranks, monkeypatch):
    monkeypatch.setattr(module, "MOST_MESSAGE_BYTES", limit)
    own = np.arange(30.0) + ranks.rank
    with ranks.swapping(own, -own) as arrived:
        pass
    assert not ranks.has_before or np.array_equal(arrived[0], 1 - own)
    assert not ranks.has_after or np.array_equal(arrived[1], own + 1)
    for length in range(9):
        assert ranks.gather("x" * length + str(ranks.rank))[1] == "x" * length + "1"


def test_a_halo_of_two_gibibytes(ranks):
    own = np.zeros(2**31 + 5, np.uint8)
    own[[0, 2**30, -1]] = ranks.rank + 1
    with ranks.swapping(own, own) as arrived:
        pass
    assert arrived[1 - ranks.rank][[0, 1, 2**30, -1]].tolist() == [n := 2 - ranks.rank, 0, n, n]


@pytest.mark.parametrize("bound", [False, True])
def test_ranks_in_one_cpuset_share_it(bound, ranks, monkeypatch):
    monkeypatch.undo()  # conftest.py may have fixed the threads
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    cores = frozenset(range(12 * ranks.rank * bound, 12 * (ranks.rank * bound + 1)))
    monkeypatch.setattr(machine, "allowed_cores", lambda: cores)
    monkeypatch.setattr(machine, "usable_cores", lambda: 12)
    assert devices.share(ranks, "cpu", None)[1] == (12 if bound else 12 // ranks.size)
