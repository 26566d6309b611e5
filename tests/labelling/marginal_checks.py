"""What the marginals of every labelling solver must obey, on either device."""

import numpy as np
import pytest

import liftcore as lc
from tests.lifting.nonconvex_oracles import chain_min_marginals, nonconvex_case

RNG = np.random.default_rng(0)
TRUTH = np.indices((13, 37)).sum(0) // 13
COST = np.abs(TRUTH[..., None] + RNG.normal(0, 0.4, (13, 37, 1)) - np.arange(4)).clip(0, 1.5)
JOINT = COST[..., None] + COST[..., None, ::-1] + 0.2 * RNG.random((13, 37, 4, 4))
MASK = RNG.random(TRUTH.shape) < 0.9

# The class, its cost and term, and the kind of its marginals.
SOLVERS = {
    "TV": (lc.Lifting, COST, lc.TV(0.3, False), "min_marginals"),
    "quadratic": (lc.Lifting, COST, lc.Quadratic(0.3), "min_marginals"),
    "Potts": (lc.Lifting, COST, lc.Potts(0.3), "min_marginals"),
    "isotropic": (lc.Lifting, COST, lc.TV(0.3), "shares"),
    "isotropic Huber": (lc.Lifting, COST, lc.Huber(0.4, 0.5), "shares"),
    "flow": (lc.ContinuousMaxFlow, COST, lc.TV(0.3), "shares"),
    "flow, two labels": (lc.ContinuousMaxFlow, COST[..., ::3], lc.TV(0.3), "shares"),
    "vectors": (lc.VectorLifting, JOINT, lc.TV(0.3), "shares"),
    "vectors, Potts": (lc.VectorLifting, JOINT, lc.Potts(0.3), "min_marginals"),
    "one channel": (lc.VectorLifting, [COST], lc.Potts(0.3), "min_marginals"),
}


def check_they_favour_the_answer(name, device):
    kind, cost, term, expected = SOLVERS[name]
    mask = MASK
    if kind is lc.VectorLifting and device != "cpu":  # the emulation takes long over its shuffles
        part = np.s_[:4, 9:15]
        cost, mask = [COST[part]] if isinstance(cost, list) else cost[part], MASK[part]
    solver, twin = (kind(cost, term, mask=mask, device=device) for _ in range(2))
    for iterations in 0, 2, 150:
        result, untouched = (each.solve(1e-5, iterations) for each in (solver, twin))
        assert (result.energy, result.lower_bound) == (untouched.energy, untouched.lower_bound)
        marginals = solver.marginals()
        channels = marginals.values if kind is lc.VectorLifting else [marginals.values]
        for values in channels:
            assert np.isnan(values[~mask]).all() and values[mask].min() >= 0
            if marginals.kind == "shares":
                assert values[mask].sum(-1) == pytest.approx(1)
            else:
                assert not values[mask].min(-1).any()
    assert marginals.kind == expected
    for i, values in enumerate(channels):
        best = values[mask].argmax(-1) if expected == "shares" else values[mask].argmin(-1)
        assert np.mean(best == result.solution.reshape(*mask.shape, -1)[mask][:, i]) > 0.96


def check_the_shares_of_intervals(device):
    solver = lc.SublabelLifting(COST, lc.TV(0.3), intervals=[0, 1, 3], device=device)
    assert solver.marginals().values.shape == (*TRUTH.shape, 2)
    solution, (kind, shares) = solver.solve().solution, solver.marginals()
    assert kind == "shares" and shares.sum(-1) == pytest.approx(1)
    assert shares[solution < 0.5, 0].mean() > 0.95 and shares[solution > 1.5, 1].mean() > 0.95


def check_chains_are_exact(seed, kind, device):
    chain = nonconvex_case(seed, (9,), 5, kind)
    chain.mask[-2:] &= device == "cpu"  # a GPU's sweeps start there, which cuts the chain
    expected = chain_min_marginals(chain)
    expected = np.where(chain.mask[:, None], expected - expected.min(), np.nan)
    solver = chain.solver(device=device)
    solver.solve(0, max_iter=30)
    assert solver.marginals().values == pytest.approx(expected, abs=0.02, nan_ok=True)


def check_every_axis_counts(device):
    """Most pixels have hardly any cost, so only the messages along one axis tell their label."""
    for axis in range(3):
        rng = np.random.default_rng(axis)
        cost = 1e-3 * rng.random((5, 19, 6, 4))
        lines = np.moveaxis(cost, axis, 0)
        lines[2] = rng.permuted(np.broadcast_to(np.arange(4.0), lines[2].shape), axis=-1)
        solver = lc.Lifting(cost, lc.Potts([a == axis for a in range(3)]), device=device)
        solver.solve(0, max_iter=50)
        assert np.all(
            np.moveaxis(solver.marginals().values.argmin(-1), axis, 0) == lines[2].argmin(-1)
        )


def check_vector_chains_are_exact(joint, device):
    chains = [nonconvex_case(seed, (12,), 4 + seed, "TruncatedLinear", True) for seed in (0, 1)]
    first, second = (chain.cost for chain in chains)
    cost = first[..., None] + second[:, None] if joint else [first, second]
    solver = lc.VectorLifting(cost, lc.TruncatedLinear(0.4, 2), device=device)
    solver.solve(0, max_iter=4)
    for chain, values in zip(chains, solver.marginals().values, strict=True):
        expected = chain_min_marginals(chain)
        assert values == pytest.approx(expected - expected.min(), abs=1e-4)
