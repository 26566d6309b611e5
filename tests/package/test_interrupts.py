"""Wherever Ctrl-C lands in a solve, the figures stay true and the solve can go on."""

import contextlib
import sys

import pytest

import liftcore as lc
from bench.catalogue import SOLVERS, scene

GRID = 10, 12
LIMITS = {"tol": 1e-9, "max_iter": 50}
CASES = {
    "TRW-S": SOLVERS["Lifting"],
    "level sets": SOLVERS["Lifting"].varied(lambda _: {"regularizer": lc.TV(3)}),
    "two classes": SOLVERS["ContinuousMaxFlow"].varied(lambda grid: {"cost": scene(grid, 2)}),
    "TGV": SOLVERS["PrimalDual"].varied(lambda _: {"regularizer": lc.TGV(5, 10)}),
    **{name: SOLVERS[name] for name in ("ContinuousMaxFlow", "SublabelLifting", "ManifoldTV")},
}


def solve_watched(solver, visit):
    """Python raises a signal's exception when a function starts, or a built-in one has returned."""

    def profile(frame, event, _):
        if event in ("call", "c_return") and frame.f_globals["__name__"].startswith("liftcore."):
            visit((frame.f_code, frame.f_lineno))

    sys.setprofile(profile)
    try:
        return solver.solve(**LIMITS)
    finally:
        sys.setprofile(None)


@pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_at_every_line(name):
    case, places = CASES[name], {}
    arguments = case.arguments(GRID) | {"device": "cpu", "threads": 1}
    whole, interrupted = solve_watched(case.entry(**arguments), places.setdefault), 0
    for place in places:

        def interrupt(reached, place=place):
            if reached == place:
                raise KeyboardInterrupt

        solver = case.entry(**arguments)
        with contextlib.suppress(KeyboardInterrupt):
            solve_watched(solver, interrupt)
        stopped = solver.result
        interrupted += stopped is None or stopped.status == "stopped"
        for result in filter(None, (stopped, solver.solve(**LIMITS))):
            assert result.lower_bound <= whole.energy and whole.lower_bound <= result.energy, place
    assert interrupted > len(places) / 2
