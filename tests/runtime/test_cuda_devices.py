"""Choosing a device, sharing it with other libraries, and `liftcore doctor`."""

import ctypes
import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import liftcore as lc
from liftcore.cli import doctor, main
from liftcore.core import devices, self_test
from liftcore.runtime.cuda import cufft, discovery, dlpack, kernels, nvcc, sources
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import open_gpu
from liftcore.solvers.labelling import inputs as grid_problem
from liftcore.solvers.labelling.cuda_pricing import CudaPricing
from tests import scenes

COST = np.random.default_rng(0).integers(0, 40, (13, 17, 6))


def solve(cost=COST, weight=9, **options):
    return lc.Lifting(cost, lc.TV(weight, isotropic=False), **options).solve(tol=1e-6)


@pytest.fixture
def fresh_auto(monkeypatch):
    monkeypatch.setattr(devices, "FEWEST_GPU_CELLS", COST.size)
    monkeypatch.setattr(devices, "COMPILING_SECONDS", 0)
    monkeypatch.setattr(self_test, "_verdicts", {})


@pytest.fixture
def wrong_energies(monkeypatch):
    true_energy = CudaPricing.energy
    monkeypatch.setattr(CudaPricing, "energy", lambda *given: 0.9 * true_energy(*given))


def test_auto_takes_the_gpu_for_large_grids_only(fresh_auto):
    assert solve().device == lc.stereo(*scenes.box_pair()[:2], (0, 3), tol=1).device == "cuda:0"
    assert len(self_test._verdicts) == 2
    assert solve(COST[1:]).device == solve(COST.reshape(-1, 6)).device == "cpu"


def test_auto_passes_over_a_gpu_that_is_wrong(fresh_auto, wrong_energies):
    with pytest.warns(RuntimeWarning, match="using the CPU, because cuda:0 failed its self-check"):
        assert solve().device == "cpu"


def test_auto_passes_over_a_gpu_that_is_full(fresh_auto, emulation):
    emulation.set("BYTES", 1000)
    with pytest.warns(RuntimeWarning, match=r"using the CPU, because cost .* needs [\d,]+ bytes"):
        assert solve().device == "cpu"


def test_auto_is_silent_without_a_gpu(fresh_auto, emulation):
    emulation.set("DEVICES", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve().device == "cpu"
    with pytest.raises(RuntimeError, match=r"cannot be used: no CUDA device is visible$"):
        solve(device="cuda")


@pytest.mark.parametrize("part", ["nvcc", "PyCUDA"])
def test_a_missing_part_is_named(part, fresh_auto, monkeypatch, tmp_path):
    monkeypatch.setattr(discovery, "DEVICE_FILES", tmp_path)
    (tmp_path / "nvidia0").touch()
    if part == "nvcc":
        monkeypatch.setattr(nvcc, "find", lambda: None)
    else:
        monkeypatch.setitem(sys.modules, "pycuda", None)
    with pytest.raises(RuntimeError, match=f"cuda:0 cannot be used: {part} is missing"):
        solve(device="cuda")
    with pytest.warns(RuntimeWarning, match=f"using the CPU, because .*{part} is missing"):
        assert solve().device == "cpu"


def test_a_missing_device_is_named():
    with pytest.raises(RuntimeError, match="cuda:77 does not exist"):
        solve(device="cuda:77")


def test_a_gpu_or_a_driver_that_is_too_old_for_nvcc_is_named(gpu, emulation, monkeypatch):
    emulation.set("VERSION", 10020)
    with pytest.raises(RuntimeError, match=r"cuda:0 cannot be used: nvcc .* newer than the driver"):
        solve(device="cuda")
    monkeypatch.setattr(gpu, "capability", 20)
    with pytest.raises(RuntimeError, match="no longer builds for sm_20"):
        solve(device="cuda")


def test_a_gpu_that_is_newer_than_nvcc_gets_ptx(gpu, emulation, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(gpu, "capability", 990)
    monkeypatch.setattr(kernels, "_loaded", {})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    on_gpu, on_cpu = (
        lc.Multigrid(COST[..., 0], device=d).solve(1e-6).solution for d in ("cuda", "cpu")
    )
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=1e-4)
    assert {path.suffix for path in tmp_path.glob("liftcore/*/*")} == {".ptx"}
    assert "compiling multigrid/multigrid.cu for sm_990" in caplog.text


def test_auto_counts_the_time_to_compile_until_doctor_has_filled_the_cache(
    monkeypatch, tmp_path, gpu
):
    monkeypatch.setattr(devices, "FEWEST_GPU_CELLS", 0)
    monkeypatch.setenv("LIFTCORE_EMULATED_DEVICES", "1")
    solve(device="cuda")
    loaded = [variant for device, variant in kernels._loaded if device is gpu]
    assert set(loaded) < set(sources.all_variants())
    monkeypatch.setattr(sources, "all_variants", lambda: loaded)
    monkeypatch.setattr(kernels, "_stamp", lambda name: tmp_path / f"ready{name}")
    assert solve().device == "cpu"
    assert main(["doctor", "--compile"]) == 0
    assert solve().device == "cuda:0"


def test_the_driver_is_left_alone_without_pycuda(fresh_auto, emulation, monkeypatch):
    starts = ctypes.CDLL(discovery.DRIVER).emulated_starts
    monkeypatch.setitem(sys.modules, "pycuda", None)
    before = starts()
    assert solve().device == "cpu" and starts() == before


def test_the_compile_cache_holds_only_whole_entries(gpu, tmp_path, monkeypatch):
    source = '#include <cstddef>\nextern "C" __global__ void nothing() {}'
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="nvcc cannot compile"):
        kernels.CudaKernels(gpu, source + " nonsense")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(kernels.CudaKernels, [gpu] * 2, [source] * 2))
    (cubin,) = tmp_path.glob("liftcore/*/*")
    assert len(list(tmp_path.glob("liftcore/*"))) == 1
    monkeypatch.setenv("XDG_CACHE_HOME", str(cubin))  # a file, so nothing can be written below it
    kernels.CudaKernels(gpu, source)


