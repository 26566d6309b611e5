// Makes a labelling obey a Lipschitz bound, by moving labels one way only.
//
// In each round, every pixel that is the outermost of a violated term, or has a forbidden label,
// moves one label inwards. For anisotropic terms this ends at the nearest labelling on that side
// that obeys the bound, and fails only if there is none.
// See docs/theory/convex-terms.md.
#pragma once

#include "labelling/energy_math.hpp"

namespace liftcore {

// Whether `pixel` is to move for the terms at `owner`. `by` is 1 for upwards and -1 for downwards.
template <int Axes>
LIFTCORE_INLINE bool yields_at(const Problem& problem, bool isotropic,
                               const std::int32_t* labelling, Index pixel, int by, Index owner,
                               const Index (&at)[3]) {
  bool outermost = by * labelling[pixel] <= by * labelling[owner], yields = false;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    if (!problem.has_next(owner, at[axis], axis)) continue;
    const Index next = owner + problem.stride[axis], other = owner + next - pixel;
    outermost &= by * labelling[pixel] <= by * labelling[next];
    if (isotropic || (pixel != owner && pixel != next)) continue;
    const double rise = problem.values[labelling[other]] - problem.values[labelling[pixel]];
    yields |= by * rise > 0 && edge_term(problem, owner, axis, rise) > 0;
  }
  if (!isotropic) return yields;
  return outermost && variation_at<Axes>(problem, true, labelling, owner, at) > 0;
}

template <int Axes>
LIFTCORE_INLINE bool must_move(const Problem& problem, bool isotropic,
                               const std::int32_t* labelling, Index pixel, int by) {
  if (!problem.inside(pixel)) return false;
  Index at[3] = {};
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) at[axis] = problem.position(pixel, axis);
  bool moves = cost_at(problem, pixel, labelling[pixel]) == kInfinite ||
               yields_at<Axes>(problem, isotropic, labelling, pixel, by, pixel, at);
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    const Index before = pixel - problem.stride[axis];
    if (--at[axis] >= 0 && problem.inside(before))
      moves |= yields_at<Axes>(problem, isotropic, labelling, pixel, by, before, at);
    ++at[axis];
  }
  return moves;
}

}  // namespace liftcore
