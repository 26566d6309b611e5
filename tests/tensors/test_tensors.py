import json
from pathlib import Path

import cvxpy as cp
import nibabel
import numpy as np
import pytest

import liftcore as lc
from bench.geometry_scenes import diffusion_scan, fibres
from liftcore.cli import main
from liftcore.io.files import FileError
from liftcore.io.number_rows import read_rows
from tests.manifold_tv import oracles

AFFINE = np.array([[-2, 0, 0, 5], [0, 2, 0.1, 7], [0, 0, 2.5, 9], [0, 0, 0, 1]])


def dipy_fit(dwi, bvals, bvecs, method="LS"):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    return TensorModel(gradient_table(bvals, bvecs=bvecs), fit_method=method).fit(dwi)


def check_plain_fit(dwi, bvals, bvecs):
    lengths = np.linalg.norm(np.reshape(bvecs, (3, -1)).T if len(bvecs) == 3 else bvecs, axis=1)
    unit = (bvecs.T if len(bvecs) == 3 else bvecs) / np.where(lengths > 0, lengths, 1)[:, None]
    for fit, method in ("ordinary", "LS"), ("weighted", "WLS"):
        theirs = dipy_fit(dwi, bvals, unit, method)
        # DIPY keeps the samples that we leave out.
        expected = theirs.predict(theirs.model.gtab, S0=dwi[..., 0])
        plausible = (dwi > (0.35 * expected if fit == "weighted" else 0)).all(-1)
        plausible &= dwi.max(-1) < 3 * dwi[..., 0]
        check_same_fit(lc.fit_tensors(dwi, bvals, bvecs, 0, fit=fit), theirs, plausible)


def check_same_fit(ours, theirs, plausible):
    definite = (theirs.evals[..., -1] > 1e-8) & plausible
    assert definite.mean() > 0.3
    np.testing.assert_allclose(ours.solution[definite], theirs.quadratic_form[definite], atol=1e-13)
    np.testing.assert_allclose(ours.fa[definite], theirs.fa[definite], atol=1e-9)
    np.testing.assert_allclose(ours.mean_diffusivity[definite], theirs.md[definite], rtol=1e-9)
    assert np.abs(np.sum(ours.direction * theirs.evecs[..., 0], -1))[definite].min() > 1 - 1e-9
    assert np.linalg.eigvalsh(ours.solution).min() > -1e-17


@pytest.mark.parametrize("name", ["small_25", "small_64d"])
def test_the_plain_fit_is_dipys_on_real_scans(name, data):
    folder = data / "dti" / name
    tables = read_rows(folder / "dwi.bval").ravel(), read_rows(folder / "dwi.bvec")
    check_plain_fit(nibabel.load(next(folder.glob("*.nii*"))).get_fdata(), *tables)


def test_the_plain_fit_is_dipys_on_a_phantom():
    check_plain_fit(*diffusion_scan(fibres(10), 5, 12))


@pytest.mark.parametrize("snr, directions", [(15, 30), (30, 6)])
def test_the_error_is_a_fifth_of_dipys(snr, directions):
    truth = fibres(18)
    scan = diffusion_scan(truth, snr, directions)
    result = lc.fit_tensors(*scan)
    error, theirs = (u - truth for u in (result.solution, dipy_fit(*scan).quadratic_form))
    assert np.linalg.norm(error) < np.linalg.norm(theirs) / 5
    assert lc.fit_tensors(*scan, result.weight).energy == result.energy


@pytest.mark.parametrize("weight, prior", [(0, "gradient"), (0.4, "gradient"), (0.2, "hessian")])
def test_matches_cvxpy(weight, prior):
    dwi, bvals, bvecs = diffusion_scan(fibres(8)[:4, :3, :2], 3, 9)
    bvals, logs = bvals / 1000, np.log(dwi).reshape(-1, 10)
    decays = np.einsum("n,ni,nj->ijn", bvals, bvecs, bvecs).reshape(9, -1)
    plain = np.linalg.lstsq(np.vstack([decays, np.ones(10)]).T, logs.T, rcond=None)[0]
    floor = np.sum((logs - plain[:9].T @ decays - plain[9:].T) ** 2) / 2

    def fit(u):
        return cp.sum_squares(logs + u @ decays - cp.Variable((24, 1)) @ np.ones((1, 10))) / 2

    least, best = oracles.tensor_optimum(fit, 3, weight, (4, 3, 2), prior=prior)
    result = lc.fit_tensors(dwi, bvals, bvecs, weight, fit="ordinary", prior=prior, tol=1e-6)
    assert all(record.lower_bound <= least - floor + 1e-7 * least for record in result.history)
    assert result.energy == pytest.approx(least - floor, abs=2e-6 * least)
    np.testing.assert_allclose(result.solution, best, atol=2e-3)


def test_empty_voxels_and_trace_images_are_left_out():
    truth = fibres(8)
    dwi, bvals, bvecs = diffusion_scan(truth, 1e9, 12)
    dwi[0], dwi[1, 2, 3, 4], bvecs[0], bvecs[5] = 0, np.nan, np.nan, 0
    mask = np.indices(truth.shape[:3])[1] < 7
    with pytest.warns(UserWarning, match="left out images 5"):
        result = lc.fit_tensors(dwi, bvals, bvecs.T, mask=mask)
    assert np.array_equal(result.mask, mask & (dwi.sum(-1) > 0))
    np.testing.assert_allclose(result.solution, truth * result.mask[..., None, None], atol=1e-9)