def test_threads_on_two_devices(emulation):
    emulation.set("MODE", "checked")  # also refuses a pointer into the other device
    names = ["cuda:0", "cuda:1"] * 2
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda name: solve(device=name), names))
    assert [result.device for result in results] == names
    assert {result.energy for result in results} == {solve(device="cpu").energy}


def test_a_solver_moves_between_threads():
    with ThreadPoolExecutor(1) as pool:
        solver = pool.submit(lc.Lifting, COST, lc.TV(9, False), device="cuda").result()
    assert solver.solve(tol=1e-6).energy == solve(device="cpu").energy


def test_another_librarys_context_stays_current(gpu):
    """PyTorch and CuPy make the primary context current through the driver, not through PyCUDA."""
    driver = ctypes.CDLL(discovery.DRIVER)
    theirs, current = ctypes.c_void_p(), ctypes.c_void_p()
    driver.cuDevicePrimaryCtxRetain(ctypes.byref(theirs), discovery.survey().devices - 1)
    driver.cuCtxPushCurrent_v2(theirs)
    solve(device="cuda")
    assert driver.cuCtxPopCurrent_v2(ctypes.byref(current)) == 0
    assert current.value == theirs.value


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_is_told_why_it_has_no_gpu():
    solve(device="cuda")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        child = pool.apply_async(solve, (), {"device": "cuda"})
        with pytest.raises(RuntimeError, match="does not survive fork"):
            child.get(timeout=60)


def test_python_exits_quietly_with_solvers_open():
    script = """if True:
        import threading, numpy as np, liftcore as lc
        kept = []
        def build(): kept.append(lc.Lifting(np.eye(9)[None], lc.TV(1), device="cuda"))
        thread = threading.Thread(target=build)
        thread.start(), thread.join(), build()
        print(kept[0].solve().status)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "compiling" not in line]
    assert (done.returncode, done.stdout, complaints) == (0, "converged\n", [])


class Tensor:
    """Another library's array: `view` picks from a C-contiguous `base` that is on the device."""

    def __init__(self, base, view=lambda array: array, device=0):
        base = np.ascontiguousarray(base)
        self.memory, self.host = Cuda(open_gpu(device)).upload(base), view(base)
        start = self.memory.pointer + self.host.ctypes.data - base.ctypes.data
        self.__cuda_array_interface__ = self.host.__array_interface__ | {
            "data": (start, False),
            "stream": 1,
        }


@pytest.mark.parametrize("device", ["cuda", "cpu"])
@pytest.mark.parametrize(
    ("dtype", "view"),
    [
        ("f4", lambda array: array),
        ("u2", lambda array: array[3:]),
        ("f2", lambda array: array),
        ("i8", lambda array: array.transpose(1, 0, 2)),
        ("f8", lambda array: array[::-2, 1:, ::-1]),
        ("f4", lambda array: np.broadcast_to(array[:1], array.shape)),
    ],
)
def test_costs_in_device_memory(dtype, view, device):
    tensor = Tensor(COST.astype(dtype), view)
    assert solve(tensor, device=device).energy == solve(tensor.host, device="cpu").energy


