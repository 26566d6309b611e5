import cvxpy as cp
import numpy as np
import pytest
from skimage import restoration

import liftcore as lc
from bench.problems import ghiglia_pritt, jumps, phase_surface, wrapped, wrong_sheets
from liftcore.cli import main
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.unwrap.inputs import likely_period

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


def test_a_vortex_in_a_hole_gets_one_cut():
    y, x = np.mgrid[-10:11, -10:11]
    assert 7 <= jumps(lc.unwrap_phase(np.arctan2(y, x), mask=np.hypot(x, y) > 3).solution) <= 14


def test_the_period_is_seen_on_a_blank_background_and_not_in_noise():
    y, x = np.mgrid[-128:128, -128:128]
    scan = np.where(np.hypot(x, y) < 36, (391 * x + 37 * y) % 8192 - 4096, 0)
    assert likely_period(scan) == 8192
    assert likely_period(np.random.default_rng(0).uniform(-1.5, 1.5, (64, 64))) is None


def test_a_winding_cliff_is_kept():
    y, x = np.mgrid[-64:64, -64:64]
    side = x > 20 * np.sin(y / 12)
    truth = np.where(side, 0.25, -0.25) * y
    solution = lc.unwrap_phase(wrapped(truth, 0.05)).solution
    assert max(wrong_sheets(solution[part], truth[part]) for part in (side, ~side)) < 0.2


@pytest.mark.parametrize("name", ["longs", "shear", "spiral"])
def test_level_with_scikit_image_on_true_surfaces(name, data):
    phase, truth, mask, _ = ghiglia_pritt(data, name)
    theirs = restoration.unwrap_phase(np.ma.array(phase, mask=~mask)).data
    ours = lc.unwrap_phase(phase, mask=mask).solution
    assert wrong_sheets(ours[mask], truth[mask]) <= wrong_sheets(theirs[mask], truth[mask])


def test_pure_noise_gets_nearly_the_fewest_jumps():
    """The fewest are a linear programme, whose matrix is totally unimodular."""
    phase = wrapped(phase_surface("hill", 40) / 4, 0.1)
    phase[:20] = np.random.default_rng(1).uniform(-np.pi, np.pi, (20, 40))
    turns = cp.Variable(phase.shape)
    steps = (cp.diff(turns, axis=a) + np.rint(np.diff(phase, axis=a) / TURN) for a in (0, 1))
    fewest = cp.Problem(cp.Minimize(sum(cp.sum(cp.abs(s)) for s in steps))).solve(cp.HIGHS)
    assert 0.98 * fewest <= jumps(lc.unwrap_phase(phase).solution) <= 1.05 * fewest


def test_an_interferogram_is_its_phase_and_its_coherence_guides_the_cuts():
    truth, rng = phase_surface("hill", 96), np.random.default_rng(0)
    coherence = np.full(truth.shape, 0.95)
    coherence[8:, 35:60] = 0.02
    # A smooth, wrong patch looks sure by its phase alone.
    phase = np.where(coherence > 0.5, truth + rng.normal(0, 0.2, truth.shape), 0.01 * np.arange(96))
    solution = lc.unwrap_phase(7 * np.exp(1j * phase), coherence=coherence).solution
    assert np.allclose(np.exp(1j * solution), np.exp(1j * phase))
    assert wrong_sheets(solution[coherence > 0.5], truth[coherence > 0.5]) == 0
    with pytest.raises(ValueError, match="coherence must be from 0 to 1"):
        lc.unwrap_phase(phase, coherence=255 * coherence)


def test_echoes_agree_even_where_the_last_is_too_steep_alone():
    times, field = np.array([4.0, 8, 12, 28]), phase_surface("hill", 64) / 5 + 0.1
    field -= field.mean() - 0.3
    truth = 0.5 + field[..., None] * times
    assert np.abs(np.diff(truth[..., -1])).max() > np.pi
    solution = lc.unwrap_phase(wrapped(truth, 0.1), echo_times=times).solution
    assert np.abs(solution - truth).max() < 1
    with pytest.raises(ValueError, match="a last one for 2 echo_times"):
        lc.unwrap_phase(truth, echo_times=[1, 2])


def test_the_period_does_not_depend_on_the_mask(tmp_path, capsys):
    truth = phase_surface("hill", 64) + np.arange(64) / 8
    np.save(tmp_path / "in.npy", np.rint(truth / TURN * 4096 + 2048).astype(int) % 4096)
    np.save(tmp_path / "mask.npy", mask := truth < 2)
    files = [tmp_path / "in.npy", "--mask", tmp_path / "mask.npy", "-o", tmp_path / "out.npy"]
    assert main(["unwrap-phase", *map(str, files), "--zero", "2048"]) == 0
    assert (
        "wraps every 4096, which is taken as one turn, with zero phase at 2048"
        in capsys.readouterr().err
    )
    np.testing.assert_allclose(np.load(tmp_path / "out.npy")[mask], truth[mask], atol=2e-3)


def test_the_command_reads_a_raw_interferogram(tmp_path, data):
    folder = data / "phase" / "insar-fields"
    words = [folder / "ifg_test1.int", "--coherence", folder / "coh_test1.cor", "--width", 100]
    assert main(["unwrap-phase", *map(str, words), "-o", str(tmp_path / "out.npy")]) == 0
    field = np.fromfile(words[0], "<c8").reshape(100, 100)
    turned = np.angle(field * np.exp(-1j * np.load(tmp_path / "out.npy")))
    assert np.nanmax(np.abs(turned)) < 1e-4


@pytest.mark.parametrize("name", ["hill", "volume"])
def test_every_model_unwraps_a_noisy_surface(name):
    truth = phase_surface(name, 48)
    results = [lc.unwrap_phase(wrapped(truth, 0.7), model=model, tol=1e-2) for model in MODELS]
    assert all(wrong_sheets(result.solution, truth) < 0.5 for result in results)
    assert results[-1].energy < results[0].energy / 2  # a Lipschitz term charges nothing
    with pytest.raises(ValueError, match="model must be"):
        lc.unwrap_phase(truth, model="potts")
