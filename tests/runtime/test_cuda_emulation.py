"""The emulation catches planted bugs. Otherwise passing on it would mean little."""

import ctypes
import functools
import platform

import numpy as np
import pytest

import liftcore as lc
from bench.emulated_driver import Launch
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import sources
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.kernels import CudaKernels
from tests.cuda_emulation import nvcc
from tests.runtime.cuda_fixtures import forget_faults

PLANTED = """
namespace liftcore {
LIFTCORE_KERNEL(64) store(int* data, Index offset) { data[thread_index() + offset] = 1; }

LIFTCORE_KERNEL(64) store_shared(int* data, Index offset) {
  extern __shared__ int tile[];
  tile[threadIdx.x + offset] = 1;
}

// Each thread reads what the one before it wrote, which works by luck when they run in order.
LIFTCORE_KERNEL(64) pass_on(int* data, int barrier) {
  __shared__ int tile[64];
  tile[threadIdx.x] = threadIdx.x;
  if (barrier == 1) __syncwarp();
  if (barrier == 2) __syncthreads();
  data[thread_index()] = tile[threadIdx.x ? threadIdx.x - 1 : 0];
}

LIFTCORE_KERNEL(64) count_blocks(int* data, int atomic) {
  if (threadIdx.x > 0) return;
  if (atomic) atomicAdd(data, 1); else *data += 1;
}

LIFTCORE_KERNEL(64) multiply_add(int* data, double a, double b, double c) {
  data[thread_index()] = a * b + c != 0;
}

LIFTCORE_KERNEL(64) diverge(int* data) {
  if (threadIdx.x < 40) __syncthreads();
}
}
"""


@functools.cache
def planted(gpu):
    return CudaKernels(gpu, sources.source_of(sources.Variant("common/gpu.cuh")) + PLANTED)


@pytest.fixture
def launch(gpu, emulation):
    def run(mode, name, *arguments, threads=128, **options):
        emulation.set("MODE", mode)
        data = Cuda(gpu).zeros(128, np.int32)
        try:
            planted(gpu).launch(name, data, *arguments, threads=threads, **options)
            return data.download()
        finally:
            forget_faults()

    return run


@pytest.mark.parametrize(
    ("mode", "offset", "message"),
    [
        ("plain", 1, "illegal memory access in store, block 1, thread 63"),
        ("checked", 1, "outside device memory"),
        ("checked", -1, "outside device memory in store, block 0, thread 0"),
    ],
)
def test_an_overrun(mode, offset, message, launch):
    with pytest.raises(RuntimeError, match=message):
        launch(mode, "store", offset)
    assert launch(mode, "store", 0).all()


def test_an_overrun_of_shared_memory(launch):
    launch("plain", "store_shared", 0, shared_bytes=256)
    with pytest.raises(RuntimeError, match="illegal memory access"):
        launch("plain", "store_shared", 1, shared_bytes=256)


def test_a_host_pointer(gpu, emulation):
    emulation.set("MODE", "checked")
    host = np.zeros(64, np.int32)
    planted(gpu).launch(
        "store", DeviceArray(gpu, host.ctypes.data, (64,), "i4", host), 0, threads=64
    )
    with pytest.raises(RuntimeError, match="outside device memory"):
        gpu.synchronize()
    forget_faults()


def test_a_launch_runs_only_once_it_is_waited_for(gpu, emulation):
    data = Cuda(gpu).zeros(64, np.int32)
    memory = (ctypes.c_int * 64).from_address(data.pointer)  # the emulation's is the host's
    gpu.synchronize()
    waits = emulation.count("waits")
    planted(gpu).launch("store", data, 0, threads=64)
    assert not any(memory)
    assert data.download().all() and all(memory)
    assert emulation.count("waits") == waits + 1


def test_a_fault_shows_late_and_stays(gpu, emulation):
    device = Cuda(gpu)
    data = device.zeros(64, np.int32)
    planted(gpu).launch("store", data, 1, threads=64)
    for call in data.download, gpu.free_bytes, lambda: lc.Multigrid(np.ones(9), device="cuda"):
        with pytest.raises(RuntimeError, match=r"illegal memory access.*until Python is restarted"):
            call()
    device.close()
    forget_faults()


def test_one_build_fuses_multiply_and_add_and_the_other_does_not(launch):
    if "-mfma" not in nvcc.FUSING and platform.machine() == "x86_64":
        pytest.skip("this processor has no fused multiply-add")
    operands = 1 + 2**-30, 1 - 2**-30, -1.0
    assert launch("shuffled", "multiply_add", *operands).all()
    assert not launch("checked", "multiply_add", *operands).any()


@pytest.mark.parametrize(
    ("threads", "registers", "shared_bytes", "occupancy"),
    [
        (256, 32, 0, 1),
        (128, 64, 0, 0.5),
        (128, 65, 0, 28 / 64),
        (32, 32, 0, 0.5),
        (32, 40, 16128, 9 / 64),
    ],
)
def test_occupancy_follows_the_limits_of_sm_80(threads, registers, shared_bytes, occupancy):
    assert Launch("plain", "any", 1, threads, registers, shared_bytes).occupancy == occupancy


@pytest.mark.parametrize("barrier", [0, 1])
def test_a_missing_barrier(barrier, launch):
    """A warp's barrier is too little, as thread 32 reads from the other warp."""
    right = launch("checked", "pass_on", 2)
    assert np.array_equal(launch("plain", "pass_on", barrier), right)
    assert np.array_equal(launch("shuffled", "pass_on", 2), right)
    with pytest.raises(RuntimeError, match="race on shared memory"):
        launch("checked", "pass_on", barrier)
    if barrier == 0:
        assert not np.array_equal(launch("shuffled", "pass_on", barrier), right)


def test_a_race_between_blocks(launch):
    assert launch("checked", "count_blocks", 1)[0] == 2
    with pytest.raises(RuntimeError, match="race on global memory"):
        launch("checked", "count_blocks", 0)


def test_a_barrier_that_some_threads_miss(launch):
    with pytest.raises(RuntimeError, match="only some threads reach a barrier"):
        launch("plain", "diverge")


def test_a_wrong_signature(gpu, emulation):
    function = gpu.call(planted(gpu)._module.get_function, "store").prepare("Pi")
    data = Cuda(gpu).zeros(64, np.int32)
    with pytest.raises(RuntimeError, match="wrong signature: 12 bytes of parameters for 16"):
        gpu.call(function.prepared_call, (1, 1), (64, 1, 1), data.pointer, 0)


def test_launch_limits(gpu, launch):
    with pytest.raises(RuntimeError, match="too much shared memory"):
        launch("plain", "store_shared", 0, shared_bytes=49 * 1024)
    with pytest.raises(RuntimeError, match="invalid grid size"):
        launch("plain", "store", 0, threads=0)
    with pytest.raises(RuntimeError, match="invalid block size"):
        gpu.call(planted(gpu)._functions["diverge"].prepared_call, (1, 1), (65, 1, 1), 0)


def test_fresh_memory_is_poisoned_and_counted(gpu, emulation):
    before = emulation.bytes("allocated")
    array = Cuda(gpu).empty(5, np.float32)
    assert emulation.bytes("allocated") == before + 20
    assert np.isnan(array.download()).all()
