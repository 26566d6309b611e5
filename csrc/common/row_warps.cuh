// Shares a RowGrid out among warps. Each takes 32 neighbouring pixels of a row, and then strides
// on.
#pragma once

#include <type_traits>

#include "common/warp_lanes.cuh"
// After the lanes, which it uses.
#include "common/rows.hpp"

namespace liftcore {

using Real = std::conditional_t<LIFTCORE_REAL_BYTES == 4, float, double>;

// Calls visit(row, x, the warp's scratch memory).
template <class T, class Visitor>
LIFTCORE_DEVICE void each_run(const RowGrid& grid, Index first, Index end, Visitor visit) {
  const Index runs = divide_up(grid.shape[0], kWarp), warp = thread_index() / kWarp;
  T* scratch = reinterpret_cast<T*>(grid.scratch + warp * grid.scratch_size * kWarp);
  for (Index run = runs * first + warp; run < runs * end; run += thread_count() / kWarp)
    visit(run / runs, run % runs * kWarp, scratch);
}

template <class T, class Visitor>
LIFTCORE_DEVICE void each_run(const RowGrid& grid, Visitor visit) {
  each_run<T>(grid, 0, grid.rows(), visit);
}

// Calls visit(stored row, x, scratch, sums).
template <class Visitor>
LIFTCORE_DEVICE void sum_runs(const RowGrid& grid, Visitor visit) {
  RowSums sums;
  each_run<double>(grid, [&](Index row, Index x, double* scratch) {
    visit(grid.stored_row(row), x, scratch, sums);
  });
  sums.write(grid.sums + kRowSums * (thread_index() / kWarp));
}

}  // namespace liftcore
