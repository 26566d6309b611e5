import numpy as np
import pytest
from scipy import optimize

import liftcore as lc
from bench.geometry_scenes import noisy_squares, square_errors


def energy(u, data, weight, scale, spacing, confidence=1):
    rises = [np.diff(u, axis=a, append=u.take([-1], a)) / h for a, h in enumerate(spacing)]
    length = np.sqrt(scale**2 + sum(rise**2 for rise in rises))
    bends = [np.diff(rises[a] / length, axis=a, prepend=0) / h for a, h in enumerate(spacing)]
    return np.sum(confidence * (u - data) ** 2 / 2 + weight * np.abs(sum(bends)))


def steps(grid):
    rng = np.random.default_rng(0)
    return 50 + 3 * (np.indices(grid).sum(0) > sum(grid) / 2) + rng.normal(0, 0.3, grid)


@pytest.mark.parametrize("grid", [(40,), (19, 35), (5, 6, 18), (7, 1, 16)])
def test_the_variants_agree_and_have_their_energy(grid, simd):
    data, spacing = steps(grid), [2, 3, 2][: len(grid)]
    trust = np.random.default_rng(1).uniform(0.5, 2, grid)
    options = {"scale": 0.2, "spacing": spacing, "confidence": trust}
    swept, exact = (
        lc.MeanCurvature(data, 0.3, method=method, **options).solve(1e-4)
        for method in ("gauss-seidel", "fft")
    )
    for result in swept, exact:
        expected = energy(result.solution, data, 0.3, 0.2, spacing, trust)
        assert result.energy == pytest.approx(expected, rel=1e-6)
        assert result.lower_bound is result.gap is None
    assert swept.energy == pytest.approx(exact.energy, rel=2e-3)
    assert np.abs(swept.solution - exact.solution).mean() < 0.02 * 0.3


def test_no_generic_search_improves_the_answer():
    data = steps((4, 5))
    result = lc.MeanCurvature(data, 0.1, scale=0.5).solve(1e-6)

    def objective(u):
        return energy(u.reshape(4, 5), data, 0.1, 0.5, (1, 1))

    near, afresh = (optimize.minimize(objective, u.ravel()).fun for u in (result.solution, data))
    assert result.energy < min(near, afresh) * (1 + 1e-4)


def test_corners_and_contrast_are_kept_better_than_by_tv():
    clean, noisy = noisy_squares(96)
    ours = square_errors(lc.denoise(noisy, model="curvature").solution, clean)
    for weight in np.arange(0.08, 0.3, 0.01):
        theirs = square_errors(lc.denoise(noisy, weight).solution, clean)
        if theirs.noise <= ours.noise:
            break
    assert ours.noise < 0.02
    chance = square_errors(noisy, clean).corners  # the noise at these few pixels
    assert abs(ours.corners - chance) < (theirs.corners - chance) / 2
    assert abs(ours.contrast) < theirs.contrast / 2


@pytest.mark.parametrize("scale, offset", [(255, 0), (1e-9, 0), (65535, -1e9)])
def test_the_defaults_suit_any_range(scale, offset):
    noisy = noisy_squares(48)[1]
    plain, moved = (lc.denoise(u, model="curvature") for u in (noisy, scale * noisy + offset))
    assert np.abs((moved.solution - offset) / scale - plain.solution).mean() < 1e-4
    assert moved.weight == pytest.approx(scale**2 * plain.weight)


def test_channels_are_independent_and_threads_change_nothing():
    image = np.stack([steps((70, 300)), -2 * steps((70, 300)), np.zeros((70, 300))], -1)
    options = {"initial": image, "threads": 2}
    both = lc.MeanCurvature(image, 0.2, **options).solve(0, max_iter=30).solution
    one = lc.MeanCurvature(image[..., 1], 0.2, initial=image[..., 1], threads=1)
    assert np.array_equal(both[..., 1], one.solve(0, max_iter=30).solution)


@pytest.mark.parametrize("fit", ["quadratic", "auto"])
def test_holes_are_filled(fit):
    clean, noisy = noisy_squares(48)
    holes = np.random.default_rng(2).random(clean.shape) < 0.1
    found = lc.denoise(np.where(holes, np.nan, noisy), fit=fit, model="curvature").solution
    # A hole on an edge may take either side.
    assert np.median(np.abs(found - clean)[holes]) < np.median(np.abs(noisy - clean)) / 2


def test_what_needs_no_smoothing_is_returned():
    for data, weight in (steps((5, 6)), 0), (np.full((5, 6), 7.1), 1), (np.ones((1, 1)), 1):
        result = lc.MeanCurvature(data, weight).solve()
        assert np.array_equal(result.solution, data)
        assert (result.energy, result.iterations) == (0, 0)


def test_bad_input():
    for options in {"scale": 0}, {"method": "jacobi"}, {"scale": 1e-12}, {"confidence": -1}:
        with pytest.raises(ValueError, match=next(iter(options))):
            lc.MeanCurvature(steps((5, 6)), 1, **options)
    with pytest.raises(ValueError, match="fit='linear'"):
        lc.denoise(steps((5, 6)), model="curvature", fit="linear")


def test_one_firm_pixel_or_a_stiff_term_does_not_end_the_solve_early():
    data, trust = steps((20, 20)), np.ones((20, 20))
    trust[3, 3] = 1e8
    firm, plain = (lc.MeanCurvature(data, 0.2, confidence=c).solve() for c in (trust, None))
    assert firm.energy < 1.05 * plain.energy
    assert lc.MeanCurvature(data, 1e4).solve().energy < 1.02 * data.var() * data.size / 2
    assert lc.denoise(data, 0.2, model="curvature").gap is None
