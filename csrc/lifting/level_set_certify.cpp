// The certificate of the isotropic relaxation on the CPU: see level_set_bound.hpp.
#include <algorithm>
#include <limits>

#include "common/pack.hpp"
#include "lifting/level_set_math.hpp"
#include "lifting/level_sets.hpp"

namespace liftcore {
namespace {

template <class Real, int Lanes, int Axes>
class Certifier {
  using V = Pack<double, Lanes>;
  using Sums = LevelSetSums;
  using Narrow = Pack<Real, Lanes>;
  using Tiles = LevelSetTiles<Real, Lanes, Axes>;
  static constexpr Index kRecord = Tiles::kRecord;
  static constexpr double kInfinity = std::numeric_limits<double>::infinity();

 public:
  Certifier(const Problem& problem, const LevelSets& level_sets, double threshold, double margin,
            std::int32_t* labelling, const Control& control)
      : problem_(problem),
        tiles_(problem, level_sets),
        steps_(problem, level_sets),
        unit_(level_sets.unit),
        threshold_(threshold),
        margin_(margin),
        labelling_(labelling),
        team_(control, minimum(tiles_.rows(), useful_threads(problem))),
        reduced_(team_, tiles_.labels),
        row_sums_(tiles_.rows()),
        windows_(tiles_.rows() * tiles_.per_row),
        zeros_(tiles_.labels * kRecord) {}

  bool run(LevelSetTotals& totals) {
    // A row reads the ones beside it, which should then be in the same core's cache.
    const Index rows = tiles_.rows(), per_job = clamp<Index>(rows / (4 * team_.size()), 1, 16);
    const bool finished = team_.run(divide_up(rows, per_job), [&](Index job, int worker) {
      for (Index row = job * per_job; row < minimum((job + 1) * per_job, rows); ++row) {
        Sums sums{};
        for (Index column = 0; column < tiles_.per_row; ++column)
          certify_tile(row, column, reduced_.of(worker), sums);
        if (problem_.owns(row)) row_sums_[row] = sums;
      }
    });
    if (!finished) return false;
    std::copy(windows_.begin(), windows_.end(), tiles_.windows);
    Sums all{};
    for (const Sums& row : row_sums_) all.join(row);
    const Index additions = tiles_.per_row + tiles_.rows() + Lanes;
    totals = totals_of<Real>(all, Axes, tiles_.labels, additions, unit_);
    return true;
  }

 private:
  void certify_tile(Index row, Index column, V* reduced, Sums& sums) {
    const Index tile = row * tiles_.per_row + column;
    const V outside =
        if_less(V(0), V::load(tiles_.constants(tile) + kTau * Lanes), V(0), V(kInfinity));
    windows_[tile] = {static_cast<std::int32_t>(tiles_.labels), -1};
    if (!any_at_least(V(0), outside)) return;
    Index before[Axes], after[Axes];
    tiles_.neighbours(row, column, before, after);
    const Window wider = tiles_.gradient_window(tile, after);
    for (Index l = wider.lowest + 1; l <= wider.highest; ++l)
      __builtin_prefetch(tiles_.records(after[Axes - 1]) + l * kRecord + kColumn * Lanes, 0, 2);
    reduce_costs(tile, before, reduced, sums);
    add_perimeters(tile, after, sums);

    const Window window = tiles_.windows[tile];
    const Real* records = tiles_.records(tile);
    V above(1), cost(0), mean_reduced(0), least(kInfinity), label(window.lowest);
    Window next = windows_[tile];
    for (Index l = window.lowest; l <= window.highest; ++l) {
      const Real* record = records + l * kRecord;
      const V below = l < window.highest ? V::load(record + kRecord + kColumn * Lanes) : V(0);
      const V mass = above - below;
      cost = cost + mass * V::load(record + kCost * Lanes);
      mean_reduced = mean_reduced + mass * reduced[l];
      least = minimum(least, reduced[l]);
      label = label + if_less(V(threshold_), below, V(1), V(0));
      if (any_at_least(mass, outside + V(1e-300))) next.widen(tiles_.labels, l, 1);
      above = below;
    }
    // A label joins when it beats those in use, and leaves only once it is clearly worse. Without
    // that margin it would come and go for ever.
    const V joins = mean_reduced - outside;
    const V stays = joins + V(margin_) / (V::load(tiles_.constants(tile) + kTau * Lanes) + outside);
    const auto consider = [&](Index l) {
      if (any_at_least(joins, reduced[l]))
        next.widen(tiles_.labels, l, 1);
      else if (l >= window.lowest && l <= window.highest && any_at_least(stays, reduced[l]))
        next.widen(tiles_.labels, l, 0);
    };
    for (Index l = 0; l <= minimum<Index>(next.lowest, tiles_.labels - 1); ++l) consider(l);
    for (Index l = tiles_.labels - 1; l >= maximum(next.highest, 0); --l) consider(l);
    windows_[tile] = next;

    sums.relaxed += sum_of_lanes(cost);
    sums.mean_reduced += sum_of_lanes(mean_reduced);
    sums.window_bound += sum_of_lanes(least);
    sums.active += (next.highest - next.lowest + 1) * Lanes;
    for (int lane = 0; lane < Lanes; ++lane) {
      const Index at[3] = {column * Lanes + lane, row % tiles_.height, row / tiles_.height};
      if (outside[lane] == 0)
        labelling_[problem_.pixel(at)] = static_cast<std::int32_t>(label[lane]);
    }
  }

