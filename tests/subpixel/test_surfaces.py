"""`stereo` as a measuring instrument."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from bench.problems import load_pair, pairs_by_set

Y, X = np.indices((120, 220), float)
INNER = np.s_[10:-10, 90:-10]


def painted_plane(offset, down=0.0, across=0.0):
    """Return a pair with bold marks on a fine grain, and its disparity."""
    rng = np.random.default_rng(0)
    marks, grain = (ndimage.gaussian_filter(rng.normal(size=(120, 400)), s) for s in (5, 1))
    paint = ndimage.gaussian_filter(60 + 130 * (marks > 0) + 40 * grain, 0.6)
    seen = X, (X + offset + down * Y) / (1 - across)
    views = (ndimage.map_coordinates(paint, [Y, x]) + rng.normal(0, 1, X.shape) for x in seen)
    return *(view.round() for view in views), offset + down * Y + across * X


@pytest.mark.parametrize(
    ("down", "across"), [(0.02, 0), (0.3, 0), (0.55, 0), (0, 0.1), (0, 0.25), (-0.2, -0.1)]
)
@pytest.mark.parametrize("tol", [None, 0.1])
def test_paint_on_a_slanted_plane_does_not_become_relief(down, across, tol):
    left, right, truth = painted_plane(5.2 if down >= 0 else 55, down, across)
    error = lc.stereo(left, right, (0, 79), tol=tol).solution - truth
    assert np.sqrt(np.mean(error[INNER] ** 2)) < 0.1


@pytest.mark.parametrize("fraction", [0.15, 0.3, 0.5, 0.8])
def test_fractions_are_not_drawn_to_whole_pixels(fraction):
    left, right, truth = painted_plane(9 + fraction)
    assert abs(np.mean((lc.stereo(left, right, (0, 20)).solution - truth)[INNER])) < 0.015


@pytest.mark.parametrize(("name", "most"), [("midd3", 0.2), ("eth3d", 0.164), ("kitti", 0.446)])
def test_the_median_error_on_real_pairs(data, name, most):
    pairs = (load_pair(each, data) for each in pairs_by_set(data)[name])
    errors = (lc.stereo(p.left, p.right, (0, p.highest)).solution - p.truth for p in pairs)
    assert np.mean([np.nanmedian(np.abs(error)) for error in errors]) < most
