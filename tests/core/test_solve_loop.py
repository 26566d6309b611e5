"""Stopping, resuming, interruption and threads."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import liftcore as lc
from liftcore.core import devices, loop
from liftcore.runtime import machine
from tests.labelling.oracles import random_case

both_kinds = pytest.mark.parametrize("isotropic", [False, True])


def hard_case(isotropic=False, grid=(40, 45), labels=8):
    return random_case(0, grid, labels, isotropic, plain=True)


@both_kinds
def test_resuming_goes_on(isotropic):
    solver = hard_case(isotropic).solver()
    assert solver.result is None
    first = solver.solve(tol=1e-2)
    kept = first.solution.copy()
    second = solver.solve(tol=1e-5)
    assert solver.result is second
    assert second.history[: len(first.history)] == first.history
    assert second.iterations > first.iterations
    assert second.seconds > first.seconds
    assert second.iterations < 1.3 * hard_case(isotropic).solver().solve(tol=1e-5).iterations
    assert np.array_equal(first.solution, kept)
    assert solver.solve(tol=1e-3).iterations == second.iterations


@both_kinds
def test_history_only_improves(isotropic):
    result = hard_case(isotropic).solver(rounding="best").solve(tol=1e-5)
    iterations, seconds, energies, bounds, _, residuals = np.array(result.history).T
    assert np.all(np.diff([iterations, seconds, -energies, bounds]) >= 0)
    assert (iterations[-1], energies[-1]) == (result.iterations, result.energy)
    assert residuals[-1] == result.residual


def test_max_iter_counts_each_call():
    solver = hard_case().solver()
    results = [solver.solve(tol=0, max_iter=n) for n in (0, 3, 4)]
    assert [(r.status, r.iterations) for r in results] == [("max_iter", n) for n in (0, 3, 7)]


def test_only_the_default_limit_warns(monkeypatch):
    monkeypatch.setattr(loop.Solver, "_default_max_iter", 2)
    with pytest.warns(lc.ConvergenceWarning, match="default limit of 2 iterations") as caught:
        assert hard_case().solver().solve().status == "max_iter"
    assert caught[0].filename == __file__


def test_time_limit(monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(loop.time, "perf_counter", lambda: float(next(clock)))
    solver = hard_case().solver()
    assert solver.solve(tol=0, time_limit=0).iterations == 0
    result = solver.solve(tol=0, time_limit=12)
    assert result.status == "time_limit"
    assert 0 < result.iterations < 20


def test_callback_stops():
    seen = []
    result = hard_case().solver().solve(tol=0, callback=lambda r: seen.append(r) or len(seen) == 2)
    assert (result.status, len(seen), result.energy) == ("stopped", 2, seen[-1].energy)


def test_an_error_in_the_callback_keeps_the_answer():
    solver = hard_case().solver()
    with pytest.raises(RuntimeError, match="already solving"):
        solver.solve(callback=lambda _: solver.solve())
    assert (solver.result.status, solver.result.iterations) == ("stopped", 1)
    assert solver.solve().status == "converged"


def test_a_closed_solver_keeps_its_result_and_refuses_to_solve():
    with hard_case().solver() as solver:
        with pytest.raises(RuntimeError, match="already solving"):
            solver.solve(callback=lambda _: solver.close())
        result = solver.solve()
    solver.close()
    assert solver.result is result
    with pytest.raises(RuntimeError, match="closed"):
        solver.solve()


def test_progress_bar(capsys):
    hard_case().solver().solve(progress=True)
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert "residual" in printed.err
    assert not printed.out


@both_kinds
@pytest.mark.parametrize("delay", [0.01, 0.07, 0.3])
def test_ctrl_c_leaves_a_true_result(isotropic, delay):
    case = hard_case(isotropic, (200, 200), 24)
    solver = case.solver()
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))

    def start_timer(_):
        if timer.ident is None:
            timer.start()

    with pytest.raises(KeyboardInterrupt):
        solver.solve(tol=0, max_iter=10**9, callback=start_timer)
    stopped = solver.result
    assert stopped.status == "stopped"
    assert stopped.energy == pytest.approx(case.energy(stopped.solution))
    resumed = solver.solve(tol=1e-2)
    assert stopped.lower_bound <= resumed.lower_bound <= resumed.energy <= stopped.energy


def test_a_signal_stops_a_kernel_that_would_run_for_hours():
    solver = hard_case(True, (100, 100), 30).solver()
    solver.solve(tol=0, max_iter=30)
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()  # needs the GIL released
    with pytest.raises(KeyboardInterrupt):
        solver._method.pdhg.level_sets.run(3 * 10**6, step_ratio=1)


def figures(isotropic, grid=(70, 90), threads=2):
    result = hard_case(isotropic, grid, 20).solver(threads=threads).solve(tol=0, max_iter=50)
    return result.solution.tobytes(), result.energy, result.lower_bound, result.residual


@both_kinds
@pytest.mark.parametrize("grid", [(70, 190), (9, 40, 40)])
def test_the_number_of_threads_changes_nothing(isotropic, grid, simd, monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 5)
    assert len({figures(isotropic, grid, threads) for threads in (1, 2, 5)}) == 1


@both_kinds
def test_solvers_in_several_threads(isotropic):
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(figures, [isotropic] * 3)) == {figures(isotropic)}


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_solving_after_fork():
    expected = figures(False)  # leaves worker threads that the child does not inherit
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(figures, (False,)).get(timeout=60) == expected


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_follow_the_affinity():
    everywhere = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(everywhere)})
        assert devices.select_threads(None) == devices.select_threads(8) == 1
    finally:
        os.sched_setaffinity(0, everywhere)