@pytest.mark.parametrize("device", ["cuda", "cpu"])
@pytest.mark.parametrize("stream", [77, None])
@pytest.mark.parametrize("own_context", [False, True])
def test_a_cost_that_is_still_being_filled_is_awaited(device, stream, own_context, emulation):
    driver, address, pointer = ctypes.CDLL(discovery.DRIVER), ctypes.c_void_p, ctypes.c_void_p()
    driver.emulated_new_context.restype = address
    context, cost = address(driver.emulated_new_context(0)), np.float32(COST)
    if not own_context:
        driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0)
    driver.cuCtxPushCurrent_v2(context)
    driver.cuMemAlloc_v2(ctypes.byref(pointer), size := ctypes.c_size_t(cost.nbytes))
    driver.emulated_copy_later(pointer, address(cost.ctypes.data), size, address(77))
    interface = cost.__array_interface__ | {"data": (pointer.value, False), "stream": stream}
    try:
        result = solve(SimpleNamespace(__cuda_array_interface__=interface), device=device)
    finally:
        driver.cuMemFree_v2(pointer)
        driver.cuCtxPopCurrent_v2(ctypes.byref(current := address()))
    assert result.energy == solve(device="cpu").energy and current.value == context.value


def test_reading_a_tensor_back_needs_neither_nvcc_nor_pycuda(monkeypatch):
    tensor = Tensor(COST)
    monkeypatch.setattr(nvcc, "find", lambda: None)
    monkeypatch.setitem(sys.modules, "pycuda", None)
    assert solve(tensor, device="cpu").energy == solve(device="cpu").energy


@pytest.mark.parametrize("device", ["cuda", "cpu"])
@pytest.mark.parametrize("kind", ["float32", "labels first", "bfloat16"])
def test_dlpack(kind, device):
    """NumPy makes the capsule, and it is then pointed at a copy on the device."""
    stored = np.float32(COST)
    if kind == "bfloat16":
        stored = np.uint16(stored.view("u4") >> 16)
    first = kind == "labels first"
    tensor = (
        Tensor(np.moveaxis(stored, 2, 0), lambda a: np.moveaxis(a, 0, 2))
        if first
        else Tensor(stored)
    )

    def lend(stream):
        assert stream == 1
        capsule = tensor.host.__dlpack__()
        described = dlpack.Tensor.from_address(dlpack._contents(capsule, b"dltensor"))
        described.data, described.code = tensor.memory.pointer, 4 if kind == "bfloat16" else 2
        return capsule

    lender = SimpleNamespace(__dlpack__=lend, __dlpack_device__=lambda: (2, 0))
    assert solve(lender, device=device).energy == solve(device="cpu").energy


@pytest.mark.parametrize("typestr", ["<f2", "<V2"])
@pytest.mark.parametrize("kind", [lc.Lifting, lc.ContinuousMaxFlow])
def test_a_networks_scores_never_visit_the_host(kind, typestr, emulation):
    cost = np.tile(COST, (3, 1, 4)).astype(np.float32)
    stored = np.float16(cost) if typestr == "<f2" else np.uint16(cost.view("u4") >> 16)
    tensor = Tensor(np.moveaxis(stored, 2, 0), lambda array: np.moveaxis(array, 0, 2))
    tensor.__cuda_array_interface__["typestr"] = typestr
    term = lc.Potts(5) if kind is lc.Lifting else lc.TV(5)
    before = emulation.bytes("transferred")
    result = kind(tensor, term, device="cuda").solve(0, max_iter=2, on_device=True)
    assert emulation.bytes("transferred") - before < stored.nbytes / 3
    expected = kind(cost, term, device="cuda").solve(0, max_iter=2)
    assert result.energy == expected.energy
    assert np.array_equal(result.solution.download(), expected.solution)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lc.Lifting(
            COST, lc.TV(9), labels=np.arange(6) / 2, mask=COST[..., 0] > 3, device="cuda"
        ),
        lambda: lc.PrimalDual(COST[..., :3], lc.TV(9), bounds=(5, 30), device="cuda"),
        lambda: lc.Multigrid(COST[..., 0], device="cuda"),
    ],
)
def test_a_solution_stays_on_the_device_for_as_long_as_it_is_lent(build, emulation):
    before = emulation.bytes("allocated")
    with build() as solver:
        solution = solver.solve(0, max_iter=2, on_device=True).solution
        expected = solver.solve(0, max_iter=0).solution
    np.testing.assert_array_equal(solution.download(), expected)
    with pytest.raises(TypeError, match="download"):
        np.asarray(solution)
    with pytest.raises(BufferError):
        solution.__dlpack__(dl_device=(1, 0))

    pointer = solution.__cuda_array_interface__["data"][0]
    capsule = solution.__dlpack__(stream=1, max_version=(1, 0))
    tensor = dlpack.Tensor.from_address(dlpack._contents(capsule, b"dltensor"))
    assert (tensor.device_type, tensor.device_id) == solution.__dlpack_device__() == (2, 0)
    assert (tensor.data, tensor.shape[: tensor.ndim]) == (pointer, list(expected.shape))
    del solution
    assert emulation.bytes("allocated") == before + expected.nbytes
    # The emulation's memory is the host's, so NumPy can stand for the consumer.
    tensor.device_type = 1
    taken = np.from_dlpack(SimpleNamespace(__dlpack__=lambda c=capsule, **_: c))
    np.testing.assert_array_equal(taken, expected)
    del taken, capsule
    assert emulation.bytes("allocated") == before