def test_a_quiet_background_does_not_hide_the_noise():
    dwi, *table = diffusion_scan(fibres(10), 15, 12)
    padded = np.pad(dwi, [(4, 4), (4, 4), (0, 0), (0, 0)], constant_values=1)
    alone, within = (lc.fit_tensors(scan, *table).weight.max() for scan in (dwi, 1e200 * padded))
    assert within > alone / 3


@pytest.mark.parametrize("value", [0, -5, 1e-3, 1e5])
def test_an_impossible_sample_is_left_out(value):
    dwi, bvals, bvecs = diffusion_scan(fibres(6), 40, 30)
    without = lc.fit_tensors(np.delete(dwi, 7, -1), np.delete(bvals, 7), np.delete(bvecs, 7, 0), 0)
    dwi[3, 3, 1, 7] = value
    found = lc.fit_tensors(dwi, bvals, bvecs, 0).solution
    np.testing.assert_allclose(found[3, 3, 1], without.solution[3, 3, 1], atol=1e-12)


def test_shells_choose_the_images():
    dwi, bvals, bvecs = diffusion_scan(fibres(6), 40, 12)
    both = (
        np.concatenate([dwi, dwi[..., 1:]], -1),
        np.r_[bvals, 3 * bvals[1:]],
        np.r_[bvecs, bvecs[1:]],
    )
    chosen = lc.fit_tensors(*both, 0, shells=[0.96 * bvals[1]])
    np.testing.assert_allclose(chosen.solution, lc.fit_tensors(dwi, bvals, bvecs, 0).solution)
    with pytest.raises(ValueError, match="shells has 7, but the b-values are about 0, "):
        lc.fit_tensors(*both, shells=7)


def test_directions_are_normalised_unless_their_lengths_make_shells():
    truth = fibres(6)
    dwi, bvals, bvecs = diffusion_scan(truth, 1e9, 12)
    with pytest.warns(UserWarning, match="and are normalised"):
        long = lc.fit_tensors(dwi, bvals, bvecs * np.linspace(1, 2, 13)[:, None], 0)
    scaled = np.concatenate([dwi, dwi[..., :1] * (dwi[..., 1:] / dwi[..., :1]) ** 0.25], -1)
    with pytest.warns(UserWarning, match="are not normalised: all have one b-value"):
        short = lc.fit_tensors(scaled, np.r_[bvals, bvals[1:]], np.r_[bvecs, bvecs[1:] / 2], 0)
    for result in long, short:
        np.testing.assert_allclose(result.solution, truth, atol=1e-9)


def test_bad_tables_are_named():
    dwi, bvals, bvecs = diffusion_scan(fibres(4), 20, 8)
    for arguments, message in [
        ((dwi, bvals[1:], bvecs), "bvals must have a value for each of the 9"),
        ((dwi, bvals, bvecs[1:]), "bvecs must have 3 numbers"),
        ((dwi, bvals, np.tile([0, 0.6, 0.8], (9, 1))), "do not determine"),
        ((dwi[..., 1:], bvals[1:], bvecs[1:]), "do not determine"),
        ((0 * dwi, bvals, bvecs), "positive value"),
        ((dwi + np.inf, bvals, bvecs), r"got inf at \(0, 0, 0, 0\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            lc.fit_tensors(*arguments)


@pytest.mark.parametrize(
    "text",
    ["0 -0.5 1e3\n", "\ufeff0\t-.5\t1000 \r\n\r\n", "0,-0.5,1000", "0, -0.5, 1000", "0;-0,5;1000"],
)
def test_tables_as_tools_write_them(text, tmp_path):
    (tmp_path / "b").write_bytes(text.encode())
    assert read_rows(tmp_path / "b").tolist() == [[0, -0.5, 1000]]


@pytest.mark.parametrize("text", ["0 1,000 1,000", "1 2\n3", "b0 b1", "# none"])
def test_tables_that_are_unclear(text, tmp_path):
    (tmp_path / "b").write_text(text)
    with pytest.raises(FileError, match=r"line|no numbers"):
        read_rows(tmp_path / "b")


def test_the_command_writes_four_maps_in_the_scans_space(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dwi, bvals, bvecs = diffusion_scan(fibres(8), 20, 8)
    nibabel.save(nibabel.Nifti1Image(dwi.astype("i2"), AFFINE), "scan.nii.gz")
    np.savetxt("scan.bval", bvals[None], "%d")
    np.savetxt("bvecs", bvecs.T)
    line = "fit-tensors scan.nii.gz -o dti.nii.gz --weight 90 --json --preview look.png"
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["weight"] == 90
    spacing = np.linalg.norm(AFFINE[:3, :3], axis=0)
    result = lc.fit_tensors(dwi.astype("i2"), bvals, bvecs, 90, spacing=spacing)
    packed = result.solution.reshape(8, 8, 4, 9)[..., [0, 1, 2, 4, 5, 8]]
    maps = {"": packed, "_FA": result.fa, "_MD": result.mean_diffusivity, "_V1": result.direction}
    for ending, values in maps.items():
        image = nibabel.load(f"dti{ending}.nii.gz")
        np.testing.assert_allclose(image.affine, AFFINE)
        np.testing.assert_allclose(image.get_fdata(), values, atol=1e-4 * values.max())
    Path("scan.bval").write_text("0 1000")
    assert main(line.split()) == 1
    assert "scan.bval: bvals must have a value for each of the 9" in capsys.readouterr().err
