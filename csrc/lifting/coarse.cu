// Goes to a grid of half the size and back, on a GPU: see solvers/lifting/coarse_start.py.
// Variants: AXES=2,3
#include "lifting/coarse_math.hpp"
#include "lifting/stripes.cuh"

namespace liftcore {

LIFTCORE_KERNEL(128)
pool_problem(Problem problem, MessageScale scale, CoarseProblem coarse) {
  if (thread_index() < coarse.shape[0] * coarse.shape[1] * coarse.shape[2])
    with_cost(problem,
              [&](auto cost) { pool_block(problem, cost, scale, coarse, thread_index()); });
}

// Gives each edge the 16-bit message of its block's edge, within its own capacity. After a backward
// sweep a message runs against its axis, except from the last colour to the first.
LIFTCORE_KERNEL(256)
spread_messages(Problem problem, Stripes stripes, Problem coarse_problem, Stripes coarse) {
  const Index length = stripes.start_of(1), column = thread_index() / length,
              place = thread_index() % length;
  const Index colour = column / stripes.per_colour;
  Index at[3];
  if (colour >= stripes.period ||
      Slot(problem, stripes, column % stripes.per_colour).locate(problem, stripes, colour, at) < 0)
    return;
  const Index block[3] = {at[0] / 2, at[1] / 2, at[2] / 2};
  const Index source = coarse.start_of(coarse.column_of(coarse_problem, block)) + place;
  const bool turned =
      (colour + 1 == stripes.period) != (coarse.colour_of(block) + 1 == coarse.period);
  LIFTCORE_UNROLL
  for (int axis = 0; axis < kAxes; ++axis) {
    const int most = static_cast<const int*>(stripes.capacity)[axis * stripes.columns() + column];
    const int message = static_cast<const std::int16_t*>(coarse.current[axis])[source];
    static_cast<std::int16_t*>(stripes.current[axis])[thread_index()] =
        clamp(turned ? -message : message, -most, most);
  }
}

}  // namespace liftcore
