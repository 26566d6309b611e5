import multiprocessing
import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from bench.catalogue import CASES
from liftcore.runtime import library_threads
from liftcore.runtime.library_threads import blas_threads

# These call no BLAS, and should not pay for loading SciPy's.
OWN_KERNELS_ONLY = {"Lifting", "ContinuousMaxFlow", "SublabelLifting", "VectorLifting"}


@pytest.fixture
def pool_sizes():
    """Gives each BLAS two threads, and returns a function for how many they have."""
    threaded = [pool for pool in library_threads._pools() if pool.threading_layer != "disabled"]
    paths = {pool.filepath for pool in threaded}
    pools = ThreadpoolController().select(filepath=list(paths))
    with pools.limit(limits=2):
        yield lambda: {pool["num_threads"] for pool in pools.info()}
        assert {pool["num_threads"] for pool in pools.info()} == {2}


def test_the_least_limit_of_overlapping_callers_holds(pool_sizes):
    first, second = blas_threads(1), blas_threads(8)
    first.__enter__(), second.__enter__()
    assert pool_sizes() == {1}
    first.__exit__(None, None, None)
    assert pool_sizes() == {2}
    second.__exit__(None, None, None)


@pytest.mark.parametrize("name", sorted(CASES.keys() - OWN_KERNELS_ONLY))
def test_one_thread_holds_from_the_input_to_the_last_iteration(name, pool_sizes):
    class Watched:
        def __init__(self, array):
            self.array = array

        def __array__(self, dtype=None, copy=None):
            seen["input"] = pool_sizes()
            return np.asarray(self.array, dtype)

    def callback(_):
        seen["solve"] = pool_sizes()

    seen, arguments = {}, CASES[name].arguments((8,) if "hape" in name else (40, 37))
    first, value = next(iter(arguments.items()))
    arguments[first] = (Watched(value[0]), value[1]) if "hape" in name else Watched(value)
    CASES[name].run(arguments, threads=1, tol=0, max_iter=2, callback=callback)
    assert seen == {"input": {1}, "solve": {1}}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_not_held_to_another_threads_limit(pool_sizes):
    limited, forked = threading.Event(), threading.Event()

    def hold():
        with blas_threads(1):
            limited.set()
            forked.wait(60)

    def check():
        assert pool_sizes() == {2}

    (thread := threading.Thread(target=hold)).start()
    limited.wait(60)
    (child := multiprocessing.get_context("fork").Process(target=check)).start()
    forked.set(), thread.join(), child.join()
    assert child.exitcode == 0
