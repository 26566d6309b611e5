"""What Lifting accepts, and how it refuses the rest."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime import cpu, machine
from liftcore.solvers.labelling import inputs as grid_problem

COST = np.random.default_rng(0).integers(0, 100, (5, 6, 4))


def solve(cost=COST, weight=9, isotropic=False, **options):
    return lc.Lifting(cost, lc.TV(weight, isotropic), **options).solve(tol=1e-6)


def changed(position, value):
    cost = COST.astype(float)
    cost[position] = value
    return cost


@pytest.mark.parametrize(
    "cost",
    [
        *(COST.astype(dtype) for dtype in ("u1", "i1", "u2", "i4", "f2", "f4", ">f8", "g")),
        np.asfortranarray(COST),
        np.repeat(COST, 2, axis=1)[:, ::2],
        COST.tolist(),
    ],
)
def test_any_real_array_gives_the_same(cost):
    result, expected = solve(cost), solve()
    assert np.array_equal(result.solution, expected.solution)
    assert result.energy == expected.energy


def test_ways_to_write_weights():
    full = np.random.default_rng(1).uniform(0, 20, (2, 5, 6))
    same = [full, list(full), (full[0, :-1], full[1, :, :-1])]
    assert len({solve(weight=weight).energy for weight in same}) == 1
    same = [full[0], full[0].tolist(), np.asfortranarray(full[0]), (full[0], full[0])]
    assert len({solve(weight=weight).energy for weight in same}) == 1
    assert solve(weight=(4, 18)).energy == solve(weight=18, spacing=(4.5, 1)).energy
    assert solve(weight=(4, 18)).energy == solve(weight=(np.full((4, 6), 4), 18)).energy
    rows = [[1.0] * 6, [30.0] * 6]  # as many rows as axes
    assert solve(COST[:2], rows).energy == solve(COST[:2], (np.array(rows),) * 2).energy


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"cost": np.zeros(4)}, ValueError, r"cost must have 1 to 3 grid axes.*\(4,\)"),
        ({"cost": np.zeros((2,) * 5)}, ValueError, "cost must have 1 to 3 grid axes"),
        ({"cost": np.zeros((3, 0, 2))}, ValueError, "cost must have no empty axis"),
        ({"cost": COST * 1j}, TypeError, "cost must hold real numbers"),
        ({"cost": [[1, 2], [3]]}, ValueError, "cost is not a rectangular array"),
        ({"cost": np.ma.masked_less(COST, 50)}, TypeError, "cost is a masked array"),
        ({"cost": changed((2, 3, 1), np.nan)}, ValueError, r"cost .* NaN at \(2, 3, 1\)"),
        ({"cost": changed((4, 0, 3), -np.inf)}, ValueError, r"cost .* -inf at \(4, 0, 3\)"),
        ({"cost": changed((1, 2), np.inf)}, ValueError, r"every label at pixel \(1, 2\)"),
        ({"cost": COST * 1e306}, ValueError, "overflows"),
        ({"weight": -1}, ValueError, "weight must be finite and not negative, got -1"),
        ({"weight": np.full((5, 6), np.nan)}, ValueError, "weight must be finite"),
        ({"weight": "much"}, TypeError, "weight must hold real numbers"),
        ({"weight": np.ones((6, 5))}, ValueError, r"weight .* \(5, 6\) .* got shape \(6, 5\)"),
        ({"weight": (1, np.ones((4, 6)))}, ValueError, r"weight\[1\] .* \(5, 5\), got \(4, 6\)"),
        ({"weight": (1, 2), "isotropic": True}, ValueError, "isotropic=False"),
        ({"isotropic": "no"}, TypeError, "isotropic must be True or False"),
        ({"labels": [0, 1, 2]}, ValueError, "labels must have one value for each"),
        ({"labels": [0, 1, 1, 2]}, ValueError, r"labels must be increasing, got 1 at \(2,\)"),
        ({"labels": [0, 1, 2, np.inf]}, ValueError, "labels must be finite"),
        ({"spacing": (1, 0)}, ValueError, "spacing must be"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing must be a number, or one for each"),
        ({"mask": np.ones((6, 5))}, ValueError, "mask must have the grid's shape"),
        ({"threads": 0}, ValueError, "threads must be 1 or more"),
        ({"device": "gpu"}, ValueError, "device must be"),
    ],
)
def test_bad_problems_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**arguments)


def test_a_number_is_no_regularizer():
    with pytest.raises(TypeError, match="regularizer must be a liftcore"):
        lc.Lifting(COST, 2.0)


@pytest.mark.parametrize(
    "options",
    [{"tol": -1}, {"tol": np.nan}, {"max_iter": 1.5}, {"time_limit": "1s"}, {"callback": 3}],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must be"):
        lc.Lifting(COST, lc.TV(1)).solve(**options)


def test_an_unknown_simd_level_is_named(monkeypatch):
    monkeypatch.setenv("LIFTCORE_SIMD", "mmx")
    with pytest.raises(ValueError, match=r"LIFTCORE_SIMD .* got 'mmx'"):
        cpu.simd_level()


def test_too_large_a_problem_is_refused_untouched():
    cost = np.broadcast_to(np.float32(0), (10**5, 10**5, 1000))
    with pytest.raises(MemoryError, match=r"\(100000, 100000, 1000\) needs [\d,]{15} bytes"):
        lc.Lifting(cost, lc.TV(1))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 900,
                "job/memory.current": 200,
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": 900,
                "memory/job/memory.usage_in_bytes": 200,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 50000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            },
        ),
    ],
)
def test_container_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    assert (machine.available_memory(), machine.usable_cores()) == (700, 1)


@pytest.mark.parametrize("isotropic", [False, True])
def test_no_memory_for_wider_numbers_is_a_warning(isotropic, monkeypatch):
    solver = lc.Lifting(COST + np.sin(COST), lc.TV(19, isotropic))
    monkeypatch.setattr(machine, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(machine, "available_memory", lambda: 0)
    with pytest.warns(lc.ConvergenceWarning, match="precision for this tol needs"):
        result = solver.solve(tol=1e-10, max_iter=3000)
    assert result.status == "max_iter"
    assert result.residual < 1e-4


def test_small_inputs_are_copied():
    cost, weight = COST.astype(float), np.full((5, 6), 9.0)
    solver = lc.Lifting(cost, lc.TV(weight, isotropic=False))
    cost[:] = weight[:] = 0
    assert solver.solve(tol=1e-6).energy == solve().energy


@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_a_borrowed_volume_may_not_change(dtype, monkeypatch):
    monkeypatch.setattr(grid_problem, "MOST_COPIED_BYTES", 0)
    cost = COST.astype(dtype)
    solver = lc.Lifting(cost, lc.TV(9, isotropic=False))
    assert solver.solve(tol=1e-6).energy == solve().energy
    assert np.array_equal(cost, COST)
    cost[3, 2, 1] *= 2
    with pytest.raises(ValueError, match="cost has changed"):
        solver.solve()
