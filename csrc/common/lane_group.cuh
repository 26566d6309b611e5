// Some neighbouring lanes of a warp that work on one item. The whole warp makes each call.
#pragma once

#include "common/gpu.cuh"

namespace liftcore {

struct Least {
  template <class T>
  LIFTCORE_DEVICE T operator()(T a, T b) const {
    return minimum(a, b);
  }
};

struct LaneGroup {
  int size;  // a power of two

  LIFTCORE_DEVICE int lane() const { return threadIdx.x & (size - 1); }

  // Every lane gets the result.
  template <class T, class Join>
  LIFTCORE_DEVICE T reduce(T value, Join join) const {
    LIFTCORE_FOR (int distance = 1; distance < size; distance *= 2)
      value = join(value, shuffle_xor(value, distance));
    return value;
  }

  // Joins the values of the lanes below this one, or of those above it. `total` gets all of them.
  template <class T, class Join>
  LIFTCORE_DEVICE T scan(T& total, T nothing, Join join, bool below = true) const {
    T joined = nothing;
    LIFTCORE_FOR (int distance = 1; distance < size; distance *= 2) {
      const T other = shuffle_xor(total, distance);
      if (bool(threadIdx.x & distance) == below) joined = join(joined, other);
      total = join(total, other);
    }
    return joined;
  }

  template <class T>
  LIFTCORE_DEVICE T sum_below(T value) const {
    return scan(value, T(0), Add());
  }
};

}  // namespace liftcore
