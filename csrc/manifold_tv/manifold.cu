// The kernels for fields on manifolds. A thread keeps its pixel's matrices in scratch memory.
// Variants: AXES=2,3 REAL_BYTES=4,8 ORDER=1,2
#include "common/row_warps.cuh"
// After the lanes, which it uses.
#include "manifold_tv/manifold_math.hpp"

namespace liftcore {

using Stencil = Differences<LIFTCORE_AXES, LIFTCORE_ORDER == 2>;

template <class Visitor>
LIFTCORE_DEVICE void step_runs(const Manifold& problem, Visitor visit) {
  const Stencil state(problem.grid, problem.channels * problem.slots());
  each_run<Real>(problem.grid, [&](Index row, Index x, Real* scratch) {
    visit(ManifoldRun<Real, Real>(problem, problem.grid.stored_row(row), x, scratch), state);
  });
}

LIFTCORE_DEVICE void settle_runs(const Manifold& problem, bool start) {
  each_run<double>(problem.grid, [&](Index row, Index x, double* scratch) {
    ManifoldRun<Real, double>(problem, problem.grid.stored_row(row), x, scratch).settle(start);
  });
}

LIFTCORE_KERNEL(128)
manifold_primal(Manifold problem, PdhgStep step) {
  step_runs(problem, [&](const auto& run, const Stencil& state) { run.step_primal(state, step); });
}

LIFTCORE_KERNEL(128)
manifold_dual(Manifold problem, PdhgStep step) {
  step_runs(problem, [&](const auto& run, const Stencil& state) {
    run.step_dual(state, Stencil(problem.grid, 1), step);
  });
}

LIFTCORE_KERNEL(128)
manifold_start(Manifold problem) { settle_runs(problem, true); }

LIFTCORE_KERNEL(128)
manifold_settle(Manifold problem) { settle_runs(problem, false); }

LIFTCORE_KERNEL(128)
manifold_certify(Manifold problem) {
  const RowGrid& grid = problem.grid;
  sum_runs(grid, [&](Index row, Index x, double* scratch, RowSums& sums) {
    const ManifoldRun<Real, double> run(problem, row, x, scratch);
    run.measure(Stencil(grid, problem.channels * problem.slots()), Stencil(grid, problem.channels),
                Stencil(grid, 1), sums);
    run.bound(sums);
  });
}

}  // namespace liftcore