  void reduce_costs(Index tile, const Index (&before)[Axes], V* reduced, Sums& sums) const {
    const Real* records = tiles_.records(tile);
    const Real* behind[Axes];
    V inverse_spacing[Axes];
    for (int axis = 0; axis < Axes; ++axis) {
      behind[axis] = before[axis] == tile ? zeros_.data() : tiles_.records(before[axis]);
      inverse_spacing[axis] = V(tiles_.inverse_spacing[axis]);
    }
    const double* steps = steps_.data();
    V drained(0), least = reduced[0] = V::load(records + kCost * Lanes);
    Narrow longest(0);
    for (Index l = 1, labels = tiles_.labels; l < labels; ++l) {
      const Real* record = records + l * kRecord;
      for (Index i = 0; i < kRecord; i += 64 / sizeof(Real))
        __builtin_prefetch(record + 16 * kRecord + i, 0, 2);
      V outflow(0);
      Narrow dual[Axes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        const Index offset = l * kRecord + (kDual + axis) * Lanes;
        dual[axis] = Narrow::load(records + offset);
        const V out = V::load(records + offset), in = V::load(behind[axis] + offset);
        outflow = outflow + inverse_spacing[axis] * (out - (axis == 0 ? shift_up(in, out) : in));
      }
      longest = maximum(longest, squared_norm(dual));
      drained = drained + V(steps[l]) * outflow;
      reduced[l] = V::load(record + kCost * Lanes) - drained;
      least = minimum(least, reduced[l]);
    }
    sums.bound += sum_of_lanes(least);
    longest = root(longest);
    const Narrow overshoot =
        longest / (Narrow::load(tiles_.constants(tile) + kRadius * Lanes) + Narrow(1e-36f));
    for (int lane = 0; lane < Lanes; ++lane) {
      sums.longest_duals += longest[lane];
      sums.overshoot = maximum<double>(sums.overshoot, overshoot[lane]);
    }
  }

  void add_perimeters(Index tile, const Index (&after)[Axes], Sums& sums) const {
    const Window window = tiles_.gradient_window(tile, after);
    V perimeters(0);
    for (Index l = window.lowest + 1; l <= window.highest; ++l) {
      const Index offset = l * kRecord + kColumn * Lanes;
      const Narrow here = Narrow::load(tiles_.records(tile) + offset);
      Narrow gradient[Axes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        const Narrow there = Narrow::load(tiles_.records(after[axis]) + offset);
        const Narrow gain = Narrow::load(tiles_.constants(tile) + (kGain + axis) * Lanes);
        gradient[axis] = gain * ((axis == 0 ? shift_down(here, there) : there) - here);
      }
      Real length[Lanes];
      root(squared_norm(gradient)).store(length);
      perimeters = perimeters + V(steps_[l]) * V::load(length);
    }
    sums.relaxed += 2 * sum_of_lanes(perimeters);  // a gain is half the edge's weight
  }

  const Problem problem_;
  const Tiles tiles_;
  const LabelSteps steps_;
  const double unit_, threshold_, margin_;
  std::int32_t* labelling_;
  Team team_;
  Scratch<V> reduced_;
  Zeros<Sums> row_sums_;
  Zeros<Window> windows_;  // the next ones: other threads still read the current ones
  const Zeros<Real> zeros_;
};

}  // namespace

// Evaluates both sides in float64, thresholds the columns into `labelling`, and moves each window
// to the labels in use and those whose reduced cost undercuts them. A label leaves when it is worse
// by `margin` times the weights of the pixel's edges.
LIFTCORE_CPU_KERNEL
certify_level_sets(const Problem& problem, const LevelSets& level_sets, double threshold,
                   double margin, std::int32_t* labelling, LevelSetTotals* totals,
                   const Control& control) {
  return with_level_set_types<kLanes>(problem, level_sets, [&](auto real, auto lanes, auto axes) {
    return Certifier<decltype(real), lanes.value, axes.value>(problem, level_sets, threshold,
                                                              margin, labelling, control)
        .run(*totals);
  });
}

}  // namespace liftcore
