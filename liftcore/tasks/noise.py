"""Estimates an image's noise: its size, its grain, and how it grows with the signal.

The noise is what remains in the flattest blocks, as in Ponomarenko and others, "An Automatic
Approach to Lossy Compression of AVIRIS Images" (2007). docs/guide/noise.md describes the model.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks import fields
from liftcore.tasks.scales import blank

Map = NDArray[np.float64]

# The median of |x| for a standard normal x.
MEDIAN_MAGNITUDE = 0.6745

BLOCK_SIDES = (16, 8, 5)  # for one to three axes
MOST_BLOCK_VALUES, FEWEST_BLOCKS = 2**19, 60

# Two groups of blocks, by their rank from the flattest on. Noise is the same in both, texture not.
FLATTEST, NEXT_FLATTEST = 0.1, 0.3
TEXTURE_BY_RANK, UNEVEN_NOISE = 0.9, 1.5

# Texture has about this many times more power in the lowest band than in the middle one.
TEXTURE_BY_BAND = 6.0

LEAST_GRAIN_RATIO = 1.3  # of the middle band's power to the highest one's
BRIGHTNESS_GROUPS, LEAST_GROWTH = 8, 1.5


def finest_details(values: NDArray[Any]) -> Map:
    """Return mixed differences, in which white noise keeps its variance and slopes vanish."""
    details = values.astype(np.float64)
    axes = [axis for axis, length in enumerate(values.shape) if length > 1][-2:]
    if len(axes) == 1:
        return np.diff(details, 2, axes[0]) / 6**0.5
    for axis in axes:
        details = np.diff(details, axis=axis) / 2**0.5
    return details if axes else np.empty(0)


def deviation_of(samples: NDArray[Any]) -> float:
    """Return a robust standard deviation of samples around 0. NaN and exact zeros are left out."""
    sizes = np.abs(samples[np.isfinite(samples) & (samples != 0)])
    return float(np.median(sizes)) / MEDIAN_MAGNITUDE if sizes.size else 0.0


def white_deviation(values: NDArray[Any]) -> float:
    """Estimate white noise quickly, even among outliers. NaN marks a missing value."""
    from scipy import ndimage

    details = finest_details(values)
    rough = np.abs(details) > 0
    if (count := np.count_nonzero(rough)) <= 0.2 * np.count_nonzero(np.isfinite(details)):
        # Most is blank. The rest is noise if it fills an area, and not if it is a drawing's edges.
        rough = (
            ndimage.minimum_filter(rough, 3 if rough.squeeze().ndim > 1 else 7) if count else rough
        )
        if np.count_nonzero(rough) <= 0.1 * count:
            return 0.0
    return deviation_of(details[rough])


def _frequencies(shape: tuple[int, ...]) -> Map:
    """Return the eigenvalue of the Laplacian for each cosine."""
    waves = np.ix_(*((2 * np.sin(np.pi / 2 * np.arange(n) / n)) ** 2 for n in shape))
    return np.asarray(sum(waves, np.zeros(shape)))


class Noise(NamedTuple):
    """Gaussian noise, whose power at the frequency f is proportional to exp(-grain * f).

    Its standard deviation is `deviation` at a typical pixel. If `gain` is above 0, the variance at
    the level u is gain * u + offset, as for photons that are each worth `gain`.
    """

    deviation: float
    grain: float = 0.0
    gain: float = 0.0
    offset: float = 0.0

    def coarse_deviation(self, axes: int) -> float:
        """Return the deviation of the white noise that is as strong a few pixels apart."""
        along = np.mean(np.exp(-self.grain * _frequencies((32,))))
        return self.deviation * math.sqrt(math.exp(-0.3 * axes * self.grain) / along**axes)

    def rescaled(self, deviation: float) -> Noise:
        """Return noise of this kind, and of the size that the user knows it to have."""
        factor = (deviation / self.deviation) ** 2 if self.deviation else 0.0
        return Noise(deviation, self.grain, factor * self.gain, factor * self.offset)

    def simulated(self, values: Map) -> Map:
        """Return another draw of the noise in `values`, and always the same one."""
        from scipy import fft, ndimage

        draw = np.random.default_rng(0).choice([-1.0, 1.0], values.shape)
        if self.grain:
            power = np.exp(-self.grain * _frequencies(values.shape))
            draw = fft.idctn(draw * np.sqrt(power / power.mean()), norm="ortho")
        if not self.gain:
            return np.asarray(self.deviation * draw * ~blank(values))
        variance = self.gain * ndimage.uniform_filter(values, 3) + self.offset
        return np.asarray(draw * np.sqrt(variance.clip(0)) * ~blank(values))


def _blocks(values: NDArray[Any], side: int, stride: int) -> NDArray[Any]:
    windows = np.lib.stride_tricks.sliding_window_view(values, (side,) * values.ndim)
    return windows[(slice(None, None, stride),) * values.ndim].reshape(-1, side**values.ndim)


class _Bands:
    """The power of each block in three bands of cosines.

    Each band is split in two halves. Blocks are ranked by one and measured by the other, or else
    the flattest would be those whose noise happens to be weak.
    """

    def __init__(self, blocks: Map, shape: tuple[int, ...]) -> None:
        from scipy import fft

        axes = range(1, len(shape) + 1)
        power = fft.dctn(blocks.reshape(-1, *shape), axes=axes, norm="ortho") ** 2
        power, frequency = power.reshape(len(blocks), -1), _frequencies(shape).ravel()
        rank = np.argsort(np.argsort(frequency, kind="stable")) / frequency.size
        lowest = 1.6 * np.sort(frequency)[len(shape)] * len(shape)
        low = (frequency > 0) & (frequency < lowest)
        bands = np.array([low, (frequency >= lowest) & (rank < 0.26), rank >= 0.55])
        self.frequencies = bands @ frequency / bands.sum(1)
        odd = np.indices(shape).sum(0).ravel() % 2 == 1
        halves = [bands & half for half in (odd, ~odd)]
        self._sums, self._counts = [power @ h.T for h in halves], bands.sum(1)
        self._roughness = [power @ (h & (frequency > 0) & (rank < 0.55)) for h in (~odd, odd)]

    def flattest(self, among: Any, share: float) -> NDArray[np.intp]:
        order = np.argsort(self._roughness[0][among] + self._roughness[1][among])
        return order[: math.ceil(share * len(order))]

    def power(self, among: Any, first: float, last: float) -> Map:
        """Return each band's mean, over the blocks between these shares of the ranking."""
        total = np.zeros(3)
        for sums, roughness in zip(self._sums, self._roughness, strict=True):
            order = np.argsort(roughness[among])
            chosen = sums[among][order[int(first * len(order)) : math.ceil(last * len(order))]]
            # An edge can hide in one half.
            total += chosen[chosen.sum(1) <= 4 * np.median(chosen.sum(1))].mean(0)
        return np.asarray(total / self._counts)


