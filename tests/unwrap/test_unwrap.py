import numpy as np
import pytest
from skimage import restoration

import liftcore as lc
from bench.problems import phase_surface, wrapped, wrong_sheets
from liftcore.tasks.unwrap import phase_trend
from liftcore.tasks.unwrap.task import likely_period

TURN = 2 * np.pi


@pytest.mark.parametrize("name", ["hill", "ramp and steps", "cliff", "volume"])
@pytest.mark.parametrize("noise", [0.3, 0.8])
def test_beats_scikit_image(name, noise):
    truth = phase_surface(name, 96)
    phase = wrapped(truth, noise)
    result = lc.unwrap_phase(phase)
    assert np.allclose(np.exp(1j * result.solution), np.exp(1j * phase))
    assert abs(result.solution.mean()) <= np.pi
    ours, theirs = (
        wrong_sheets(u, truth) for u in (result.solution, restoration.unwrap_phase(phase))
    )
    assert ours <= (theirs if noise < 0.5 else theirs / 3)


def test_without_noise_any_slope_below_half_a_turn_is_exact():
    chirp, rough = (
        np.linspace(-3.1, 3.1, 500).cumsum(),
        np.random.default_rng(0).uniform(0, 3, (40, 50)),
    )
    for surface in chirp, chirp[:40, None] + chirp[-50:], rough + np.arange(50) / 8:
        assert np.ptp(lc.unwrap_phase(surface % TURN).solution - surface) < 1e-9


def test_the_range_widens_until_it_holds_the_phase(monkeypatch):
    truth = phase_surface("hill", 200)
    flat = np.zeros(truth.shape), [np.ones(truth.shape)] * 2
    monkeypatch.setattr(phase_trend, "trend", lambda *_: flat)
    assert np.ptp(truth) > 5 * TURN
    assert wrong_sheets(lc.unwrap_phase(wrapped(truth, 0.1), tol=1e-2).solution, truth) == 0


def test_each_part_of_a_mask_is_unwrapped_by_itself():
    truth = phase_surface("hill", 80)
    phase, mask = wrapped(truth, 0.3), np.ones(truth.shape, bool)
    phase[30:34] = np.nan
    mask[40:, 35:45] = False  # the lower part is a U
    phase[~mask] = np.inf
    solution = lc.unwrap_phase(phase, mask=mask).solution
    assert np.array_equal(np.isnan(solution), ~np.isfinite(phase))
    for part in np.s_[:30], np.s_[34:]:
        assert wrong_sheets(solution[part][mask[part]], truth[part][mask[part]]) == 0
        assert abs(np.nanmean(solution[part])) <= np.pi


def test_a_magnitude_keeps_pure_noise_from_spreading():
    truth, rng = phase_surface("hill", 96), np.random.default_rng(0)
    signal = np.ones(truth.shape, bool)
    signal[8:, 35:60] = False
    field = signal * np.exp(1j * truth) + rng.normal(0, 0.1, (*truth.shape, 2)) @ [1, 1j]
    solution = lc.unwrap_phase(np.angle(field), magnitude=np.abs(field) * 1e4).solution
    assert wrong_sheets(solution[signal], truth[signal]) == 0


def test_echoes_of_a_real_scan_grow_linearly(data):
    import nibabel

    folder = data / "phase" / "romeo_mri"
    phase = nibabel.load(folder / "phase.nii").dataobj.get_unscaled()
    magnitude = nibabel.load(folder / "mag.nii").get_fdata()
    a, b, c = (
        lc.unwrap_phase(phase[..., e], magnitude=magnitude[..., e]).solution for e in range(3)
    )
    assert wrong_sheets(c - b, b - a) < 0.1


def test_other_units_get_a_warning():
    with pytest.warns(UserWarning, match="seems to wrap every 4096"):
        lc.unwrap_phase(np.rint(phase_surface("hill", 200) / TURN * 4096) % 4096, max_iter=0)


@pytest.mark.parametrize(
    "phase", [[[1.0]], np.zeros((4, 1, 3)), [1.0, -1.0], [[np.nan, 2.0]], [np.nan]]
)
def test_degenerate_input_stays(phase):
    assert np.array_equal(lc.unwrap_phase(phase).solution, phase, equal_nan=True)


@pytest.mark.parametrize(
    ("phase", "options", "message"),
    [
        ([[1, np.inf]], {}, r"wrapped must be finite, or outside the mask, got inf at \(0, 1\)"),
        (np.ones((2,) * 4), {}, "one to three axes"),
        ([[1, 2]], {"magnitude": [1, 2]}, "magnitude must have wrapped's shape"),
        ([[1, 2]], {"magnitude": [[1, -2]]}, "magnitude must be finite and not negative"),
    ],
)
def test_bad_arguments_are_named(phase, options, message):
    with pytest.raises(ValueError, match=message):
        lc.unwrap_phase(phase, **options)


@pytest.mark.parametrize("slope", [0.3, 3.0])
def test_without_noise_a_long_slit_is_exact(slope):
    y, x = np.mgrid[:120, :120]
    truth, mask = np.sign(x - 59.5) * (112 - y).clip(0) * slope, (abs(x - 59.5) > 2) | (y >= 112)
    assert np.ptp((lc.unwrap_phase(truth % TURN, mask=mask).solution - truth)[mask]) < 1e-9


def test_a_vortex_in_a_hole_has_no_exact_integral():
    y, x = np.mgrid[-10:11, -10:11]
    assert phase_trend._exact_integral(np.arctan2(y, x), np.hypot(x, y) > 3) is None


def test_the_period_is_seen_on_a_blank_background_and_not_in_noise():
    y, x = np.mgrid[-128:128, -128:128]
    scan = np.where(np.hypot(x, y) < 36, (391 * x + 37 * y) % 8192 - 4096, 0)
    assert likely_period(scan) == 8192
    assert likely_period(np.random.default_rng(0).uniform(-1.5, 1.5, (64, 64))) is None
