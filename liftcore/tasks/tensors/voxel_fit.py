"""Fits a tensor to each voxel alone, by weighted least squares on the logarithm of its signals.

The logarithm's noise is the signal's over the signal, so a sample's weight is its expected signal
squared. See Veraart and others, "Weighted Linear Least Squares Estimation of Diffusion MRI
Parameters" (2013).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.manifold_tv.embedding import Array
from liftcore.tasks.tensors.gradients import WORST_CONDITION, GradientTable

LEAST_SIGNAL = 1e-3  # of a voxel's largest: a weaker sample still counts this much

# Diffusion only weakens a signal. A sample is a spike if it is so many times above both the
# unweighted signal and the voxel's median.
SPIKE = 3.0

# A dropout is below this share of its expected signal, by so many times the voxel's median misfit.
DROPOUT_SHARE, DROPOUT_MISFITS = 0.3, 7.0


def solve(table: GradientTable, logs: Array, signals: Array) -> Array:
    """Return the six channels and log(s0), for logs (voxel, image). A signal of 0 drops one."""
    scales = np.linalg.norm(table.design, axis=0)
    design, shares = table.design / scales, signals / signals.max(1, keepdims=True)
    weights = np.where(signals > 0, np.maximum(shares, LEAST_SIGNAL), 0) ** 2
    normal = weights @ np.einsum("ni,nj->nij", design, design).reshape(len(design), -1)
    pull = (weights * logs) @ design
    return np.asarray(np.linalg.solve(normal.reshape(-1, 7, 7), pull[..., None])[..., 0] / scales)


def _determined(table: GradientTable, usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Tell for each voxel whether its usable samples still fix a tensor."""
    enough, lacking = np.ones(len(usable), bool), np.flatnonzero(~usable.all(1))
    basis = np.linalg.qr(table.design)[0]
    normal = usable[lacking] @ np.einsum("ni,nj->nij", basis, basis).reshape(len(basis), -1)
    enough[lacking] = np.linalg.eigvalsh(normal.reshape(-1, 7, 7))[:, 0] > 100 / WORST_CONDITION
    return enough


def _expected(table: GradientTable, fits: Array, signals: Array) -> Array:
    level = np.log(signals.max(1, keepdims=True))
    return np.asarray(np.exp((fits @ table.design.T).clip(level - 20, level + 5)))


def fit(
    table: GradientTable, scan: NDArray[Any], weighted: bool
) -> tuple[Array, NDArray[np.bool_]]:
    """Return the fits, and which voxels have one, for signals (voxel, image)."""
    signals = scan[:, table.used].astype(np.float64)
    usable = signals > 0
    if table.unweighted.any():
        usual = np.maximum(signals[:, table.unweighted].max(1), np.median(signals, 1))
        usable &= signals <= SPIKE * usual[:, None]
    fitted, fits = _determined(table, usable), np.zeros((len(scan), 7))
    signals, usable = signals[fitted], usable[fitted]
    logs = np.log(np.where(usable, signals, 1))
    if weighted and len(signals) and (spare := signals.shape[1] - 7) > 0:
        # Weights from the samples themselves are biased, but a dropout cannot mislead them.
        expected = _expected(table, solve(table, logs, signals * usable), signals)
        misfit = np.median(np.abs(signals - expected), 1, keepdims=True)
        # A fit takes up a part of the noise, and in one voxel perhaps most of it.
        misfit = np.maximum(misfit, np.median(misfit)) * signals.shape[1] / spare
        dropped = signals < np.minimum(
            DROPOUT_SHARE * expected, expected - DROPOUT_MISFITS * misfit
        )
        usable &= ~(dropped & _determined(table, usable & ~dropped)[:, None])
    found, lacking = logs @ np.linalg.pinv(table.design).T, ~usable.all(1)
    found[lacking] = solve(table, logs[lacking], usable[lacking].astype(float))
    fits[fitted] = (
        solve(table, logs, _expected(table, found, signals) * usable) if weighted else found
    )
    return fits, fitted
