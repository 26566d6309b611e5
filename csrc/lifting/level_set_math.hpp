// The primal-dual method for isotropic TV: the work at one pixel.
//
// The relaxed labelling is a column v(l) in [0, 1], "the label is at least l", that falls with l.
// The dual is a field q(l) for each axis, with |q(l)| at most the pixel's weight.
// See docs/theory/level-sets.md.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

constexpr double kRelaxation = 1.85;  // any value below 2 converges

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

// Rounds the steps between labels to Real, and adds them up to the values that the hull needs.
template <class Real>
LIFTCORE_INLINE void place_labels(const double* exact_steps, Index labels, Real* steps,
                                  Real* values) {
  double value = 0;
  Real least = 0;
  for (Index l = 0; l < labels; ++l) {
    steps[l] = static_cast<Real>(exact_steps[l]);
    values[l] = maximum(static_cast<Real>(value += exact_steps[l]), least);
    // Labels that are too close for Real must still differ, as the hull divides by that.
    least = values[l] * Real(1 + 3e-7) + Real(1e-18);
  }
}

// The hull's slope between each point and the next, by the min-max formula: quadratic in `count`,
// but free of branches, and so fit for SIMD lanes.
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

template <class Real>
struct alignas(2 * sizeof(Real)) Corner {
  Real height;
  int point;
};

// The same by pooling adjacent violators, in linear time. Asks for height_of(j) once for each
// point, in order, and then calls write(j, the slope left of j). Only corners between slopes of 0
// and 1 go on the stack, and those are few.
template <class Real, class Heights, class Stack, class Write>
LIFTCORE_INLINE void hull_slopes_by_pooling(Heights height_of, const Real* value, int count,
                                            Stack stack, Write write) {
  const auto slope = [&](Corner<Real> from, Corner<Real> to) {
    return (to.height - from.height) / (value[to.point] - value[from.point]);
  };
  Corner<Real> top{height_of(0), 0};
  int depth = 0;
  for (int j = 1; j < count; ++j) {
    const Corner<Real> next{height_of(j), j};
    if (next.height <= top.height) continue;
    while (depth > 0 && slope(top, next) >= slope(stack[depth - 1], top)) top = stack[--depth];
    if (depth > 0 || slope(top, next) < 1) stack[depth++] = top;
    top = next;
  }
  Real rise = 0;
  for (int j = count - 1; j > 0; --j) {
    if (j == top.point && depth == 0) {
      rise = 1;
    } else if (j == top.point) {
      const Corner<Real> below = stack[--depth];
      rise = slope(below, top);
      top = below;
    }
    write(j, rise);
  }
}

}  // namespace liftcore
