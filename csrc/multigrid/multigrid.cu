// The kernels of a multigrid cycle.
// Variants: AXES=2,3 REAL_BYTES=8
#include "common/row_warps.cuh"
// After the lanes, which it uses.
#include "multigrid/multigrid_math.hpp"

namespace liftcore {

using Line = LevelRow<LIFTCORE_AXES>;

// Calls visit(row, x) in the layers of this colour.
template <class Visitor>
LIFTCORE_DEVICE void each_layer_run(const MultigridLevel& level, int colour, Visitor visit) {
  const Index lag = level.layer_rows();
  each_run<double>(level.grid, level.layers[2 * colour] * lag, level.layers[2 * colour + 1] * lag,
                   [&](Index row, Index x, double*) { visit(row, x); });
}

LIFTCORE_DEVICE void relax_points(const MultigridLevel& level, int colour) {
  each_layer_run(level, colour, [&](Index row, Index x) {
    const Line line(level, level.grid.stored_row(row));
    if (Doubles::alternating(row_parity(level, row, colour)) > 0)
      Doubles::store(line.u + x, line.relaxed(x, 1));
  });
}

LIFTCORE_KERNEL(128)
multigrid_red(MultigridLevel level) { relax_points(level, 0); }

LIFTCORE_KERNEL(128)
multigrid_black(MultigridLevel level) { relax_points(level, 1); }

LIFTCORE_KERNEL(128)
multigrid_residual(MultigridLevel level) {
  RowSums sums;
  each_layer_run(level, 0, [&](Index row, Index x) {
    const Line line(level, level.grid.stored_row(row));
    level.out ? line.find_residual<true, true>(x, sums) : line.find_residual<false, true>(x, sums);
  });
  if (level.grid.sums) sums.write(level.grid.sums + kRowSums * (thread_index() / kWarp));
}

LIFTCORE_KERNEL(128)
multigrid_transfer(MultigridLevel level) {
  each_layer_run(level, 0, [&](Index row, Index first) {
    const Index x = first + Doubles::lane(), at = level.grid.stored_row(row) * level.grid.pitch + x;
    if (x >= level.grid.shape[0]) return;
    double sum = 0;
    each_source_row(level, row, [&](const double* source, double weight) {
      sum += weight * along_row(level.taps[0], source, x);
    });
    if (level.adds)
      level.out[at] += sum;
    else
      level.out[at] = sum, level.u[at] = 0;
  });
}

LIFTCORE_KERNEL(128)
multigrid_combine(MultigridLevel level) {
  sum_runs(level.grid, [&](Index stored, Index x, double*, RowSums& sums) {
    Line(level, stored).combine(x, level.factors[0], level.factors[1], sums);
  });
}

}  // namespace liftcore
