// The regulariser of a labelling: the term at one pixel.
#pragma once

#include "labelling/problem.hpp"

namespace liftcore {

// The best labelling so far, on the CPU.
struct Incumbent {
  bool isotropic;
  std::int32_t* labelling;
  // Each pixel's cost at its label, less its least cost; null if it is not kept. Where it is, the
  // energy must take it from here, since the problem may have no costs.
  double* paid;
};

// A slope may exceed its Lipschitz bound by this factor, so that a bound of two steps between
// rounded label values allows two steps.
constexpr double kLipschitzSlack = 1 + 1e-9;

// `slope` is not negative.
LIFTCORE_INLINE double penalty_of(Penalty penalty, double epsilon, double weight, double slope) {
  if (penalty == kTotalVariation) return weight * slope;
  if (penalty == kLipschitz) return slope > weight * kLipschitzSlack ? kInfinite : 0;
  if (penalty == kQuadratic) return weight * slope * slope / 2;
  const double knee = minimum(slope, epsilon);
  return weight * (knee / epsilon) * (slope - knee / 2);
}

LIFTCORE_INLINE double penalty_of(const Problem& problem, double weight, double slope) {
  return penalty_of(problem.penalty, problem.epsilon, weight, minimum(slope, problem.limit));
}

// The anisotropic term between a pixel and its next one.
LIFTCORE_INLINE double edge_term(const Problem& problem, Index pixel, int axis, double rise) {
  return penalty_of(problem, problem.pixel_weight(pixel, axis),
                    std::fabs(rise) * problem.inverse_spacing[axis]);
}

// Likewise, for their two labels.
LIFTCORE_INLINE double pair_term(const Problem& problem, Index pixel, int axis, Index label,
                                 Index next_label) {
  if (problem.penalty == kTable)
    return problem.pixel_weight(pixel, axis) * problem.table[label * problem.labels + next_label];
  if (problem.penalty == kCandidateDistance) {
    const std::int16_t* own = problem.candidates + pixel * 2 * kCandidates + label;
    const std::int16_t* next = own + problem.stride[axis] * 2 * kCandidates + next_label - label;
    const int distance =
        absolute(own[0] - next[0]) + absolute(own[kCandidates] - next[kCandidates]);
    return problem.pixel_weight(pixel, axis) * minimum<double>(distance, problem.limit);
  }
  return edge_term(problem, pixel, axis, problem.values[next_label] - problem.values[label]);
}

// The integral over t > 0 of the length of the vector whose entry for an axis is its inverse
// spacing if rise[axis] > t, and else zero: the perimeter that the level sets above a pixel have
// there.
template <int Axes>
LIFTCORE_INLINE double level_set_perimeter(const double (&rise)[Axes],
                                           const double* inverse_spacing) {
  double perimeter = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    if (rise[axis] <= 0) continue;
    double next_below = 0, squared_length = 0;
    LIFTCORE_UNROLL
    for (int other = 0; other < Axes; ++other) {
      if (rise[other] > rise[axis] || (rise[other] == rise[axis] && other >= axis))
        squared_length += inverse_spacing[other] * inverse_spacing[other];
      else
        next_below = maximum(next_below, rise[other]);
    }
    perimeter += (rise[axis] - next_below) * root(squared_length);
  }
  return perimeter;
}

// Half the summed lengths of the gradients of all labels' indicators. Equal rises mean equal
// labels.
template <int Axes>
LIFTCORE_INLINE double boundary_length(const double (&rise)[Axes], const double* inverse_spacing) {
  double own = 0, others = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    if (rise[axis] == 0) continue;
    double shared = 0;
    LIFTCORE_UNROLL
    for (int other = 0; other < Axes; ++other)
      if (rise[other] == rise[axis]) shared += inverse_spacing[other] * inverse_spacing[other];
    const double squared = inverse_spacing[axis] * inverse_spacing[axis];
    own += squared, others += squared / root(shared);  // this axis's part of root(shared)
  }
  return (root(own) + others) / 2;
}

// The term of the forward differences at a pixel that is inside.
template <int Axes, class Labelling>
LIFTCORE_INLINE double variation_at(const Problem& problem, bool isotropic, Labelling labelling,
                                    Index pixel, const Index (&at)[3]) {
  const double here = problem.values[labelling[pixel]];
  double rise[Axes], fall[Axes], sum = 0;
  bool level = true;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    const bool has_next = problem.has_next(pixel, at[axis], axis);
    const Index next = has_next ? pixel + problem.stride[axis] : pixel;
    rise[axis] = problem.values[labelling[next]] - here;
    fall[axis] = -rise[axis];
    const double slope = rise[axis] * problem.inverse_spacing[axis];
    if (isotropic)
      sum += slope * slope;
    else if (has_next)
      sum += pair_term(problem, pixel, axis, labelling[pixel], labelling[next]);
    level &= rise[axis] == 0;
  }
  if (!isotropic || level) return sum;
  if (problem.penalty != kTotalVariation)
    return penalty_of(problem, problem.pixel_weight(pixel, 0), root(sum));
  if (problem.limit < kInfinite)
    return problem.pixel_weight(pixel, 0) * boundary_length(rise, problem.inverse_spacing);
  return problem.pixel_weight(pixel, 0) * (level_set_perimeter(rise, problem.inverse_spacing) +
                                           level_set_perimeter(fall, problem.inverse_spacing));
}

}  // namespace liftcore
