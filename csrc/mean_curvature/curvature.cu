// The kernels of mean curvature denoising.
// Variants: AXES=2,3 REAL_BYTES=4
#include "common/row_warps.cuh"
// After the lanes, which it uses.
#include "mean_curvature/curvature_math.hpp"

namespace liftcore {

using Run = CurvatureRun<LIFTCORE_AXES>;

// Calls visit(run, row, channel, x).
template <class Visitor>
LIFTCORE_DEVICE void each_channel(const Curvature& problem, Visitor visit) {
  const Run::Constants constants(problem);
  each_run<float>(problem.grid, [&](Index row, Index x, float*) {
    for (int c = 0; c < problem.channels; ++c)
      visit(Run::at(problem, constants, problem.grid.stored_row(row), c, x), row, c, x);
  });
}

LIFTCORE_DEVICE void relax_colour(const Curvature& problem, int colour) {
  each_channel(problem, [&](const Run& run, Index row, int, Index) {
    // The other colour's neighbours are being written.
    if (colour_lanes(problem.grid, row, colour) > 0) run.keep(run.relaxed(), 1);
  });
}

LIFTCORE_KERNEL(128)
curvature_red(Curvature problem) { relax_colour(problem, 0); }

LIFTCORE_KERNEL(128)
curvature_black(Curvature problem) { relax_colour(problem, 1); }

LIFTCORE_KERNEL(128)
curvature_update(Curvature problem) {
  each_channel(problem, [](const Run& run, Index, int, Index) { run.update(); });
}

LIFTCORE_KERNEL(128)
curvature_sources(Curvature problem) {
  const RowGrid& grid = problem.grid;
  each_channel(problem, [&](const Run& run, Index row, int c, Index x) {
    float* sources = grid.at(problem.sources, grid.stored_row(row), 2 * problem.channels, x);
    run.write_sources(sources + 2 * c * grid.pitch);
  });
}

LIFTCORE_KERNEL(128)
curvature_measure(Curvature problem) {
  const Run::Constants constants(problem);
  sum_runs(problem.grid, [&](Index row, Index x, double*, RowSums& sums) {
    for (int c = 0; c < problem.channels; ++c) {
      const Index at = (row * problem.channels + c) * problem.grid.pitch + x;
      Run::at(problem, constants, row, c, x).measure(problem.data + at, problem.marks + at, sums);
    }
  });
}

}  // namespace liftcore
