import cvxpy
import numpy as np
import pytest

import liftcore as lc
from tests.labelling import oracles

TRUNCATED = ["truncated-linear", "truncated-quadratic"]


def range_image(shape=(60, 80)):
    """A tilted floor with a box on it, in millimetres; and the same with noise of 5."""
    at = np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape))
    truth = 2000 + 300 * at[0] - 700 * (np.abs(at - 0.5).max(0) < 0.3)
    return truth, truth + np.random.default_rng(0).normal(0, 5, shape)


def test_the_quadratic_fit_matches_the_cone_programme():
    image = np.random.default_rng(0).random((9, 10)) + 1e6
    image[3, 4:6] = np.nan
    u, known = cvxpy.Variable(image.shape), ~np.isnan(image)
    down = cvxpy.vstack([cvxpy.diff(u, axis=0), np.zeros((1, 10))])
    across = cvxpy.hstack([cvxpy.diff(u, axis=1), np.zeros((9, 1))])
    lengths = cvxpy.norm(cvxpy.vstack([cvxpy.vec(down, "C"), cvxpy.vec(across, "C")]), axis=0)
    fit = cvxpy.sum_squares(u[known] - (image[known] - 1e6)) / 2
    optimum = cvxpy.Problem(cvxpy.Minimize(fit + 0.1 * cvxpy.sum(lengths))).solve(cvxpy.CLARABEL)
    seen = []
    result = lc.denoise(image, 0.1, tol=1e-6, callback=lambda r: seen.append(r.solution))
    assert result.fit == "quadratic"
    assert result.lower_bound - 1e-7 <= optimum == pytest.approx(result.energy, rel=2e-6)
    assert np.allclose(result.solution[known], u.value[known] + 1e6, 0, 2e-3)
    assert np.array_equal(seen[-1], result.solution)


@pytest.mark.parametrize("fit", TRUNCATED)
def test_the_truncated_energy_is_the_documented_one(fit):
    image = np.random.default_rng(0).random((12, 14))
    image[5, 5] = np.nan
    result = lc.denoise(image, 0.05, fit=fit, threshold=0.3, tol=1e-7)
    labels = np.unique(result.certified)
    case = oracles.random_case(0, image.shape, len(labels), plain=True)
    distance = np.nan_to_num(np.abs(image[..., None] - labels)).clip(0, 0.3)
    case.cost = distance if fit == "truncated-linear" else distance**2 / 2
    case.labels, case.weights = labels, [np.full(image.shape, 0.05)] * 2
    assert result.energy == pytest.approx(case.energy(result.certified), rel=1e-6)
    assert result.energy == pytest.approx(oracles.max_flow_optimum(case), rel=1e-6)


@pytest.mark.parametrize("shape", [(700,), (60, 80), (20, 25, 30)])
def test_gaussian_noise_gets_a_quadratic_fit_of_its_size(shape):
    truth, noisy = range_image(shape)
    result = lc.denoise(noisy)
    assert (result.fit, result.threshold, result.outliers.any()) == ("quadratic", None, False)
    assert np.std(result.solution - truth) < 0.75 * 5


@pytest.mark.parametrize("fit", ["auto", *TRUNCATED])
@pytest.mark.parametrize("wild", [4000, 1e9])
def test_outliers_and_holes(fit, wild):
    (truth, noisy), rng = range_image(), np.random.default_rng(1)
    wrong = rng.random(truth.shape) < 0.1
    noisy[wrong] = rng.uniform(0, wild, wrong.sum())
    noisy[25:32, 35:45] = np.nan
    result = lc.denoise(noisy, fit=fit)
    assert np.quantile(np.abs(result.solution - truth), 0.98) < 12
    assert np.mean(result.outliers[wrong & (np.abs(noisy - truth) > 100)]) > 0.98
    assert np.mean(result.outliers[~wrong]) < 0.01


def test_auto_tells_dense_outliers_from_print():
    from skimage.data import page

    assert lc.denoise(page(), max_iter=0).fit == "quadratic"
    rng, image = np.random.default_rng(0), range_image()[1]
    salted = np.where(rng.random(image.shape) < 0.4, rng.choice([0, 4000], image.shape), image)
    assert lc.denoise(salted, max_iter=0).fit == "truncated-linear"


