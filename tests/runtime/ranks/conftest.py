"""These tests run on every rank at once: tests/runtime/test_mpi.py starts them."""

import numpy as np
import pytest

from liftcore.cli import launcher
from liftcore.runtime.mpi.ranks import ranks_of


class World:
    def __init__(self, comm):
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.gather = ranks_of(comm).gather

    def rows(self, count, seed=0):
        """Uneven slabs. With an odd seed, the first has a single row."""
        places = np.arange(2, count - 1, 2)
        cuts = np.random.default_rng(seed).choice(places, self.size - 1, replace=False)
        ends = [0, *sorted([1, *cuts[1:]] if seed % 2 else cuts), count]
        return slice(ends[self.rank], ends[self.rank + 1])

    def joined(self, result):
        """Return the whole solution, once all ranks are seen to have the same figures."""
        figures = result.energy, result.lower_bound, result.residual, result.iterations
        assert len(set(self.gather(figures))) == 1
        return np.concatenate(self.gather(result.solution))


@pytest.fixture
def world():
    if (comm := launcher.world()) is None:
        pytest.skip("runs under mpiexec")
    return World(comm)
