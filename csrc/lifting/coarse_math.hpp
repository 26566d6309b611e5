// The problem on a grid of half the size, whose messages are a good start for the full one.
// See docs/theory/trws.md.
#pragma once

#include "lifting/message_units.hpp"

namespace liftcore {

// In the fine messages' units, and with x as its quickest axis.
struct CoarseProblem {
  Index shape[3];
  float* cost;        // [block][label]
  double* weight[3];  // of the fine edges to the next block, added up
};

// Calls visit(pixel, at) for the pixels of a block that are inside.
template <class Visitor>
LIFTCORE_INLINE void for_each_in_block(const Problem& problem, const Index (&block)[3],
                                       Visitor visit) {
  for (int corner = 0; corner < 1 << problem.axes; ++corner) {
    const Index at[3] = {2 * block[0] + corner % 2, 2 * block[1] + corner / 2 % 2,
                         2 * block[2] + corner / 4};
    if (at[2] < problem.shape[2] && problem.contains(at)) visit(problem.pixel(at), at);
  }
}

template <class Cost>
LIFTCORE_INLINE void pool_block(const Problem& problem, const Cost* cost, const MessageScale& scale,
                                const CoarseProblem& coarse, Index number) {
  const Index row = number / coarse.shape[0], labels = problem.labels;
  const Index block[3] = {number % coarse.shape[0], row % coarse.shape[1], row / coarse.shape[1]};
  const IntegerUnits<std::int64_t> units(problem, scale);
  // A block whose pixels forbid each other's labels must still have some.
  const double per_unit = 1 / scale.unit, ceiling = units.cost(kInfinite);
  float* __restrict sums = coarse.cost + number * labels;
  double weights[3] = {};
  for (Index l = 0; l < labels; ++l) sums[l] = 0;
  for_each_in_block(problem, block, [&](Index pixel, const Index(&at)[3]) LIFTCORE_LAMBDA {
    const Cost* column = cost + pixel * labels;
    const double least = problem.least[pixel];
    for (Index l = 0; l < labels; ++l)
      sums[l] += float(minimum((column[l] - least) * per_unit, ceiling));
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 3; ++axis)
      if (axis < problem.axes && at[axis] % 2)
        weights[axis] += units.capacity(problem, pixel, at[axis], axis);
  });
  LIFTCORE_UNROLL
  for (int axis = 0; axis < 3; ++axis)
    if (axis < problem.axes) coarse.weight[axis][number] = weights[axis] / scale.step;
}

}  // namespace liftcore
