"""The emulation catches planted bugs. Otherwise passing on it would mean little."""

import functools

import numpy as np
import pytest

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import sources
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.kernels import CudaKernels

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
        planted(gpu).launch(name, data, *arguments, threads=threads, **options)
        return data.download()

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
    with pytest.raises(RuntimeError, match="outside device memory"):
        planted(gpu).launch(
            "store", DeviceArray(gpu, host.ctypes.data, (64,), "i4", host), 0, threads=64
        )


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
