// The passes of a multigrid cycle on the CPU.
#include "common/row_team.hpp"
// After the lanes, which it uses.
#include "multigrid/multigrid_math.hpp"

namespace liftcore {
namespace {

enum MultigridPass { kSmooth, kResidual, kTransfer, kCombine };

constexpr Index kWidth = Doubles::kWidth, kStripPoints = 1 << 15;

// Away from its ends, a row of a plain problem has one stencil, which stays in registers.
template <int Axes>
struct EvenStencil {
  using V = Doubles::V;
  V own, source, neighbours[2 * Axes];

  LIFTCORE_INLINE EvenStencil(const LevelRow<Axes>& row, V chosen) {
    own = V(1), source = chosen * row.inverse(kWidth);
    LIFTCORE_UNROLL
    for (int side = 0; side < 2 * Axes; ++side) {
      const double* edges = side % 2 ? row.behind[side / 2] : row.own + side / 2 * row.pitch;
      neighbours[side] = source * V(edges[kWidth]), own = own - neighbours[side];
    }
  }

  LIFTCORE_INLINE V relaxed(const LevelRow<Axes>& row, Index x) const {
    V sums[2] = {source * Doubles::load(row.f + x), own * Doubles::load(row.u + x)};
    LIFTCORE_UNROLL
    for (int side = 0; side < 2 * Axes; ++side) {
      const Index offset = side % 2 ? -row.stride[side / 2] : row.stride[side / 2];
      sums[side % 2] = sums[side % 2] + neighbours[side] * Doubles::load(row.u + x + offset);
    }
    return sums[0] + sums[1];
  }
};

// Fetches `soon` on the way, as a row is over before the processor has learnt to.
template <int Axes>
__attribute__((noinline)) void relax_row(const MultigridLevel& level, Index stored, int parity,
                                         int stage) {
  const LevelRow<Axes> row(level, stored);
  const Doubles::V chosen = Doubles::alternating(parity);
  const Index layer = row.stride[Axes - 1], width = level.grid.shape[0];
  const double* soon = stage > 1 ? row.u : (stage ? row.f : row.u) + layer + (Axes - 1) * row.pitch;
  // A load that overlaps the last store would wait for it, so the stores lag by a run.
  Doubles::V last = row.relaxed(0, chosen);
  Index x = kWidth;
  const auto run_until = [&](Index end, auto relaxed) LIFTCORE_LAMBDA {
    for (; x < end; x += kWidth) {
      __builtin_prefetch(soon + x, 0, 2);
      const Doubles::V values = relaxed();
      Doubles::store(row.u + x - kWidth, last);
      last = values;
    }
  };
  __builtin_prefetch(soon, 0, 2);
  if (level.plain && width > 4 * kWidth) {
    const EvenStencil<Axes> stencil(row, chosen);
    run_until(width - kWidth - 1, [&]() LIFTCORE_LAMBDA { return stencil.relaxed(row, x); });
  }
  run_until(width, [&]() LIFTCORE_LAMBDA { return row.relaxed(x, chosen); });
  Doubles::store(row.u + x - kWidth, last);
}

// Each colour of each sweep is a stage that follows the one before by a layer, so the data passes
// through memory once. Slices are taken in strips that stay in the cache, and there a stage lags by
// a row too. Where two threads' shares meet, a wedge is left until both are done.
template <int Axes>
bool smooth(const MultigridLevel& level, Index sweeps, Team& team) {
  const Index lag = level.layer_rows(), first = level.layers[0], count = level.layers[1] - first;
  const Index stages = 2 * sweeps, shares = clamp<Index>(count / (2 * stages), 1, team.size());
  const Index strip = maximum<Index>(kStripPoints / (stages + 2) / level.grid.pitch, 4);
  const Index origin = level.grid.stored_row(0);
  const auto edge = [&](Index share) { return first + count * share / shares; };
  const auto relax = [&](Index stage, Index layer, Index y) {
    if (stage == 0 || (layer >= level.layers[2] && layer < level.layers[3]))
      relax_row<Axes>(level, origin + layer * (lag + Axes - 2) + y,
                      (level.parity + stage + layer + y) & 1, stage);
  };
  const auto inner = [&](Index share, int worker) {
    const Index begin = edge(share), end = edge(share + 1), skew = Axes == 3;
    for (Index top = 0; top < lag + skew * stages; top += strip)
      for (Index front = begin; front < end + stages; ++front) {
        if (front % 64 == 63 && team.stopping(worker)) return;
        for (Index ahead = top; ahead < minimum(top + strip, lag + skew * stages); ++ahead)
          for (Index stage = 0; stage < stages; ++stage) {
            const Index layer = front - stage, y = ahead - skew * stage;
            if (y >= 0 && y < lag && layer >= begin + stage * (share > 0) &&
                layer < end - stage * (share + 1 < shares))
              relax(stage, layer, y);
          }
      }
  };
  const auto wedge = [&](Index before, int) {
    for (Index stage = 1, middle = edge(before + 1); stage < stages; ++stage)
      for (Index layer = middle - stage; layer < middle + stage; ++layer)
        for (Index y = 0; y < lag; ++y) relax(stage, layer, y);
  };
  return team.run(shares, inner) && (shares == 1 || team.run(shares - 1, wedge));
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
bool run_on(const MultigridLevel& level, MultigridPass pass, Index count, RowTeam& team) {
  if (pass == kSmooth) return smooth<Axes>(level, count, team.team());
  const Index width = level.grid.shape[0], lag = level.layer_rows();
  return team.each_row(level.layers[0] * lag, level.layers[1] * lag, [&](Index index, int worker) {
    if (pass == kTransfer) return transfer_row(level, index, team.scratch<double>(worker) + kWidth);
    const LevelRow<Axes> row(level, level.grid.stored_row(index));
    RowSums sums;
    if (pass == kCombine)
      for (Index x = 0; x < width; x += kWidth)
        row.combine(x, level.factors[0], level.factors[1], sums);
    else if (!level.grid.sums)
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<true, false>(x, sums);
    else if (!level.out)
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<false, true>(x, sums);
    else
      for (Index x = 0; x < width; x += kWidth) row.template find_residual<true, true>(x, sums);
    if (level.grid.sums) sums.write(level.grid.sums + kRowSums * index);
  });
}

bool run(MultigridLevel level, MultigridPass pass, Index count, const Control& control) {
  level.grid.scratch_size = level.source.pitch / kWidth + 2;  // a row of the source, between zeros
  RowTeam team(level.grid, 1, control);
  return level.grid.axes == 2 ? run_on<2>(level, pass, count, team)
                              : run_on<3>(level, pass, count, team);
}

}  // namespace

LIFTCORE_CPU_KERNEL
multigrid_smooth(const MultigridLevel& level, Index count, const Control& control) {
  return run(level, kSmooth, count, control);
}

LIFTCORE_CPU_KERNEL
multigrid_residual(const MultigridLevel& level, const Control& control) {
  return run(level, kResidual, 1, control);
}

LIFTCORE_CPU_KERNEL
multigrid_transfer(const MultigridLevel& level, const Control& control) {
  return run(level, kTransfer, 1, control);
}

LIFTCORE_CPU_KERNEL
multigrid_combine(const MultigridLevel& level, const Control& control) {
  return run(level, kCombine, 1, control);
}

}  // namespace liftcore
