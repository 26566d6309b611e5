// What all CUDA kernels share: their declaration, thread indices and reductions.
#pragma once

#include <cstring>

#include "common/scalar.hpp"

// runtime/declarations.py reads each kernel's block size, name and parameters from this. Blocks
// and grids have one dimension, and struct parameters come first. A second number asks for
// registers so few that as many blocks fit a multiprocessor. With none, nvcc would spill to fit
// more.
#define LIFTCORE_BOUNDS(threads, blocks, ...) __launch_bounds__(threads, blocks)
#define LIFTCORE_KERNEL(...) extern "C" __global__ void LIFTCORE_BOUNDS(__VA_ARGS__, 1, 1)
#define LIFTCORE_DEVICE __device__ __forceinline__

namespace liftcore {

constexpr int kWarp = 32;

LIFTCORE_DEVICE Index thread_index() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
LIFTCORE_DEVICE Index thread_count() { return Index(gridDim.x) * blockDim.x; }

// One thread's array, interleaved with those of its warp so that their accesses coalesce.
template <class T>
struct Interleaved {
  T* first;

  // The array with this number among arrays of `length` elements.
  static LIFTCORE_DEVICE Interleaved in(T* arrays, Index number, Index length) {
    return {arrays + (number & -kWarp) * length + (number & (kWarp - 1))};
  }

  LIFTCORE_DEVICE T& operator[](Index i) const { return first[i * kWarp]; }
  LIFTCORE_DEVICE Interleaved operator+(Index i) const { return {first + i * kWarp}; }
};

template <class T>
LIFTCORE_DEVICE T shuffle_xor(T value, int lane_mask) {
  static_assert(sizeof(T) % sizeof(int) == 0);
  int words[sizeof(T) / sizeof(int)];
  memcpy(words, &value, sizeof(T));
  LIFTCORE_UNROLL
  for (int& word : words) word = __shfl_xor_sync(0xffffffff, word, lane_mask);
  memcpy(&value, words, sizeof(T));
  return value;
}

struct Add {
  template <class T>
  LIFTCORE_DEVICE T operator()(T a, T b) const {
    return a + b;
  }
};

// Joins the values of each `Width` neighbouring lanes. The whole warp must call it.
template <int Width, class T, class Join>
LIFTCORE_DEVICE T reduce_lanes(T value, Join join) {
  LIFTCORE_UNROLL
  for (int distance = Width / 2; distance > 0; distance /= 2)
    value = join(value, shuffle_xor(value, distance));
  return value;
}

// Thread 0 gets the result. The order is fixed, so floating-point sums are reproducible. A kernel
// may call it once.
template <class T, class Join>
LIFTCORE_DEVICE T reduce_block(T value, Join join) {
  __shared__ T of_warp[kWarp];
  value = reduce_lanes<kWarp>(value, join);
  if (threadIdx.x % kWarp == 0) of_warp[threadIdx.x / kWarp] = value;
  __syncthreads();
  for (unsigned warp = 1; threadIdx.x == 0 && warp < blockDim.x / kWarp; ++warp)
    value = join(value, of_warp[warp]);
  return value;
}

// The second stage of a reduction, for a grid of one block.
template <class T, class Join>
LIFTCORE_DEVICE T reduce_array(const T* parts, Index count, Join join) {
  T value{};
  for (Index i = threadIdx.x; i < count; i += blockDim.x) value = join(value, parts[i]);
  return reduce_block(value, join);
}

// Wraps around, and returns the old total. Integer sums do not depend on their order.
LIFTCORE_DEVICE std::int64_t add_atomically(std::int64_t* total, std::int64_t value) {
  using Word = unsigned long long;
  return atomicAdd(reinterpret_cast<Word*>(total), static_cast<Word>(value));
}

// Adds every thread's value to `total`, with one atomic operation for the warp.
LIFTCORE_DEVICE void add_warp(std::int64_t* total, std::uint64_t value) {
  value = reduce_lanes<kWarp>(value, Add());
  if (threadIdx.x % kWarp == 0) add_atomically(total, value);
}

}  // namespace liftcore