@pytest.mark.parametrize("fit", ["quadratic", *TRUNCATED])
@pytest.mark.parametrize("factor", [2.0**-100, 2.0**100])
def test_the_answer_keeps_the_scale(fit, factor):
    image = range_image((20, 30))[1]
    scaled = lc.denoise(image * factor, fit=fit).solution / factor
    assert np.allclose(scaled, lc.denoise(image, fit=fit).solution, 0, 0.5)


def test_channels_are_denoised_one_by_one():
    image = np.random.default_rng(0).random((3, 12, 14))
    result, parts = lc.denoise(image, 0.1, channel_axis=0), [lc.denoise(p, 0.1) for p in image]
    assert np.array_equal(result.solution, [part.solution for part in parts])
    assert result.lower_bound == sum(part.lower_bound for part in parts)


@pytest.mark.parametrize("fit", ["auto", *TRUNCATED])
@pytest.mark.parametrize("image", [[[3]], np.full((5, 6), 7), [4, np.nan], np.ones((1, 5, 1))])
def test_a_constant_stays(image, fit):
    assert np.allclose(lc.denoise(image, fit=fit).solution, np.nanmax(image))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        ([[1, np.inf]], {}, r"image must be NaN or below 1e100 in size, got inf at \(0, 1\)"),
        ([[np.nan]], {}, "a value that is not NaN"),
        ([[1, 2]], {"fit": "cubic"}, "fit must be one of"),
        ([[1, 2]], {"weight": -1}, "weight must be 0 or more"),
        ([[1, 2]], {"threshold": 0}, "threshold must be above 0"),
        ([[1, 2]], {"threshold": 1, "fit": "quadratic"}, "go with a truncated fit"),
    ],
)
def test_bad_arguments_are_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        lc.denoise(image, **options)


def test_a_small_bright_object_is_no_outlier():
    image = np.random.default_rng(0).normal(0, 1, (200, 200))
    image[40:48, 40:48] += 1000
    image[0, 0] = np.nan
    assert lc.denoise(image).solution[43, 43] == pytest.approx(1000, abs=5)


@pytest.mark.parametrize("value", [65535, -3.4e38])
def test_one_wild_pixel_is_an_outlier(value):
    clean = np.where(np.arange(64) > 32, 200.0, 100) * np.ones((64, 1))
    image = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    image[3, 3] = value
    assert np.std(lc.denoise(image).solution - clean) < 0.4


def test_a_quadratic_fit_fills_the_holes_of_a_clean_image():
    clean = np.where(np.arange(40) > 20, 200.0, 100) * np.ones((40, 1))
    image = clean.copy()
    image[10:15, 28:33] = np.nan
    assert np.abs(lc.denoise(image, fit="quadratic").solution - clean).max() < 1


@pytest.mark.parametrize("salted", [0, 0.2])
@pytest.mark.parametrize("weight", [None, 20])
def test_the_lipschitz_model_keeps_to_its_slope(weight, salted):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:48, :60]
    clean = 0.5 + 0.25 * np.sin(x / 9) * np.cos(y / 7)
    noisy = clean + rng.normal(0, 0.05, clean.shape)
    noisy = np.where(rng.random(clean.shape) < salted, rng.integers(0, 2, clean.shape), noisy)
    noisy[5:9, 5:9] = np.nan
    fit = "truncated-linear" if salted else "auto"
    result = lc.denoise(noisy, weight, model="lipschitz", fit=fit)
    steepest = max(np.abs(np.diff(result.solution, axis=axis)).max() for axis in (0, 1))
    assert steepest <= (1 + 1e-6) / result.weight
    assert result.weight == (weight or result.weight)
    assert result.gap <= 1e-3
    assert np.std(result.solution - clean) < 0.045


def test_a_joint_linear_fit_keeps_or_replaces_whole_pixels():
    rng = np.random.default_rng(0)
    clean = np.kron(rng.random((4, 4, 3)), np.ones((12, 12, 1)))
    noisy = np.where(rng.random((48, 48, 1)) < 0.2, rng.random(clean.shape), clean)
    result = lc.denoise(noisy, fit="joint-linear", tol=1e-5)
    kept = np.abs(result.solution - noisy) < 1e-4
    assert np.mean(kept.any(-1) != kept.all(-1)) < 0.02
    assert np.abs(result.solution - clean).mean() < 0.15 * np.abs(noisy - clean).mean()
    grey = [lc.denoise(noisy[..., 0], fit=fit).solution for fit in ("linear", "joint-linear")]
    assert np.array_equal(*grey)
    with pytest.raises(ValueError, match="needs one of the models"):
        lc.denoise(noisy, fit="joint-linear", model="lipschitz")
