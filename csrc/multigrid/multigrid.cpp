#include "common/row_solvers.hpp"
#include "common/row_team.hpp"
// After the lanes, which it uses.
#include "multigrid/multigrid_math.hpp"

namespace liftcore {
namespace {

constexpr Index kWidth = Doubles::kWidth;

template <int Axes>
__attribute__((noinline)) void relax_row(const MultigridLevel& level, Index index, int colour) {
  const LevelRow<Axes> row(level, level.grid.stored_row(index));
  const Doubles::V chosen = Doubles::alternating(row_parity(level, index, colour));
  // A load that overlaps the last store would wait for it, so the stores lag by a run.
  Doubles::V last = row.relaxed(0, chosen);
  Index x = kWidth;
  for (const Index width = level.grid.shape[0]; x < width; x += kWidth) {
    const Doubles::V values = row.relaxed(x, chosen);
    Doubles::store(row.u + x - kWidth, last);
    last = values;
  }
  Doubles::store(row.u + x - kWidth, last);
}

// The second colour follows the first by a layer, so the data passes through memory once. At the
// ends of a thread's share, it waits until all threads are done.
template <int Axes>
bool smooth(const MultigridLevel& level, Team& team) {
  const Index lag = level.layer_rows(), first = level.layers[0], count = level.layers[1] - first;
  const Index shares = clamp<Index>(count / 8, 1, team.size());
  const auto edge = [&](Index share) { return (first + count * share / shares) * lag; };
  const auto second = [&](Index row) {
    if (row >= level.layers[2] * lag && row < level.layers[3] * lag) relax_row<Axes>(level, row, 1);
  };
  return team.run(shares, [&](Index share, int worker) {
    for (Index row = edge(share); row < edge(share + 1); ++row) {
      if (row % 256 == 255 && team.stopping(worker)) return;
      relax_row<Axes>(level, row, 0);
      if (row >= edge(share) + 2 * lag) second(row - lag);
    }
  }) && team.run(shares, [&](Index share, int) {
    const Index inner = edge(share) + lag, outer = maximum(edge(share + 1) - lag, inner);
    for (Index row = edge(share); row < minimum(inner, edge(share + 1)); ++row) second(row);
    for (Index row = outer; row < edge(share + 1); ++row) second(row);
  });
}

void transfer_row(const MultigridLevel& level, Index index, double* blend) {
  const Index length = level.source.shape[0], width = level.grid.shape[0];
  const double* rows[9];
  double weights[9];
  int count = 0;
  each_source_row(level, index, [&](const double* row, double weight) {
    rows[count] = row, weights[count++] = weight;
  });
  for (Index x = 0; x < length; x += kWidth) {
    Doubles::V sum(0);
    for (int i = 0; i < count; ++i) sum = sum + Doubles::V(weights[i]) * Doubles::load(rows[i] + x);
    Doubles::store(blend + x, sum);
  }
  const Index at = level.grid.stored_row(index) * level.grid.pitch;
  const Taps taps = level.taps[0];
  double *const out = level.out + at, *const u = level.u + at;
  if (level.adds)
    for (Index x = 0; x < width; ++x) out[x] += along_row(taps, blend, x);
  else
    for (Index x = 0; x < width; ++x) out[x] = along_row(taps, blend, x), u[x] = 0;
}

template <int Axes>
bool run_on(const MultigridLevel& level, int pass, RowTeam& team) {
  if (pass == kSmooth) return smooth<Axes>(level, team.team());
  const Index width = level.grid.shape[0], lag = level.layer_rows();
  return team.each_row(level.layers[0] * lag, level.layers[1] * lag, [&](Index index, int worker) {
    if (pass == kTransfer) return transfer_row(level, index, team.scratch<double>(worker));
    const LevelRow<Axes> row(level, level.grid.stored_row(index));
    RowSums sums;
    if (pass == kCombine)
      for (Index x = 0; x < width; x += kWidth) row.combine(x, level.keep, level.take, sums);
    else if (!level.grid.sums)
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<true, false>(x, sums);
    else if (!level.out)
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<false, true>(x, sums);
    else
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<true, true>(x, sums);
    if (level.grid.sums) sums.write(level.grid.sums + kRowSums * index);
  });
}

bool run(const void* twin, int pass, Index, const Control& control) {
  MultigridLevel level = *static_cast<const MultigridLevel*>(twin);
  level.grid.scratch_size = level.source.pitch / kWidth + 1;  // a row of the source
  RowTeam team(level.grid, 1, control);
  return level.grid.axes == 2 ? run_on<2>(level, pass, team) : run_on<3>(level, pass, team);
}

}  // namespace

const RowSolver kMultigridSolver{sizeof(MultigridLevel), run};

}  // namespace liftcore
