import time
import tracemalloc

import numpy as np
import pytest

import liftcore as lc
from tests.runtime.ranks.test_agreement import IMAGE, terraces

TERM = lc.TV(0.05, False)


@pytest.mark.parametrize("kind", [lc.Lifting, lc.ContinuousMaxFlow, lc.SublabelLifting])
def test_bad_input_on_one_rank_ends_all_with_its_message(kind, world):
    cost, last = IMAGE[:5].copy(), world.size - 1
    cost[3, 2, 1] = np.nan if world.rank == last else 0
    with pytest.raises(ValueError if world.rank == last else RuntimeError) as caught:
        kind(cost, TERM, comm=world.comm)
    assert "got NaN at (3, 2, 1)" in str(caught.value)
    assert world.rank == last or f"rank {last} failed" in str(caught.value)
    assert kind(IMAGE[:5], TERM, comm=world.comm).solve(1e-2).status == "converged"


def test_ranks_that_describe_different_problems_are_told(world):
    odd = world.rank == 1
    for name, build in {
        "other axes": lambda: lc.Lifting(IMAGE[:, odd:], TERM, comm=world.comm),
        "weight": lambda: lc.Lifting(IMAGE, lc.TV(1 + odd), comm=world.comm),
        "labels": lambda: lc.Lifting(IMAGE, TERM, np.arange(7) + odd, comm=world.comm),
        "tol": lambda: lc.Lifting(IMAGE, TERM, comm=world.comm).solve(0.1 + odd),
        "spacing": lambda: lc.Multigrid(IMAGE, spacing=1 + odd, comm=world.comm),
    }.items():
        with pytest.raises((ValueError, RuntimeError), match=f"{name} must agree on all ranks"):
            build()


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failure_in_the_middle_of_a_solve_leaves_a_true_result(error, world):
    def callback(result):
        if world.rank == 0 and result.iterations > 30:
            raise error("the disk is full")

    solver = lc.Lifting(IMAGE[world.rows(22)], lc.TV(0.05), comm=world.comm)
    with pytest.raises(RuntimeError if world.rank else error, match="the disk is full"):
        solver.solve(0, callback=callback)
    assert solver.result.lower_bound <= lc.Lifting(IMAGE, lc.TV(0.05)).solve().energy
    with pytest.raises(RuntimeError, match="cannot go on"):
        solver.solve()


def test_one_ranks_wish_to_stop_stops_all(world):
    solver, first = lc.Lifting(IMAGE, lc.TV(0.05), comm=world.comm), world.rank == 0
    assert solver.solve(0, callback=lambda _: first).status == "stopped"
    late = solver.solve(0, time_limit=0.01 if first else None, callback=lambda _: time.sleep(0.02))
    assert late.status == "time_limit"
    world.joined(late)


def test_memory_falls_with_the_ranks(world, monkeypatch):
    monkeypatch.setattr(
        "liftcore.runtime.cpu.pages.HUGE_PAGE", 2**40
    )  # so that tracemalloc sees all
    cost = terraces((128 * world.size, 60), 16).astype(np.float32)

    def peak(rows, comm):
        tracemalloc.start()
        lc.Lifting(rows, TERM, comm=comm).solve(0, max_iter=2)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(cost[:128], world.comm) < 1.5 * peak(cost, None) / world.size
