"""The options of `stereo`, checked, for one pair."""

from __future__ import annotations

from typing import Any

from liftcore.core import checks
from liftcore.core.loop import SolveOptions
from liftcore.core.memory import budget_bytes
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.tasks.job import Job
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.stereo import search_range
from liftcore.tasks.stereo.views import Settings, SublabelViews

METHODS = ("lifting", "sublabel")

# Under the truncated term or between sublabels, the last percent takes many iterations, and changes
# few pixels.
TOL, LOOSE_TOL = 1e-3, 2e-2


class Request:
    """Its job's clock starts now."""

    def __init__(
        self,
        *,
        disparities: object,
        left_mask: object,
        right_mask: object,
        model: str | None,
        weight: float,
        method: str,
        intervals: int | None,
        subpixel: int | None,
        tol: float | None,
        device: str,
        threads: int | None,
        comm: Any,
        memory: float | None,
        **solving: Any,
    ) -> None:
        self.masks, self.method = (left_mask, right_mask), method
        checks.choice("method", method, METHODS)
        model = ("truncated" if method == "lifting" else "tv") if model is None else model
        checks.choice("model", model, MODELS)
        if method == "sublabel" and model != "tv":
            raise ValueError(f"model must be 'tv' for the method 'sublabel', got {model!r}")
        loose = model == "truncated" or method == "sublabel"
        tol = (LOOSE_TOL if loose else TOL) if tol is None else tol
        self.job = Job(SolveOptions(tol, **solving), device, threads, ranks_of(comm))
        self.settings = Settings(model, checks.weight("weight", weight), budget_bytes(memory))
        if method != "sublabel" and (intervals, subpixel) != (None, None):
            raise ValueError("intervals and subpixel need the method 'sublabel'")
        self.sublabel = SublabelViews(self.job, self.settings, intervals, subpixel)
        self.given = None if disparities is None else search_range.given_range(disparities)
