// What kernel source sees in place of CUDA's built-ins when g++ compiles it for the emulation.
#pragma once

#include <cstddef>
#include <cstring>
#include <tuple>
#include <utility>

#include "threads.hpp"

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)

#define threadIdx (emulation::place.thread)
#define blockIdx (emulation::place.block)
#define blockDim (emulation::place.block_size)
#define gridDim (emulation::place.grid_size)

inline void __syncthreads() { emulation::sync_block(); }
inline void __syncwarp(unsigned mask = ~0u) { emulation::sync_warp(mask); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int lane_mask) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof(T));
  bits = emulation::shuffle_xor(mask, bits, lane_mask);
  std::memcpy(&value, &bits, sizeof(T));
  return value;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return __shfl_xor_sync(mask, value, threadIdx.x % 32 ^ lane);
}

inline bool __any_sync(unsigned mask, int holds) { return emulation::any_in_warp(mask, holds); }

template <class T>
T __ldg(const T* address) {
  return *address;
}

// Threads switch only at barriers and atomics, so the plain operations are indivisible.
template <class T>
__attribute__((no_sanitize_thread)) T atomicAdd(T* address, T value) {
  emulation::before_atomic(address, sizeof(T));
  const T old = *address;
  *address = old + value;
  return old;
}

template <class T>
__attribute__((no_sanitize_thread)) T atomicCAS(T* address, T expected, T value) {
  emulation::before_atomic(address, sizeof(T));
  const T old = *address;
  if (old == expected) *address = value;
  return old;
}

namespace emulation {

template <class T>
__attribute__((no_sanitize_thread)) T read_parameter(const char* from) {
  T value;
  __builtin_memcpy(&value, from, sizeof(T));
  return value;
}

// Calls a kernel with the parameters at the offsets that nvcc gave them.
template <class... Parameters, std::size_t... I>
void call_at(void (*kernel)(Parameters...), const char* buffer, const int* offsets,
             std::index_sequence<I...>) {
  kernel(read_parameter<Parameters>(buffer + offsets[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), const char* buffer, const int* offsets) {
  call_at(kernel, buffer, offsets, std::index_sequence_for<Parameters...>());
}

}  // namespace emulation
