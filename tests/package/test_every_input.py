"""What holds for the input of every solver and task."""

import inspect

import numpy as np
import pytest
from PIL import Image

import liftcore as lc
from bench.catalogue import CASES, scene

GRID = 12, 20
ON_GRIDS = [name for name in CASES if name not in ("ShapeMatching", "match_shapes")]
ON_COSTS = [name for name in ON_GRIDS if "cost" in CASES[name].arguments((1, 1))]

# Where the manual says that NaN marks a missing value.
MASKING_NAN = {
    *("PrimalDual", "HalfQuadratic", "SmoothingNewton", "MeanCurvature", "ManifoldTV"),
    *("unwrap_phase", "denoise", "inpaint", "deblur", "zoom", "dequantize", "reconstruct"),
    *("fit_tensors", "tonemap"),
}


def taking(parameter):
    return [n for n in ON_GRIDS if parameter in inspect.signature(CASES[n].entry).parameters]


def problem(name, grid=GRID):
    """Return the arguments, and the names of the arrays among them."""
    arguments = CASES[name].arguments(grid)
    if name == "fit_tensors":
        arguments["weight"] = 0.1  # choosing one takes long
    if name == "VectorLifting":
        arguments["labels"] = [range(6), range(6)]  # which tells a nested list from one of channels
    return arguments, [
        key for key, value in arguments.items() if getattr(value, "dtype", 0) == "u1"
    ]


class TrackedTensor:
    """Behaves like a PyTorch tensor that records gradients. That library is optional here."""

    def __init__(self, array, tracked=True):
        self._array, self._tracked = array, tracked

    def __array__(self, dtype=None, copy=None):
        if self._tracked:
            raise RuntimeError("detach it first")
        return self._array

    def detach(self):
        return TrackedTensor(self._array, tracked=False)

    resolve_conj = resolve_neg = lambda self: self
    is_floating_point = element_size = lambda self: 8


def forms(clean, folder):
    for dtype in (
        "i1",
        "u1",
        ">i2",
        "u2",
        ">u4",
        "i8",
        "u8",
        "f2",
        "f4",
        ">f4",
        ">f8",
        np.longdouble,
    ):
        yield clean.astype(dtype)
    yield np.asfortranarray(clean)
    yield np.repeat(clean[::-1], 2, -1)[::-1, ..., ::2]
    yield np.frombuffer(b"\0" + clean.tobytes(), offset=1).reshape(clean.shape)  # and read-only
    np.save(folder / "mapped.npy", clean)
    yield np.load(folder / "mapped.npy", mmap_mode="r")
    yield clean.tolist()
    yield TrackedTensor(clean.copy())
    if clean.ndim == 2 or clean.shape[2:] == (3,):
        yield Image.fromarray(clean.astype(np.uint8))


def test_the_catalogue_is_complete():
    entries = {name: getattr(lc, name) for name in lc.__all__}
    solving = {n for n, entry in entries.items() if hasattr(entry, "solve") or n.islower()}
    assert solving - {"io", "operators", "interpolate_shapes", "warp"} == CASES.keys()


@pytest.mark.parametrize("name", ON_GRIDS)
def test_any_form_gives_what_a_clean_copy_gives(name, tmp_path):
    arguments, keys = problem(name)
    arguments |= {key: arguments[key].astype(float) for key in keys}
    originals = {key: arguments[key].copy() for key in keys}
    expected = CASES[name].run(arguments, max_iter=2)
    for key in keys:
        for form in forms(originals[key], tmp_path):
            result = CASES[name].run(arguments | {key: form}, max_iter=2)
            assert result.energy == expected.energy
            assert np.array_equal(result.solution, expected.solution)
            assert np.array_equal(getattr(form, "_array", form), originals[key])
        assert np.array_equal(arguments[key], originals[key])


def test_meshes_in_any_form(tmp_path):
    source, target = CASES["ShapeMatching"].arguments((8,)).values()
    points, faces = np.rint(50 + 50 * source[0]), source[1] * 1.0

    def solved(*mesh):
        return lc.ShapeMatching(mesh, target, descriptors=0).solve(max_iter=0)

    expected = solved(points, faces)
    for folder in "points", "faces":
        (tmp_path / folder).mkdir()
    for mesh in zip(
        forms(points, tmp_path / "points"), forms(faces, tmp_path / "faces"), strict=True
    ):
        result = solved(*mesh)
        assert result.lower_bound == expected.lower_bound
        assert np.array_equal(result.solution, expected.solution)


@pytest.mark.parametrize("name", ON_GRIDS)
def test_real_tensors(name):
    torch = pytest.importorskip("torch")
    arguments, keys = problem(name)
    tensors = {key: torch.tensor(arguments[key]).bfloat16().requires_grad_() for key in keys}
    if "weight" in arguments:
        tensors["weight"] = torch.tensor(arguments["weight"], dtype=float, requires_grad=True)
    expected, result = (CASES[name].run(arguments | more, max_iter=2) for more in ({}, tensors))
    assert np.array_equal(result.solution, expected.solution)