def test_auto_passes_over_a_gpu_without_cufft(fresh_auto, monkeypatch):
    monkeypatch.setattr(cufft, "_candidates", lambda compiler: [])
    monkeypatch.setattr(cufft, "_loaded", cufft._loaded.__wrapped__)
    with pytest.warns(RuntimeWarning, match="using the CPU, because cuFFT is missing"):
        assert lc.zoom(np.eye(20), 2, method="dct", max_iter=1).device == "cpu"


def test_complex_data_may_be_in_device_memory():
    scanner = lc.operators.Fourier(COST[..., 0] > 9)
    data = scanner.forward(COST[..., 1])
    solvers = (lc.PrimalDual(each, lc.TV(1), scanner) for each in (data, Tensor(data)))
    assert len({solver.solve(0, max_iter=2).energy for solver in solvers}) == 1


def test_every_array_may_be_in_device_memory():
    arrays = {"weight": COST[..., 0] / 4, "mask": COST[..., 1] > 3, "labels": np.arange(6) ** 2}
    on_device = {name: Tensor(array) for name, array in arrays.items()}
    assert solve(Tensor(COST), **on_device).energy == solve(**arrays).energy
    left, right = (image[:20] for image in scenes.box_pair()[:2])
    result = lc.stereo(Tensor(left), Tensor(right), (0, 5), device="cpu")
    assert np.array_equal(result.solution, lc.stereo(left, right, (0, 5)).solution)


def test_a_device_volume_is_read_in_place_where_it_is(emulation, monkeypatch):
    monkeypatch.setattr(grid_problem, "MOST_COPIED_BYTES", 0)
    tensor = Tensor(COST.astype(np.float64), device=1)
    before = emulation.bytes("transferred")
    solver = lc.Lifting(tensor, lc.TV(9, isotropic=False), device="cuda")
    assert emulation.bytes("transferred") - before < tensor.host.nbytes / 4
    assert solver.solve().device == solve(tensor).device == "cuda:1"
    assert solve(tensor, device="cuda:0").energy == solve(device="cpu").energy
    tensor.memory[:] = 0
    with pytest.raises(ValueError, match="cost has changed"):
        solver.solve()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": (COST.ctypes.data, False)}, ValueError, "not in a CUDA device's memory"),
        ({"typestr": "<c8"}, TypeError, "must hold real numbers"),
        ({"strides": (8,)}, TypeError, "malformed"),
        ({"mask": object()}, TypeError, "masked array"),
        ({"shape": (0, 3, 3), "data": (0, False)}, ValueError, "no empty axis"),
    ],
)
def test_a_bad_interface_is_refused(change, error, message):
    tensor = Tensor(COST)
    tensor.__cuda_array_interface__ |= change
    with pytest.raises(error, match=f"cost .*{message}"):
        solve(tensor, device="cuda")


def test_doctor_runs_every_solver(capsys, monkeypatch):
    monkeypatch.setenv("LIFTCORE_EMULATED_DEVICES", "1")
    monkeypatch.setattr(self_test, "self_check", lambda *_: None)  # the same trials once more
    assert main(["doctor", "--size", "8"]) == 0
    assert (
        capsys.readouterr().out.count("agrees;") == len(doctor.TRIALS) * discovery.survey().devices
    )


def test_doctor_reports_a_wrong_gpu(fresh_auto, wrong_energies, capsys, monkeypatch):
    monkeypatch.setenv("LIFTCORE_EMULATED_DEVICES", "1")
    assert main(["doctor", "--size", "8"]) == 1
    assert "FAILED: cuda:0 failed its self-check: it put the optimum" in capsys.readouterr().out
