// Total variation of a labelling: the term at one pixel.
#pragma once

#include "lifting/problem.hpp"

namespace liftcore {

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

// The term of the forward differences at a pixel that is inside.
template <int Axes, class Labelling>
LIFTCORE_INLINE double variation_at(const Problem& problem, bool isotropic, Labelling labelling,
                                    Index pixel, const Index (&at)[3]) {
  const double here = problem.values[labelling[pixel]];
  double rise[Axes], fall[Axes], sum = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    const Index next =
        problem.has_next(pixel, at[axis], axis) ? pixel + problem.stride[axis] : pixel;
    rise[axis] = problem.values[labelling[next]] - here;
    fall[axis] = -rise[axis];
    sum +=
        problem.pixel_weight(pixel, axis) * problem.inverse_spacing[axis] * std::fabs(rise[axis]);
  }
  if (!isotropic || sum == 0) return sum;
  return problem.pixel_weight(pixel, 0) * (level_set_perimeter(rise, problem.inverse_spacing) +
                                           level_set_perimeter(fall, problem.inverse_spacing));
}

}  // namespace liftcore
