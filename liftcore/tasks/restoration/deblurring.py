"""Removes a known blur from photographs and from microscope volumes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.result import Result
from liftcore.operators import Convolution, convolution
from liftcore.operators.measurement import Sizes
from liftcore.tasks import fields, scales
from liftcore.tasks.job import Job, task
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.kernels import plain_kernel
from liftcore.tasks.restoration.picture import Picture
from liftcore.tasks.restoration.priors import Prior, RestoreResult

BOUNDARIES = tuple("unknown" if name == "valid" else name for name in convolution.BOUNDARIES)

LEAST_NOISE = 1e-3  # of the range: that of 8 bits
LINEAR_FIT_WEIGHT = 0.125

# The margin beyond an image, on both sides together, is as wide as the kernel. A microscope's
# kernel is as large as the volume, and then gets this share of a side, or so many pixels.
MARGIN_SHARE, MARGIN_PIXELS = 0.25, (256, 64, 16)


@task
def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    weight: float | None = None,
    *,
    model: str = "auto",
    fit: str = "quadratic",
    boundary: str = "unknown",
    noise: float | None = None,
    nonnegative: bool | None = None,
    spacing: ArrayLike | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Find the sharp image that `kernel` has blurred into `image`.

    Parameters
    ----------
    kernel
        The point spread function, with the image's axes and its pixel size. It is scaled to a sum
        of 1, and may be padded with zeros.
    weight
        Multiplies the regulariser: more is smoother. By default it follows the noise.
    model
        "tgv", "tv", "huber" or "tvq". "auto" is "tgv", or "tv" for a volume.
    fit
        "quadratic" for Gaussian noise, "poisson" for photon counts, or "linear" for impulses such
        as salt and pepper.
    boundary
        What lay beyond the image: "unknown", as for a photograph; or "reflect", "wrap" or
        "constant" (zeros), if it is known.
    nonnegative
        Whether to keep the answer at 0 or above. By default it is kept so if neither the image nor
        the kernel has a negative value, and no weight is given. It does not go with "tvq".
    image, noise, spacing, channel_axis
        As for `denoise`.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> blurred = (np.roll(image, 1, 1) + image + np.roll(image, -1, 1)) / 3
    >>> result = lc.deblur(blurred, np.ones((1, 3)), weight=1e-3, boundary="wrap")
    >>> print(np.abs(result.solution - image).max() < 0.05)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, ("auto", *priors.MODELS))
    checks.choice("fit", fit, list(priors.FITS))
    checks.choice("boundary", boundary, BOUNDARIES)
    if nonnegative is not None and checks.flag("nonnegative", nonnegative) and model == "tvq":
        raise ValueError("nonnegative does not go with model='tvq'")
    weight, noise = priors.given_weight(weight), priors.given_noise(noise)
    picture = Picture(image, channel_axis)
    if model == "auto":
        model = "tv" if len(grid_inputs.long_axes(picture.grid)) == 3 else "tgv"
    priors.check_fit(model, fit)
    taps, steps = (
        plain_kernel(kernel, picture.grid),
        grid_inputs.relative_spacing(spacing, picture.grid),
    )
    margins = _margins(picture.grid, taps.shape) if boundary == "unknown" else [(0, 0)] * taps.ndim
    grid = tuple(n + sum(margin) for n, margin in zip(picture.grid, margins, strict=True))
    operator = Convolution(taps, grid, "wrap" if boundary == "unknown" else boundary)
    sizes = Sizes.of(picture.channels, grid, operator, boundary == "unknown")
    picture.require_memory("deblurring", priors.solver_bytes(model, sizes, priors.FITS[fit]))
    picture.load()
    if fit == "poisson":
        picture.require_counts()
    if weight is None:  # no blurred image has a lone spike
        picture.set_strays_aside(replace=True, spike_spans=scales.FILL_SPANS)
    if nonnegative is None:
        lowest = min(np.nanmin(picture.values), taps.min())
        nonnegative = bool(lowest >= 0 and model != "tvq" and weight is None)

    span = picture.span()
    if weight is None:
        for_tv = _weight_for_tv(picture, fit, noise, span)
        weight = priors.usual_weight(model, for_tv, picture.channels, 0.05 * span)
    crop = tuple(slice(m[0], m[0] + n) for m, n in zip(margins, picture.grid, strict=True))

    def padded(values: NDArray[np.float64], mode: Any, **options: Any) -> NDArray[np.float64]:
        return np.asarray(np.pad(values, [*margins, (0, 0)], mode, **options))

    def shown(result: Result) -> dict[str, Any]:
        return {"solution": picture.answer(result.solution[crop])}

    solver = Prior(model, weight, span).solver(
        padded(picture.values, "constant", constant_values=np.nan),
        operator,
        fit=priors.FITS[fit],
        initial=padded(picture.filled(), "edge"),
        spacing=steps,
        channel_axis=-1,
        **({"bounds": (0, None)} if nonnegative else {}),
        **job.place,
    )
    return job.finish(RestoreResult, job.solve(solver, shown=shown), weight=weight)


def _margins(grid: tuple[int, ...], kernel: tuple[int, ...]) -> list[tuple[int, int]]:
    """Nothing is measured in the margins, so a blur that wraps around them assumes nothing."""
    from scipy import fft

    margins, allowed = [], MARGIN_PIXELS[len(grid_inputs.long_axes(grid)) - 1]
    for length, size in zip(grid, kernel, strict=True):
        wanted = min(size - 1, max(round(MARGIN_SHARE * length), allowed))
        total = fft.next_fast_len(length + wanted, real=True) - length
        margins.append((total // 2, total - total // 2))
    return margins


def _weight_for_tv(picture: Picture, fit: str, noise: float | None, span: float) -> float:
    if fit.endswith("linear"):
        return LINEAR_FIT_WEIGHT
    axes = len(grid_inputs.long_axes(picture.grid))
    deviation = float(np.mean([each.coarse_deviation(axes) for each in picture.noises(noise)]))
    deviation = max(deviation, LEAST_NOISE * span)
    weight = 0.75 * deviation * math.sqrt(deviation / span)
    if fit == "quadratic":
        return weight
    # Near its optimum, the Poisson fit is a quadratic one over the brightness.
    return weight / math.sqrt(picture.level() * (float(np.nanmean(picture.values)) or 1))
