"""Every solver and task gives the same answer beside others, and in a forked child."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bench.catalogue import CASES

EXTRA = {"ShapeMatching": {"descriptors": 0}, "fit_tensors": {"weight": 0.1}}
NAMES = [name for name in CASES if name != "match_shapes"]


def answer(name):
    arguments = CASES[name].arguments((8,) if name == "ShapeMatching" else (40, 72))
    result = CASES[name].run(arguments | EXTRA.get(name, {}), max_iter=2, threads=2)
    return result.energy, result.solution.tobytes()


@pytest.fixture(scope="module")
def alone():
    return [answer(name) for name in NAMES]


def test_in_threads(alone):
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(answer, [name for name in NAMES for _ in range(2)]))
    assert answers[::2] == answers[1::2] == alone


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_fork_in_the_middle_of_a_solve(alone):
    solving, forked = threading.Event(), threading.Event()
    case = CASES["SublabelLifting"]
    options = {"tol": 0, "max_iter": 10**9, "threads": 2}
    options["callback"] = lambda _: solving.set() or forked.is_set()
    with ThreadPoolExecutor(1) as thread:
        busy = thread.submit(case.run, case.arguments((150, 150)), **options)
        try:
            assert solving.wait(60)
            child = multiprocessing.get_context("fork").Pool(1)
        finally:
            forked.set()
    with child:
        assert child.map_async(answer, NAMES).get(120) == alone
    assert busy.result().status == "stopped"
