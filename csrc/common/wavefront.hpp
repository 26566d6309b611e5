// Runs iterations of two passes over the rows of a grid. The first pass may read the rows before
// its own, and the second those up to `lag` after it. So passes follow each other down the grid:
// some on one thread, while the rows are still in its cache, and further ones on the other threads.
#pragma once

#include "common/team.hpp"

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace liftcore {

// Iterates decay towards 0, and some processors take a hundred times longer on subnormal numbers.
class FlushSubnormals {
#ifdef __SSE__
 public:
  FlushSubnormals() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
#endif
};

// Both passes take (iteration, row, worker). One thread runs `depth` iterations at a time, `skew`
// rows apart: that is `lag`, or twice as much if each pass reads the rows on both sides.
template <class First, class Second>
bool run_wavefront(Team& team, Index iterations, Index depth, Index rows, Index lag, Index skew,
                   First first, Second second) {
  Zeros<Progress> progress(divide_up(iterations, depth));
  return team.run(progress.size(), [&](Index job, int worker) {
    [[maybe_unused]] const FlushSubnormals flushing;
    const Index count = minimum(depth, iterations - job * depth);
    for (Index front = 0; front < rows + count * skew; ++front) {
      if (front % 8 == 0 && team.stopping(worker)) return;
      // A few rows' distance keeps two cores from passing the same cache lines to and fro.
      if (job > 0 &&
          !team.wait_for(progress[job - 1].done, minimum(front + 4 + skew - lag, rows), worker))
        return;
      for (Index i = 0; i < count; ++i) {
        const Index iteration = job * depth + i, row = front - i * skew;
        if (row >= 0 && row < rows) first(iteration, row, worker);
        if (row >= lag && row - lag < rows) second(iteration, row - lag, worker);
      }
      progress[job].done.store(front + 1 - (count - 1) * skew - lag, std::memory_order_release);
    }
  });
}

}  // namespace liftcore
