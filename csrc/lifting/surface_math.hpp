// The primal-dual method for isotropic TV: the work at one pixel.
//
// The relaxed labelling is a column v(l) in [0, 1], "the label is at least l", that falls with l.
// The dual is a flow q(l) for each axis, with |q(l)| at most the pixel's weight.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

template <int Axes, class V>
LIFTCORE_INLINE V squared_norm(const V (&vector)[Axes]) {
  V sum = vector[0] * vector[0];
  LIFTCORE_UNROLL
  for (int axis = 1; axis < Axes; ++axis) sum = sum + vector[axis] * vector[axis];
  return sum;
}

// The factor that projects a vector onto a ball around zero.
template <class V>
LIFTCORE_INLINE V shrink_factor(V squared_length, V radius) {
  return minimum(V(1), radius * inverse_root(squared_length + V(1e-36f)));
}

// The primal step, with its projection onto falling columns, is a question about the points
//   (value(l), height(l)),  height(l) = sum over k <= l of step(k) * (v(k) + tau * div q(k))
//                                       - tau * cost(l):
// the new v(l) is the slope of their concave hull just left of l, clipped to [0, 1]. Costs are
// never subtracted from each other, so a forbidden label is simply a point far below the hull.
//
// Both functions below write the hull's slope between each point and the next.

// By the min-max formula: quadratic in `count`, but free of branches, and so fit for SIMD lanes.
template <class V, class Real>
LIFTCORE_INLINE void hull_slopes_by_pairs(const V* height, const Real* value, Index count,
                                          V* slope) {
  const auto chord = [&](Index i, Index j) {
    return (height[j] - height[i]) * V(1 / (value[j] - value[i]));
  };
  for (Index i = 0; i + 1 < count; ++i) slope[i] = V(1);
  // Two left ends at a time, as each maximum has to wait for the one before.
  for (Index i = 0; i + 1 < count; i += 2) {
    V steepest(0), next_steepest(0);
    for (Index j = count - 1; j > i + 1; --j) {
      steepest = maximum(steepest, chord(i, j));
      next_steepest = maximum(next_steepest, chord(i + 1, j));
      slope[j - 1] = minimum(slope[j - 1], minimum(steepest, next_steepest));
    }
    slope[i] = minimum(slope[i], maximum(steepest, chord(i, i + 1)));
  }
}

// By pooling adjacent violators: linear in `count`, for one column with elements `stride` apart.
template <class Real>
LIFTCORE_INLINE void hull_slopes_by_pooling(const Real* height, const Real* value, Index count,
                                            Index stride, Index* corner, Real* slope) {
  Index corners = 0;
  for (Index j = 0; j < count; ++j) {
    Real rise = 0;
    for (; corners > 0; --corners) {
      const Index i = corner[corners - 1];
      rise = (height[j * stride] - height[i * stride]) / (value[j] - value[i]);
      if (corners == 1 || rise < slope[(i - 1) * stride]) break;
    }
    if (j > 0) slope[(j - 1) * stride] = rise;
    corner[corners++] = j;
  }
  for (Index c = 1; c < corners; ++c) {
    const Real clipped = minimum(maximum(slope[(corner[c] - 1) * stride], Real(0)), Real(1));
    for (Index i = corner[c - 1]; i < corner[c]; ++i) slope[i * stride] = clipped;
  }
}

}  // namespace liftcore
