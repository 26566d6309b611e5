// The passes for fields on manifolds, on the CPU.
#include "common/row_team.hpp"
// After the lanes, which it uses.
#include "manifold_tv/manifold_math.hpp"

namespace liftcore {
namespace {

enum ManifoldPass { kManifoldStep, kManifoldStart, kManifoldSettle, kManifoldCertify };

// A run reads more planes than the processor can follow. So each fetches its share of a later row,
// in the order of memory.
template <class T, class Stored>
LIFTCORE_INLINE void fetch(const RowGrid& grid, const Stored* array, Index planes, Index row,
                           Index x) {
  const char* first = reinterpret_cast<const char*>(grid.at(array, row, planes, x * planes));
  for (Index byte = 0; byte < planes * Lanes<T>::kWidth * Index(sizeof(Stored)); byte += 64)
    __builtin_prefetch(first + byte, 0, 2);
}

template <class Real, class T>
LIFTCORE_INLINE void fetch_next(const Manifold& problem, Index row, Index x) {
  const Real* state = static_cast<const Real*>(problem.state);
  fetch<T>(problem.grid, state, problem.channels * problem.slots(), row + 1, x);
  fetch<T>(problem.grid, problem.data, problem.channels, row + 1, x);
}

template <class Real, class K>
bool step(const Manifold& problem, Index count, RowTeam& team) {
  const RowGrid& grid = problem.grid;
  const K state(grid, problem.channels * problem.slots()), mask(grid, 1);
  // A mixed second difference reaches one row beyond the next slice.
  const Index lag = grid.axes == 2 ? 1 : grid.shape[1] + problem.second_order;
  const Index skew = lag << problem.second_order;
  const Index bytes = skew * grid.stride(1, problem.channels * problem.slots()) * sizeof(Real);
  const Index depth = team.depth(count, bytes);
  const auto along = [&](bool fetches, auto visit) {
    return [&, fetches, visit](Index iteration, Index row, int worker) {
      const Index stored = grid.stored_row(row);
      const PdhgStep sizes = problem.steps[iteration];
      for (Index x = 0; x < grid.shape[0]; x += Lanes<Real>::kWidth) {
        if (fetches && iteration % depth == 0) fetch_next<Real, Real>(problem, stored, x);
        visit(ManifoldRun<Real, Real>(problem, stored, x, team.scratch<Real>(worker)), sizes);
      }
    };
  };
  return run_wavefront(
      team.team(), count, depth, grid.rows(), lag, skew,
      along(true, [&](const auto& run, const auto& sizes) { run.step_primal(state, sizes); }),
      along(false, [&](const auto& run, const auto& sizes) { run.step_dual(state, mask, sizes); }));
}

template <class Real>
bool run_as(const Manifold& problem, ManifoldPass pass, Index count, RowTeam& team) {
  using Run = ManifoldRun<Real, double>;
  if (pass == kManifoldStart || pass == kManifoldSettle)
    return team.sum([&](Index row, Index x, double* scratch, RowSums&) {
      Run(problem, row, x, scratch).settle(pass == kManifoldStart);
    });
  return with_differences(problem, [&](auto* kind) {
    using K = std::remove_pointer_t<decltype(kind)>;
    if (pass == kManifoldStep) return step<Real, K>(problem, count, team);
    const RowGrid& grid = problem.grid;
    const K state(grid, problem.channels * problem.slots()), field(grid, problem.channels);
    const K mask(grid, 1);
    return team.sum([&](Index row, Index x, double* scratch, RowSums& sums) {
      fetch_next<Real, double>(problem, row, x);
      fetch<double>(grid, problem.answer, problem.channels, row + 2, x);
      const Run run(problem, row, x, scratch);
      run.measure(state, field, mask, sums);
      run.bound(sums);
    });
  });
}

bool run(Manifold problem, ManifoldPass pass, Index count, const Control& control) {
  RowTeam team(problem.grid, problem.channels, control);
  return problem.grid.real_bytes == 4 ? run_as<float>(problem, pass, count, team)
                                      : run_as<double>(problem, pass, count, team);
}

}  // namespace

LIFTCORE_CPU_KERNEL
manifold_step(const Manifold& problem, Index count, const Control& control) {
  return run(problem, kManifoldStep, count, control);
}

LIFTCORE_CPU_KERNEL
manifold_start(const Manifold& problem, const Control& control) {
  return run(problem, kManifoldStart, 1, control);
}

LIFTCORE_CPU_KERNEL
manifold_settle(const Manifold& problem, const Control& control) {
  return run(problem, kManifoldSettle, 1, control);
}

LIFTCORE_CPU_KERNEL
manifold_certify(const Manifold& problem, const Control& control) {
  return run(problem, kManifoldCertify, 1, control);
}

}  // namespace liftcore
