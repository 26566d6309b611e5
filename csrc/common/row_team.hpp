// Shares the rows of a RowGrid out among threads.
#pragma once

#include "common/lanes.hpp"
#include "common/wavefront.hpp"
// After the lanes, which it uses.
#include "common/rows.hpp"

namespace liftcore {

class RowTeam {
 public:
  // A pixel has about `values` numbers to work on.
  RowTeam(const RowGrid& grid, Index values, const Control& control)
      : grid_(grid),
        rows_per_job_(maximum<Index>(divide_up(kValuesPerJob, values * grid.pitch), 8)),
        team_(control, divide_up(grid.rows(), rows_per_job_)),
        memory_(team_, grid.scratch_size * Doubles::kWidth) {}

  Team& team() { return team_; }

  template <class T>
  T* scratch(int worker) {
    return reinterpret_cast<T*>(memory_.of(worker));
  }

  // Calls visit(row, worker).
  template <class Visitor>
  bool each_row(Index first, Index end, Visitor visit) {
    return team_.run(divide_up(end - first, rows_per_job_), [&](Index job, int worker) {
      const Index begin = first + job * rows_per_job_;
      for (Index row = begin; row < minimum(begin + rows_per_job_, end); ++row) visit(row, worker);
    });
  }
  template <class Visitor>
  bool each_row(Visitor visit) {
    return each_row(0, grid_.rows(), visit);
  }

  // Calls visit(stored row, x, scratch, sums) for each run of doubles.
  template <class Visitor>
  bool sum(Visitor visit) {
    return each_row([&](Index row, int worker) {
      RowSums sums;
      const Index stored = grid_.stored_row(row);
      for (Index x = 0; x < grid_.shape[0]; x += Doubles::kWidth)
        visit(stored, x, scratch<double>(worker), sums);
      sums.write(grid_.sums + kRowSums * row);
    });
  }

  // How many iterations, each `bytes` behind the last, one thread should run at a time.
  Index depth(Index iterations, Index bytes) const {
    return clamp<Index>(minimum(kCacheBytes / bytes, divide_up(iterations, 2 * team_.size())), 1,
                        4);
  }

 private:
  // Smaller jobs are done sooner than a thread wakes.
  static constexpr Index kValuesPerJob = 1 << 14, kCacheBytes = 1 << 20;

  const RowGrid grid_;
  const Index rows_per_job_;
  Team team_;
  Scratch<double> memory_;
};

}  // namespace liftcore
