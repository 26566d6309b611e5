"""A restoration task's image: its channels, its missing values, its range and its noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.result import Result
from liftcore.operators.base import Operator
from liftcore.operators.measurement import Sizes
from liftcore.runtime import machine
from liftcore.tasks import fields, noise, scales

# A single value is a fault, and not a point of light, if it lies this many ranges away.
WILD_SPANS = 100


class Picture:
    """Once it is loaded, `values` is float64 (grid, channel), and may hold NaN."""

    def __init__(self, image: object, channel_axis: object) -> None:
        self.view, self.axis = fields.channels_last("image", image, channel_axis)
        self.grid, self.channels = self.view.shape[:-1], self.view.shape[-1]
        # The values that are left out of the fit, and come back as they were or are replaced.
        self.kept = self.replaced = np.broadcast_to(False, self.view.shape)

    def sizes(self, operator: Operator | None = None) -> Sizes:
        return Sizes.of(self.channels, self.grid, operator, grid_inputs.seems_holed(self.view))

    def require_memory(self, doing: str, further_bytes: int) -> None:
        what = f"{doing} shape {self.as_given(self.view).shape}"
        machine.require_memory(8 * self.view.size + further_bytes, what, "crop the image")

    def load(self, unknown: object = None) -> None:
        self.values = self.view.astype(np.float64)
        if unknown is not None:
            hidden = checks.finite_array("mask", unknown) != 0
            if hidden.shape not in (self.grid, self.as_given(self.view).shape):
                raise ValueError(
                    f"mask must have the image's shape {self.grid}, got {hidden.shape}"
                )
            if hidden.all():
                raise ValueError("mask must be false somewhere, for something to fill in from")
            whole = hidden.shape != self.grid and self.axis is not None
            self.values[np.moveaxis(hidden, self.axis or 0, -1) if whole else hidden] = np.nan
        checks.known_values("image", self.as_given(self.values), self.axis)
        self.planes = list(np.moveaxis(self.values, -1, 0))

    def set_strays_aside(
        self, replace: bool, spike_spans: float = WILD_SPANS, most_spikes: float = 1
    ) -> None:
        """Treat fills and spikes as missing. Fills are kept, and spikes too unless `replace`.

        Spikes stay in the fit if they are more than the share `most_spikes`.
        """
        fills, spikes = np.zeros(self.values.shape, bool), np.zeros(self.values.shape, bool)
        for channel, plane in enumerate(self.planes):
            usual = scales.usual_range(plane)
            fills[..., channel] = scales.fills(plane, usual)
            plane[fills[..., channel]] = np.nan
            spikes[..., channel] = scales.spikes(plane, usual, spike_spans)
        spikes &= np.count_nonzero(spikes) <= max(most_spikes * spikes.size, 1)
        self.kept, self.replaced = (fills, spikes) if replace else (fills | spikes, self.replaced)
        self.values[spikes] = np.nan

    def require_counts(self) -> None:
        values = self.as_given(self.values)
        checks.refuse("image", values, values < 0, "0 or more for fit='poisson'")

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put the channels back where they were."""
        return values[..., 0] if self.axis is None else np.moveaxis(values, -1, self.axis)

    def answer(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a restored image as the user gave it, with its fills. It may be enlarged."""
        if self.kept.any():
            kept, given = self.kept, self.view
            for axis, length in enumerate(self.grid):
                kept, given = (a.repeat(values.shape[axis] // length, axis) for a in (kept, given))
            values = np.where(kept, given, values)
        return self.as_given(values)

    def shown(self, result: Result) -> dict[str, Any]:
        return {"solution": self.answer(result.solution)}

    def span(self) -> float:
        lows, highs = zip(*map(scales.usual_range, self.planes), strict=True)
        return float(max(highs) - min(lows)) or 1.0

    def level(self) -> float:
        """Return the brightness that a typical photon comes from."""
        lit = scales.usual_values(self.values)
        total = float(lit.sum())
        return float(np.vdot(lit, lit / total)) if total else 1.0

    def noises(self, deviation: float | None) -> list[noise.Noise]:
        """Return each channel's. `deviation` is its size, if the user knows that."""
        found = map(noise.estimate, self.planes)
        return [each if deviation is None else each.rescaled(deviation) for each in found]

    def filled(self) -> NDArray[np.float64]:
        """A start: each missing value takes the nearest known one."""
        return np.stack([fields.nearest_known(p, ~np.isnan(p)) for p in self.planes], -1)