def test_numbers_and_pairs_may_be_arrays():
    image = scene(GRID)
    result = lc.PrimalDual(image, lc.TV(5), bounds=np.array([30, 60])).solve(np.array(1e-2))
    assert (result.solution.min(), result.solution.max()) == (30, 60)
    long, plain = (lc.Multigrid(image, coefficient=1 + image.astype(t)).solve() for t in "gd")
    assert np.array_equal(long.solution, plain.solution)
    assert np.array_equal(*(lc.segment(image.astype(t)).solution for t in "gd"))


def test_a_palette_means_its_colours():
    image = Image.fromarray(scene(GRID, 3)).quantize(9)
    solutions = (
        lc.PrimalDual(form, lc.TV(5)).solve().solution for form in (image, image.convert("RGB"))
    )
    assert np.array_equal(*solutions)


@pytest.mark.parametrize("name", ON_GRIDS)
def test_thin_grids(name):
    for grid in (1, 1), (1, 9), (9, 1):
        result = CASES[name].run(problem(name, grid)[0], tol=0.05)
        assert result.status == "converged"
        assert result.solution.shape[:2] == tuple((1 + (name == "zoom")) * n for n in grid)
        assert np.isfinite(result.solution).all()


@pytest.mark.parametrize("name", ON_GRIDS)
def test_nan_is_masked_or_named(name):
    arguments, keys = problem(name)
    for key in keys:
        array = arguments[key].astype(float)
        array[(2,) * array.ndim] = np.nan
        if name in MASKING_NAN and key == keys[0]:
            result = CASES[name].run(arguments | {key: array}, max_iter=2)
            assert np.isfinite(result.energy)
            assert np.isnan(result.solution).sum() == (name == "unwrap_phase")
        elif name in ("stereo", "optical_flow"):
            result = CASES[name].run(arguments | {key: array}, max_iter=2)
            assert np.count_nonzero(np.isnan(np.atleast_3d(result.solution)[..., 0])) == (
                key == keys[0]
            )
        else:
            with pytest.raises(ValueError, match=rf"^{key}.* NaN at \(2, 2"):
                CASES[name].run(arguments | {key: array})


@pytest.mark.parametrize("name", [*taking("weight"), *taking("regularizer")])
def test_a_zero_weight_leaves_no_energy_above_the_floor(name):
    arguments = problem(name)[0]
    arguments |= {"regularizer": lc.TV(0)} if "regularizer" in arguments else {"weight": 0}
    result = CASES[name].run(arguments)
    assert result.status == "converged"
    if "cost" in arguments:
        assert result.energy == arguments["cost"].reshape(*GRID, -1).min(-1).sum()
    elif "data" in arguments and "operator" not in arguments:
        assert result.solution == pytest.approx(arguments["data"], abs=1e-3)


@pytest.mark.parametrize("name", [name for name in taking("mask") if name != "inpaint"])
def test_empty_and_split_masks(name):
    arguments, column = problem(name)[0], np.indices(GRID)[1]
    masks = column < 0, column < 9, column > 9, column != 9
    nothing, left, right, both = (CASES[name].run(arguments | {"mask": mask}) for mask in masks)
    assert (nothing.status, nothing.energy, both.status) == ("converged", 0, "converged")
    if name not in ("segment", "unwrap_phase"):  # these take their weights from the whole
        assert both.energy == pytest.approx(left.energy + right.energy, rel=5e-3)


@pytest.mark.parametrize("name", ON_COSTS)
def test_a_single_label_and_huge_costs_as_seeds(name):
    arguments = problem(name)[0] | {"labels": None}
    cost = arguments["cost"].astype(np.float32)
    single = cost[..., :1] if cost.ndim == 3 else cost[..., :1, :1]
    result = CASES[name].run(arguments | {"cost": single})
    assert (result.energy, result.solution.max()) == (single.sum(), 0)

    results = []
    for huge in np.inf, 1e9, 3e38:
        cost[2, 3], cost[8, 8] = huge, huge
        cost[2, 3].flat[0] = cost[8, 8].flat[-1] = 0
        results.append(result := CASES[name].run(arguments | {"cost": cost}))
        assert np.all(result.solution[2, 3] == 0)
        assert np.all(result.solution[8, 8] == cost.shape[-1] - 1)
        assert result.lower_bound == pytest.approx(results[0].lower_bound, rel=5e-3)


def test_tasks_with_a_single_choice():
    for name, choice, answer in (
        ("stereo", {"disparities": (2, 2)}, 2),
        ("segment", {"classes": 1}, 0),
        ("optical_flow", {"max_motion": 0}, 0),
    ):
        result = CASES[name].run(problem(name)[0] | choice)
        assert np.all(getattr(result, "certified", result.solution) == answer)
    assert not lc.tonemap(np.zeros(GRID)).solution.any()


def test_a_newcomers_slips_get_a_hint():
    result = lc.Lifting([[0, 1]], lc.Potts(1)).solve()
    with pytest.raises(TypeError, match=r"pass its \.solution"):
        lc.Calibration(1, 1).depth(result)
    with pytest.raises(TypeError, match=r"liftcore\.io\.read opens a file"):
        lc.stereo("left.png", "right.png")
    with pytest.raises(TypeError, match="the class TV itself"):
        lc.Lifting([[0, 1]], lc.TV)
