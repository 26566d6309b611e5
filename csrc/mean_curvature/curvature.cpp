// The passes of mean curvature denoising on the CPU.
#include "common/row_team.hpp"
// After the lanes, which it uses.
#include "mean_curvature/curvature_math.hpp"

namespace liftcore {
namespace {

enum CurvaturePass { kCurvatureStep, kCurvatureSources, kCurvatureUpdate, kCurvatureMeasure };

template <int Axes>
bool run_on(const Curvature& problem, CurvaturePass pass, Index count, RowTeam& team) {
  using Run = CurvatureRun<Axes>;
  const RowGrid& grid = problem.grid;
  const typename Run::Constants shared(problem);
  const auto along = [&](Index row, auto visit) LIFTCORE_LAMBDA {
    // The copy lets the compiler keep in registers what no store can change.
    const typename Run::Constants constants = shared;
    const Index stored = grid.stored_row(row), width = grid.shape[0];
    for (int channel = 0; channel < problem.channels; ++channel) {
      const Run first = Run::at(problem, constants, stored, channel, 0);
      for (Index x = 0; x < width; x += Floats::kWidth)
        visit(Run{constants, first.state + x, first.inside + x}, channel, x);
    }
  };
  const auto update = [&](Index row, int) {
    along(row, [](const Run& run, int, Index) LIFTCORE_LAMBDA { run.update(); });
  };
  if (pass == kCurvatureUpdate) return team.each_row(update);
  if (pass == kCurvatureSources)
    return team.each_row([&](Index row, int) {
      float* sources = grid.at(problem.sources, grid.stored_row(row), 2 * problem.channels, 0);
      along(row, [&](const Run& run, int channel, Index x) LIFTCORE_LAMBDA {
        run.write_sources(sources + 2 * channel * grid.pitch + x);
      });
    });
  if (pass == kCurvatureMeasure)
    return team.sum([&](Index row, Index x, double*, RowSums& sums) {
      for (int c = 0; c < problem.channels; ++c) {
        const Index at = (row * problem.channels + c) * grid.pitch + x;
        Run::at(problem, shared, row, c, x).measure(problem.data + at, problem.marks + at, sums);
      }
    });

  const auto relax = [&](Index row, int colour) {
    const Floats::V lanes = colour_lanes(grid, row, colour);
    const Index width = grid.shape[0];
    // A load that overlaps the last store would wait for it, so the stores lag by a run.
    typename Run::Relaxed last{};
    along(row, [&](const Run& run, int, Index x) LIFTCORE_LAMBDA {
      const auto values = run.relaxed();
      if (x) Run{run.k, run.state - Floats::kWidth, run.inside - Floats::kWidth}.keep(last, lanes);
      if (x + Floats::kWidth >= width) run.keep(values, lanes);
      last = values;
    });
  };
  // The black pixels follow the red ones by a slice, and the update follows those by another.
  const Index slice = Axes == 2 ? 1 : grid.shape[1], rows = grid.rows();
  const auto sweep = [&](Index, Index row, int) {
    if (row < rows) relax(row, 0);
    if (row >= slice) relax(row - slice, 1);
  };
  const auto finish = [&](Index, Index row, int worker) {
    if (row < rows) update(row, worker);
  };
  const Index bytes = 2 * slice * grid.stride(1, problem.channels * Run::kSlots) * sizeof(float);
  return run_wavefront(team.team(), count, team.depth(count, bytes), rows + slice, 2 * slice,
                       2 * slice, sweep, finish);
}

bool run(Curvature problem, CurvaturePass pass, Index count, const Control& control) {
  RowTeam team(problem.grid, problem.channels, control);
  return problem.grid.axes == 2 ? run_on<2>(problem, pass, count, team)
                                : run_on<3>(problem, pass, count, team);
}

}  // namespace

LIFTCORE_CPU_KERNEL
curvature_step(const Curvature& problem, Index count, const Control& control) {
  return run(problem, kCurvatureStep, count, control);
}

LIFTCORE_CPU_KERNEL
curvature_sources(const Curvature& problem, const Control& control) {
  return run(problem, kCurvatureSources, 1, control);
}

LIFTCORE_CPU_KERNEL
curvature_update(const Curvature& problem, const Control& control) {
  return run(problem, kCurvatureUpdate, 1, control);
}

LIFTCORE_CPU_KERNEL
curvature_measure(const Curvature& problem, const Control& control) {
  return run(problem, kCurvatureMeasure, 1, control);
}

}  // namespace liftcore
