"""Recovers a phase that is known only up to whole turns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.core.result import Result
from liftcore.tasks.job import Job, joined, task
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.unwrap import surface
from liftcore.tasks.unwrap.inputs import likely_period, trust_of
from liftcore.tasks.unwrap.phase_trend import TURN, Map
from liftcore.tasks.unwrap.surface import Surface


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseResult(Result):
    """A Result whose `solution` is the wrapped phase plus whole turns.

    Attributes
    ----------
    certified
        The solver's answer: the trend plus eighths of a turn. The figures are about this.
    trend
        The first surface, from which the regulariser measures.

    Examples
    --------
    >>> phase = np.add.outer(np.zeros(16), np.linspace(-10, 10, 40))
    >>> result = lc.unwrap_phase(np.angle(np.exp(1j * phase)))
    >>> result.certified.shape, result.trend.shape
    ((16, 40), (16, 40))
    """

    certified: Map = field(repr=False)
    trend: Map = field(repr=False)


@task
def unwrap_phase(
    wrapped: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    magnitude: ArrayLike | None = None,
    coherence: ArrayLike | None = None,
    echo_times: ArrayLike | None = None,
    model: str = "truncated",
    weight: float = 1.0,
    spacing: ArrayLike | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> PhaseResult:
    """Add whole turns to each pixel, so that the phase becomes as continuous as it can be.

    docs/guide/unwrap.md has the energy. Each connected part of the answer has its mean, weighted by
    the magnitude, within half a turn of zero.

    Parameters
    ----------
    wrapped
        Radians, or complex numbers such as an interferogram, on one to three axes. NaN marks a
        pixel to leave out.
    mask
        True for the pixels that take part. The others are NaN in the solution.
    magnitude
        The signal's strength at each pixel, on any scale. Weak pixels count less. For complex
        numbers without a coherence, it is by default their size.
    coherence
        An interferogram's, from 0 to 1. Incoherent pixels count less.
    echo_times
        Increasing times, in any unit, if `wrapped` has a further, last axis of echoes. Their turns
        then agree with a phase that grows steadily. The other arrays may lack that axis.
    model
        The regulariser, as for `stereo`. The default keeps cliffs.
    weight
        Multiplies the regulariser, which already follows the noise.
    spacing
        As for `Lifting`. Only its ratios count.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`. The callback sees results like `certified`.

    Examples
    --------
    >>> phase = np.add.outer(np.zeros(16), np.linspace(-10, 10, 40))
    >>> result = lc.unwrap_phase(np.angle(np.exp(1j * phase)))
    >>> np.allclose(result.solution, phase)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, MODELS)
    weight = checks.weight("weight", weight)
    given, times = checks.holed_array("wrapped", wrapped, True), _times(echo_times)
    echoes = given[..., None] if times is None else given
    grid = echoes.shape[:-1]
    if not (given.size and 1 <= len(grid) <= 3) or (
        times is not None and len(times) != echoes.shape[-1]
    ):
        further = "" if times is None else f", and a last one for {len(times)} echo_times"
        raise ValueError(
            f"wrapped must have one to three axes, none of them empty{further}, got shape "
            f"{given.shape}"
        )
    surface.require_memory(grid, job.device, echoes=echoes.shape[-1])
    steps = grid_inputs.relative_spacing(spacing, grid)

    def of_echo(name: str, value: object, echo: int) -> Any:
        array = (
            None
            if value is None
            else (checks.real_array if name == "mask" else checks.holed_array)(name, value)
        )
        has_echoes = times is not None and array is not None and array.shape == given.shape
        return array[..., echo] if array is not None and has_echoes else array

    inside = ~np.isnan(echoes)
    for echo in range(echoes.shape[-1]):
        if (chosen := grid_inputs.grid_mask(of_echo("mask", mask, echo), grid)) is not None:
            inside[..., echo] &= chosen
    checks.refuse(
        "wrapped",
        given,
        np.isinf(given) & inside.reshape(given.shape),
        "finite, or outside the mask",
    )
    if np.iscomplexobj(given):
        magnitude = np.abs(given) if magnitude is None and coherence is None else magnitude
        echoes = np.angle(echoes)
    elif period := likely_period(given, inside.reshape(given.shape)):
        warn_caller(
            f"wrapped is taken as radians, but seems to wrap every {period:.4g}: if so, multiply "
            f"it by 2 * pi / {period:.4g}",
            UserWarning,
        )

    found: list[Surface] = []
    for echo in range(echoes.shape[-1]):
        phase = np.where(inside[..., echo], echoes[..., echo], 0).astype(np.float64)
        maps = of_echo("magnitude", magnitude, echo), of_echo("coherence", coherence, echo)
        trust, share = trust_of(inside[..., echo], *maps), (echo + 1) / echoes.shape[-1]
        expected = (
            0 * phase if times is None or not found else _extrapolated(found, times, times[echo])
        )
        rest = surface.unwrapped(job, phase - expected, trust, model, weight, steps, share)
        found.append(rest.shifted(expected))
    if times is not None and len(times) > 1:
        shift = surface.Parts(trust).turns_from_zero(_extrapolated(found, times, 0))
        found = [each.shifted(-shift) for each in found]
    elif not inside.all():
        surface.Parts(trust).warn_if_apart()
    results = {
        name: np.stack([getattr(each, name) for each in found], -1).reshape(given.shape)
        for name in ("solution", "certified", "trend")
    }
    return job.finish(PhaseResult, joined([each.figures for each in found]), **results)


def _times(echo_times: object) -> Map | None:
    if echo_times is None:
        return None
    times = checks.weights("echo_times", echo_times).astype(np.float64)
    if times.ndim != 1 or np.any(np.diff(times) <= 0):
        raise ValueError(f"echo_times must be a list of increasing times, got {echo_times}")
    return times


def _extrapolated(found: list[Surface], times: Map, time: float) -> Map:
    """Fit a line to each pixel's echoes so far. One echo alone has no slope."""
    past = times[: len(found)] - times[: len(found)].mean()
    slope = past / (past @ past or 1) * (time - times[: len(found)].mean())
    total = np.zeros(found[0].solution.shape)
    for share, each in zip(1 / len(found) + slope, found, strict=True):
        # The labels are coarse but calm, and the phase is exact but noisy.
        step = TURN / surface.LABELS_PER_TURN / 2
        total += share * np.nan_to_num(
            each.solution.clip(each.certified - step, each.certified + step)
        )
    return total
