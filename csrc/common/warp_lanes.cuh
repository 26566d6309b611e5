// A warp that works together on one pixel's labels: see lanes.hpp. The whole warp makes each call.
#pragma once

#include "common/gpu.cuh"

namespace liftcore {

template <class T>
struct Lanes {
  static constexpr int kWidth = kWarp;
  using V = T;

  static LIFTCORE_DEVICE int lane() { return threadIdx.x % kWarp; }
  static LIFTCORE_DEVICE bool leader() { return lane() == 0; }
  static LIFTCORE_DEVICE void sync() { __syncwarp(); }
  template <class Visitor>
  static LIFTCORE_DEVICE void each(int count, Visitor visit) {
    for (int i = lane(); i < count; i += kWarp) visit(i);
  }

  static LIFTCORE_DEVICE Interleaved<T> own(T* memory) { return {memory + lane()}; }
  static LIFTCORE_DEVICE V index() { return lane(); }
  static LIFTCORE_DEVICE V alternating(int parity) { return lane() % 2 == parity; }

  template <class Stored>
  static LIFTCORE_DEVICE V load(const Stored* from, int count = kWarp) {
    return lane() < count ? V(from[lane()]) : V(0);
  }
  template <class Stored>
  static LIFTCORE_DEVICE void store(Stored* to, V value) {
    to[lane()] = value;
  }
  static LIFTCORE_DEVICE void store(T* to, int count, V value) {
    if (lane() < count) to[lane()] = value;
  }

  static LIFTCORE_DEVICE void store_where(T* to, V flag, V value) {
    if (flag > 0) to[lane()] = value;
  }

  template <int By>
  static LIFTCORE_DEVICE V slide(V value) {
    return __shfl_sync(0xffffffff, value, clamp(lane() - By, 0, kWarp - 1));
  }

  // Every lane gets the result, as `join` commutes.
  template <class Join>
  static LIFTCORE_DEVICE T reduce(V value, Join join) {
    return reduce_lanes<kWarp>(value, join);
  }

  template <class Row>
  static LIFTCORE_DEVICE V fold(int count, Row row) {
    V own(0);
    for (int i = 0; i < minimum(count, kWarp); ++i)
      if (const T least = reduce(row(i), [](T a, T b) { return minimum(a, b); }); i == lane())
        own = least;
    return own;
  }

  static LIFTCORE_DEVICE bool any_less(V a, V b) { return __any_sync(0xffffffff, a < b); }
};

}  // namespace liftcore