def _counted(values: Map) -> Noise | None:
    """Recognise a few photons to the pixel, where much of the image is exactly 0."""
    positive = values[values > 0]
    if not positive.size or np.nanmin(values) != 0:
        return None
    steps = positive / (gain := float(positive.min()))
    if steps.max() < 2 or np.mean(steps == 1) < 0.1 or np.abs(steps - np.rint(steps)).max() > 1e-3:
        return None
    # Two neighbours with the same mean differ by the root of their sum.
    ratios = []
    for along in (np.moveaxis(values, axis, 0) for axis in range(values.ndim)):
        lit = along[1:] + along[:-1] > 0
        ratios.append((along[1:] - along[:-1])[lit] ** 2 / (along[1:] + along[:-1])[lit] / gain)
    if not 0.7 < np.concatenate(ratios).clip(0, 9).mean() < 1.5:
        return None
    return Noise(math.sqrt(gain * float(positive.mean())), gain=gain)


def _growth(bands: _Bands, means: Map) -> tuple[float, float] | None:
    """Fit the highest band's power as slope * mean + intercept, if it clearly grows."""
    if (count := min(len(means) // FEWEST_BLOCKS, BRIGHTNESS_GROUPS)) < 3:
        return None
    groups = np.array_split(np.argsort(means), count)
    power = np.array([bands.power(group, 0, 0.3)[2] for group in groups])
    level = np.array([means[group][bands.flattest(group, 0.3)].mean() for group in groups])
    scale = np.maximum(power, 0.05 * power.max())
    if not (scale.min() > 0 and level[-1] > level[0]):
        return None
    design = np.column_stack([(level - level[0]) / (level[-1] - level[0]), np.ones(len(level))])
    kept = np.ones(len(level), bool)
    while True:  # a group without a flat block lies above the line
        rows = design[kept] / scale[kept, None]
        rise, darkest = np.linalg.lstsq(rows, (power / scale)[kept], rcond=None)[0]
        misfit = (power - design @ [rise, darkest]) / scale * kept
        if np.abs(misfit).max() < 0.2:
            break
        if kept.sum() <= max(3, len(level) / 2):
            return None
        kept[misfit.argmax()] = False
    ends = design[kept][[0, -1]] @ [rise, darkest]
    if rise <= 0 or ends[1] < LEAST_GROWTH * ends[0]:
        return None
    slope = rise / (level[-1] - level[0])
    return float(slope), float(darkest - slope * level[0])


def estimate(plane: Map) -> Noise:
    """NaN marks a missing value. Blank areas do not count."""
    values = np.atleast_1d(plane.squeeze())
    values = values[fields.busiest_block(values, 8 * fields.SAMPLE_PIXELS)]
    if counted := _counted(values):
        return counted
    side = BLOCK_SIDES[values.ndim - 1]
    if min(values.shape) < side:
        return Noise(white_deviation(values))
    usable = np.where(blank(values), np.nan, values)
    pixels = int(np.count_nonzero(np.isfinite(usable)))
    copies = pixels / MOST_BLOCK_VALUES
    # An odd stride keeps out of step with JPEG's blocks and a sensor's colour pattern.
    blocks = _blocks(usable, side, max(int(side * copies ** (1 / values.ndim)), 1) | 1)
    blocks = blocks[np.isfinite(blocks).all(1)]
    if len(blocks) < FEWEST_BLOCKS:
        return Noise(white_deviation(values))
    # Where values are clipped, their noise is too.
    unclipped = (blocks.min(1) > blocks.min()) & (blocks.max(1) < blocks.max())
    blocks = blocks[unclipped] if unclipped.mean() > 0.25 else blocks
    return _from_blocks(blocks, (side,) * values.ndim, pixels)


def _from_blocks(blocks: Map, shape: tuple[int, ...], pixels: int) -> Noise:
    means = blocks.mean(1)
    blocks = blocks - means[:, None]
    bands, typical = _Bands(blocks, shape), 1.0
    if growth := _growth(bands, means):
        variances = growth[0] * means + growth[1]
        typical = float(np.maximum(variances, 0).mean())
        lit = variances > 0.1 * typical
        bands = _Bands(blocks[lit] * np.sqrt(typical / variances[lit])[:, None], shape)
    # A small image needs a larger share of its blocks.
    share = min(max(FLATTEST, 1500 / pixels), 0.4)
    flattest = bands.power(slice(None), 0, share)
    following = bands.power(slice(None), share, share + NEXT_FLATTEST - FLATTEST)
    low, middle, high = flattest
    if not high > 0:
        return Noise(0.0)
    texture = TEXTURE_BY_RANK * np.maximum(following - flattest, 0)
    if following[1] < UNEVEN_NOISE * middle:  # JPEG leaves more noise in some blocks, in all bands
        texture[1] = max(following[1] - middle * max(following[2] / high, 1), 0)
    lowest, central, highest = bands.frequencies
    expected = middle * max(middle / high, 1) ** ((central - lowest) / (highest - central))
    middle -= max(texture[1], (low - expected) / TEXTURE_BY_BAND)
    grain = 0.0
    # On one axis, a signal that drifts looks just like grain.
    if middle > LEAST_GRAIN_RATIO * high and len(shape) > 1:
        grain = math.log(min(middle / high, 300)) / (highest - central)
        spectrum = np.exp(-grain * (_frequencies(shape) - central))
        # After JPEG, the flattest blocks are also the quietest.
        uneven = (
            min(following[1:] / flattest[1:]) if following[1] < UNEVEN_NOISE * flattest[1] else 1
        )
        variance = middle * float(spectrum.mean()) * max(uneven, 1)
    else:
        variance = high - (min(texture[2], 0.5 * high) if flattest[1] > 1.5 * high else 0)
    gain, offset = (float(part * variance / typical) for part in growth or (0.0, 0.0))
    return Noise(math.sqrt(variance), grain, gain, offset)
