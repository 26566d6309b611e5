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
from liftcore.tasks.stereo.subpixel import PHASES
from liftcore.tasks.stereo.views import Settings, SublabelViews

METHODS = ("lifting", "sublabel")

MOST_SUBPIXELS = 16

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
        self.masks = left_mask, right_mask
        checks.choice("method", method, METHODS)
        model = ("truncated" if intervals is None else "tv") if model is None else model
        checks.choice("model", model, MODELS)
        loose = model == "truncated" or method == "sublabel"
        tol = (LOOSE_TOL if loose else TOL) if tol is None else tol
        self.job = Job(SolveOptions(tol, **solving), device, threads, ranks_of(comm))
        self.settings = Settings(model, checks.weight("weight", weight), budget_bytes(memory))
        self.given = None if disparities is None else search_range.given_range(disparities)
        # The samples in a pixel of a last correction, or else the solver for all samples.
        self.phases: int | None = None
        self.sublabel: SublabelViews | None = None
        if method == "sublabel":
            self._take_sublabels(intervals, subpixel)
        elif (intervals, subpixel) != (None, None):
            raise ValueError("intervals and subpixel need the method 'sublabel'")

    def _take_sublabels(self, intervals: int | None, subpixel: int | None) -> None:
        model = self.settings.model
        phases = None if subpixel is None else checks.integer("subpixel", subpixel, least=1)
        if phases is not None and phases > MOST_SUBPIXELS:
            raise ValueError(f"subpixel must be {MOST_SUBPIXELS} or less, got {subpixel}")
        if model == "truncated" and intervals is None:
            self.phases = phases or PHASES
        elif model in ("tv", "isotropic"):
            count = None if intervals is None else checks.integer("intervals", intervals, 1)
            self.sublabel = SublabelViews(self.job, self.settings, count, phases or 2)
        else:
            allowed = "'truncated', 'tv' or 'isotropic' for the method 'sublabel'"
            allowed = allowed if intervals is None else "'tv' or 'isotropic' if intervals are given"
            raise ValueError(f"model must be {allowed}, got {model!r}")
