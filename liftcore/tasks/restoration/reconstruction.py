"""Images from indirect measurements: MRI, tomography, and any other linear operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, devices
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.operators import Fourier, Radon
from liftcore.operators.measurement import ADVICE, Measurement
from liftcore.runtime import machine
from liftcore.solvers.nonconvex import reweighted
from liftcore.tasks import fields, scales
from liftcore.tasks.job import Job
from liftcore.tasks.noise import deviation_of
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.priors import Prior, RestoreResult

# The weight for exact data, as a share of the image's range times the operator's mean gain.
EXACT_WEIGHT = 7e-4

# In deviations of the noise. Several coils already say much of what the regulariser would guess.
NOISE_WEIGHT, NOISE_WEIGHT_WITH_COILS = 0.5, 0.2


@devices.within_threads  # not one thread, as the operator may be a large matrix
def reconstruct(
    data: ArrayLike,
    operator: Any,
    weight: float | None = None,
    *,
    model: str = "tv",
    exponent: float | None = None,
    wavelet_weight: float = 0.0,
    wavelet: str = "db4",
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
    exponent
        For "tv" or "tvq": the power of the gradient, by default 1 or 0.75.
    wavelet_weight, wavelet
        For "tv" or "tvq": adds that weight times the same power of the image's wavelet
        coefficients, as in `SmoothingNewton`. With either option there is no bound.
    noise
        The standard deviation of the data's real part, for the default weight. Unless it is given,
        it is estimated for `Fourier` and `Radon`, and else taken as 0.
    nonnegative
        Whether to keep the image at 0 or above. It needs a real image, and a model with a bound.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> image = np.pad(np.ones((8, 8)), 8)
    >>> scanner = lc.operators.Radon(image.shape, np.arange(0, 180, 20))
    >>> result = lc.reconstruct(scanner.forward(image), scanner, weight=0.01)
    >>> print(np.abs(result.solution - image).max() < 0.1)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.MODELS)
    weight = priors.given_weight(weight)
    noise = priors.given_noise(noise)
    options: dict[str, Any] = {"shape": shape, "channel_axis": channel_axis}
    usual = priors.EXPONENT if model == "tvq" else 1.0
    power = usual if exponent is None else reweighted.exponent("exponent", exponent)
    if checks.weight("wavelet_weight", wavelet_weight) or power != usual:
        if model not in ("tv", "tvq"):
            raise ValueError(f"exponent and wavelet_weight need model='tv' or 'tvq', got {model!r}")
        model, options = "tvq", options | {"wavelet_weight": wavelet_weight, "wavelet": wavelet}
    if checks.flag("nonnegative", nonnegative) and model == "tvq":
        raise ValueError("nonnegative does not go with model='tvq', exponent or wavelet_weight")
    options |= {"bounds": (0, None)} if nonnegative else {}
    source = Measurement(data, operator, shape, channel_axis, None)
    # A matrix is copied only once, and so is data on a GPU.
    data, operator, options["channel_axis"] = source.checked_arguments
    machine.require_memory(priors.solver_bytes(model, source.sizes(None)), source.what, ADVICE)
    if nonnegative:
        source.require_real("nonnegative")
    source.load(None)
    _warn_of_a_wrong_operator(source)
    prior = _prior(source, model, power, weight, noise)
    del source
    result = job.solve(prior.solver(data, operator, **options, **job.place))
    return job.finish(RestoreResult, result, weight=prior.weight)


def _warn_of_a_wrong_operator(source: Measurement) -> None:
    operator, data = source.operator, np.where(source.known, source.data, np.nan)[0]
    if isinstance(operator, Radon) and (found := operator._better_center(data)) is not None:
        warn_caller(
            f"the rotation axis seems to be at detector {found:.1f}, not {operator.center:g}: give "
            "Radon a center, or use Radon.from_sinogram",
            UserWarning,
        )
    if isinstance(operator, Fourier) and operator._mistakes_coils(data):
        raise ValueError(
            f"data of shape {data.shape} seems to come from several coils, but the operator takes "
            "it for a volume: use Fourier.from_kspace, or give Fourier the coils"
        )


def _prior(
    source: Measurement, model: str, power: float, weight: float | None, noise: float | None
) -> Prior:
    low, high = scales.usual_range(source.first_guess(None))
    size = max(abs(low), abs(high))
    span = min(size, max(high - low, 1e-6 * size)) or 1.0  # an offset is no contrast
    if weight is None:
        gain, noise = source.mean_gain(), _noise(source) if noise is None else noise
        coils = isinstance(source.operator, Fourier) and source.operator._has_coils
        share = NOISE_WEIGHT_WITH_COILS if coils else NOISE_WEIGHT
        for_tv = max(share * noise * math.sqrt(gain), EXACT_WEIGHT * gain * span)
        weight = priors.usual_weight(model, for_tv, source.shape[0], 0.05 * span, power)
    return Prior(model, weight, span, exponent=power)


def _noise(source: Measurement) -> float:
    """An image has little in its highest frequencies, and a projection is smooth."""
    operator, data = source.operator, np.where(source.known, source.data, np.nan)
    if isinstance(operator, Fourier):
        return deviation_of(data[..., operator._outermost(0.2)].real)
    if isinstance(operator, Radon) and operator.data_shape[-2] > 2:
        return deviation_of(np.diff(data, 2, -2)) / math.sqrt(6)
    return 0.0
