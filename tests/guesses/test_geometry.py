"""Inputs whose geometry breaks an assumption get the right answer, or a warning."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import ConvexHull

import liftcore as lc
from liftcore.meshes.repair import mended

SEEDS = pytest.mark.parametrize("seed", range(3))


def wide_scan(seed, angles, center):
    rng, disc = np.random.default_rng(seed), np.hypot(*np.indices((96, 96)) - 48) < 44
    image = disc * (1 + 5 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3))
    sinogram = rng.normal(
        lc.operators.Radon(image.shape, angles, 56, center=center).forward(image), 0.1
    )
    return sinogram + rng.normal(0, 0.3, (56, 1))  # each detector has its own offset


@pytest.mark.parametrize(("seed", "center"), [*enumerate([6.3, 10, 21.6, 28, 47.2])])
@pytest.mark.parametrize("views", [120, 151])
def test_a_whole_turn_finds_the_axis_of_a_wide_sample(seed, center, views):
    angles = np.random.default_rng(seed).permutation(views) * 360 / views
    sinogram = wide_scan(seed, angles, center)
    sinogram[seed * 13] = np.nan  # a dead detector
    found = lc.operators.Radon.from_sinogram(sinogram, angles).center
    assert found == pytest.approx(center, abs=0.25)


@SEEDS
def test_half_a_turn_of_a_wide_sample_asks_for_the_axis(seed):
    angles = np.arange(0, 180, 2)
    with pytest.warns(UserWarning, match="wider than the detector"):
        lc.operators.Radon.from_sinogram(wide_scan(seed, angles, 24), angles)


@SEEDS
@pytest.mark.parametrize("given_as", ["mask", "nan"])
def test_parted_land_is_named_and_the_remedy_ties_it(seed, given_as):
    rng, (y, x) = np.random.default_rng(seed), np.indices((48, 96))
    truth, land = rng.normal(0.2 * x, 0.3), np.abs(x - 50 - 5 * np.sin(y / 9)) > 2
    wrapped = np.angle(np.exp(1j * np.where(land, truth, rng.uniform(0, 7, x.shape))))
    with pytest.warns(UserWarning, match="2 separate parts"):
        if given_as == "mask":
            lc.unwrap_phase(wrapped, mask=land)
        else:
            lc.unwrap_phase(np.where(land, wrapped, np.nan))
    tied = lc.unwrap_phase(wrapped, coherence=np.where(land, 0.9, 0.1)).solution
    assert np.ptp((tied - truth)[land]) < 1e-6


@SEEDS
@pytest.mark.parametrize("channels", [(), (3,)])
def test_a_black_surround_does_not_change_the_exposure(seed, channels):
    noise = np.random.default_rng(seed).normal(size=(36, 36, *channels))
    thing = np.exp(3 * ndimage.gaussian_filter(noise, 2))
    framed = np.pad(thing, [(82, 82)] * 2 + [(0, 0)] * len(channels))
    alone, framed = lc.tonemap(thing).solution, lc.tonemap(framed).solution
    assert np.abs(framed[82:-82, 82:-82] - alone).mean() < 0.05
    assert not framed[:82].any()


@SEEDS
@pytest.mark.parametrize(("cut", "named"), [(0.75, True), (0.97, False)])
def test_a_wide_hole_may_mean_a_part_of_a_shape(seed, cut, named):
    points = np.random.default_rng(seed).normal(size=(1000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    notices = mended("source", (points, faces[points[faces, 2].mean(1) < cut])).notices
    assert any("is open" in notice for notice in notices)
    assert any("only a part" in notice for notice in notices) == named
