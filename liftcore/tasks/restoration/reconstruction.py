"""Images from indirect measurements: MRI, tomography, and any other linear operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions
from liftcore.operators import Fourier, Radon
from liftcore.operators.measurement import ADVICE, Measurement
from liftcore.runtime import machine
from liftcore.tasks import fields
from liftcore.tasks.job import Job
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.priors import Prior, RestoreResult

# The weight for exact data, as a share of the image's range times the operator's mean gain.
EXACT_WEIGHT = 1e-3


def reconstruct(
    data: ArrayLike,
    operator: Any,
    weight: float | None = None,
    *,
    model: str = "tv",
    noise: float | None = None,
    nonnegative: bool = False,
    shape: tuple[int, ...] | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Minimise ``|operator(u) - data|**2 / 2`` plus `weight` times a regulariser.

    Parameters
    ----------
    data, operator, shape, channel_axis
        As for `PrimalDual`: `operators.Fourier` for MRI, `operators.Radon` for tomography, or a
        matrix with a pattern in each row for a single-pixel camera.
    weight
        More is smoother. By default it follows the noise and the operator.
    model
        "tv", "huber", "tgv", or "tvq", which needs the least data for a piecewise constant image.
    noise
        The standard deviation of the data's real part, for the default weight. Unless it is given,
        it is estimated for `Fourier` and `Radon`, and else taken as 0.
    nonnegative
        Whether to keep the image at 0 or above. It does not go with "tvq" or a complex image.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.MODELS)
    weight = priors.given_weight(weight)
    noise = None if noise is None else checks.weight("noise", noise)
    if checks.flag("nonnegative", nonnegative) and model == "tvq":
        raise ValueError("nonnegative does not go with model='tvq'")
    options: dict[str, Any] = {"shape": shape, "channel_axis": channel_axis}
    options |= {"bounds": (0, None)} if nonnegative else {}
    source = Measurement(data, operator, shape, channel_axis, None)
    # A matrix is copied only once, and so is data on a GPU.
    data, operator, options["channel_axis"] = source.checked_arguments
    machine.require_memory(priors.solver_bytes(model, source.sizes(None)), source.what, ADVICE)
    if nonnegative:
        source.require_real("nonnegative")
    prior = _prior(source, model, weight, noise)
    del source
    result = job.solve(prior.solver(data, operator, **options, **job.place))
    return job.finish(RestoreResult, result, weight=prior.weight)


def _prior(source: Measurement, model: str, weight: float | None, noise: float | None) -> Prior:
    source.load(None)
    guess = source.first_guess(None)
    size = float(np.abs(guess).max())
    span = min(size, max(float(np.ptp(guess)), 1e-6 * size)) or 1.0  # an offset is no contrast
    if weight is None:
        gain, noise = source.mean_gain(), _noise(source) if noise is None else noise
        for_tv = max(0.5 * noise * math.sqrt(gain), EXACT_WEIGHT * gain * span)
        weight = priors.usual_weight(model, for_tv, source.shape[0], 0.05 * span)
    return Prior(model, weight, span)


def _noise(source: Measurement) -> float:
    """An image has little in its highest frequencies, and a projection is smooth."""
    operator, data = source.operator, np.where(source.known, source.data, np.nan)
    if isinstance(operator, Fourier):
        return _deviation(data[..., operator._outermost(0.2)].real)
    if isinstance(operator, Radon) and operator.data_shape[-2] > 2:
        return _deviation(np.diff(data, 2, -2)) / math.sqrt(6)
    return 0.0


def _deviation(samples: NDArray[np.float64]) -> float:
    sizes = np.abs(samples[np.isfinite(samples)])
    return float(np.median(sizes)) / fields.MEDIAN_MAGNITUDE if sizes.size else 0.0
