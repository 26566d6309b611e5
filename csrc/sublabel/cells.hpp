// What the passes over a sampled cost share. They run on the host, some whole rows at a time. Their
// Problem has x as its quickest axis, and its `cost` starts at the first of those rows.
#pragma once

#include "common/team.hpp"
#include "labelling/problem.hpp"

namespace liftcore {

struct SampleRows {
  Index first, count;
};

// A labelling problem whose labels are some of the samples, the knots. Each pixel has `labels`
// knots in a row, its cell. Cells share their ends, and the first starts `shift` knots early.
struct Cells {
  Index knot_count, labels, shift;
  const Index* knots;    // the samples, increasing
  const Index* borders;  // [knot_count + 1]: the first sample that is nearest to each knot
  std::int32_t* first;   // [pixel] its cell's first knot, which may lie before knot 0
  float* cost;           // [pixel][label], in multiples of `unit`
  double unit;
};

// The edges of a pixel that is inside, at most two for each axis.
struct Neighbours {
  Index pixel[6];
  double weight[6], limit[6];  // the price of a unit difference, and the most that is priced
  int count = 0;

  LIFTCORE_INLINE Neighbours(const Problem& problem, Index own, const Index (&at)[3]) {
    for (int axis = 0; axis < problem.axes; ++axis) {
      const auto add = [&](Index other, Index first) LIFTCORE_LAMBDA {
        pixel[count] = other, limit[count] = problem.limit / problem.inverse_spacing[axis];
        weight[count++] = problem.pixel_weight(first, axis) * problem.inverse_spacing[axis];
      };
      const Index before = own - problem.stride[axis];
      if (at[axis] > 0 && problem.inside(before)) add(before, before);
      if (problem.has_next(own, at[axis], axis)) add(own + problem.stride[axis], own);
    }
  }
};

// Calls visit(pixel, at) for each pixel of a row.
template <class Visitor>
LIFTCORE_INLINE void for_row(const Problem& problem, Index row, Visitor visit) {
  Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
  for (Index pixel = row * problem.shape[0]; at[0] < problem.shape[0]; ++at[0], ++pixel)
    visit(pixel, at);
}

inline Index useful_threads(const Problem& problem, const SampleRows& rows) {
  return minimum(rows.count, 1 + rows.count * problem.shape[0] * problem.labels / 50000);
}

// Calls visit(row, pixel, at, cost, worker) for each pixel, with the result of a scan in memory
// order. Threads take a row each and follow each other, so it depends neither on them nor on the
// parts.
template <class Visitor>
bool scan_in_order(const Problem& problem, const SampleRows& rows, Team& team, Visitor visit) {
  constexpr Index kPixelsPerReport = 16;
  Zeros<Progress> progress(rows.count);
  return team.run(rows.count, [&](Index job, int worker) {
    const Index row = rows.first + job, width = problem.shape[0];
    Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
    for (; at[0] < width; progress[job].done.store(at[0], std::memory_order_release)) {
      const Index end = minimum(at[0] + kPixelsPerReport, width);
      if (job > 0 && !team.wait_for(progress[job - 1].done, end, worker)) return;
      with_cost(problem, [&](auto cost) {
        for (; at[0] < end; ++at[0])
          visit(row, row * width + at[0], at, cost + (job * width + at[0]) * problem.labels,
                worker);
      });
    }
  });
}

}  // namespace liftcore
