// The primal-dual method for isotropic TV on the GPU: loading, iterating and certifying.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "lifting/level_set_bound.hpp"
#include "lifting/level_set_sites.cuh"
#include "lifting/stripes.cuh"

namespace liftcore {

// `placed` gets the steps and then the values. One thread does it.
LIFTCORE_KERNEL(1)
load_labels(const double* steps, Index labels, Real* placed) {
  place_labels(steps, labels, placed, placed + labels);
}

// Fills the costs and constants of cells that start as zeros. The columns come from the labelling
// `start`, or else, with the duals, from the cells of a `narrower` type.
LIFTCORE_KERNEL(64)
load_level_sets(Problem problem, LevelSets level_sets, const std::int32_t* start,
                const float* narrower) {
  const Tiles tiles(problem, level_sets);
  const Index width = tiles.per_row * kLanes, row = thread_index() / width;
  const Site site(tiles, thread_index() % width, row);
  const Index pixel = row < tiles.rows() && problem.contains(site.at) ? problem.pixel(site.at) : -1;
  const Index offset = site.offset(tiles);
  const double least = pixel < 0 ? 0 : problem.least[pixel];
  const Index chosen = pixel >= 0 && start ? start[pixel] : 0;
  read_column(problem, pixel, [&](Index l, double cost) {
    const Index record = offset + l * kRecord;
    tiles.cells[record + kCost * kLanes] = tiles.cost(cost - least);
    if (start) tiles.cells[record + kColumn * kLanes] = l <= chosen;
    for (int field = kColumn; !start && field < kDual + kAxes; ++field)
      tiles.cells[record + field * kLanes] = narrower[record + field * kLanes];
  });
  if (pixel >= 0)
    tiles.load_constants(problem, site.at, tiles.cells + offset + tiles.labels * kRecord);
  if (start && row < tiles.rows() && site.at[0] % kLanes == 0)
    tiles.windows[site.tile(tiles)] = {0, static_cast<std::int32_t>(tiles.labels - 1)};
}

// A 16-bit message is the dual across its edge, times the label step and the inverse spacing. After
// a backward sweep it runs against the axis, except from the last colour to the first.
LIFTCORE_KERNEL(128)
load_duals(Problem problem, LevelSets level_sets, Stripes stripes, const double* steps) {
  const Tiles tiles(problem, level_sets);
  for_each_site(problem, tiles, [&](const Site& site, bool inside) {
    if (!inside) return;
    Real* const records = tiles.cells + site.offset(tiles);
    const Real radius = records[tiles.labels * kRecord + kRadius * kLanes];
    const double sign = stripes.colour_of(site.at) == stripes.period - 1 ? 1 : -1;
    const Index column = stripes.column_of(problem, site.at);
    for (Index l = 1; l < tiles.labels; ++l) {
      const Real scale =
          sign * stripes.scale.unit / level_sets.unit / maximum(steps[l], kLeastWarmStep);
      Real dual[kAxes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) {
        const auto* message =
            static_cast<std::int16_t*>(stripes.current[axis]) + stripes.start_of(column);
        dual[axis] = message[stripes.place_of(l)] * scale / tiles.inverse_spacing[axis];
      }
      const Real shrink = shrink_factor(squared_norm(dual), radius);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis)
        records[l * kRecord + (kDual + axis) * kLanes] = dual[axis] * shrink;
    }
  });
}

// From a pixel's records to a neighbour's. Short ones save registers, and reach across a row.
using Offset = std::conditional_t<kAxes == 2, std::int32_t, Index>;

// The forward differences at a pixel, each times half of its edge's weight.
class Gradient {
 public:
  Gradient() = default;

  // `origin` is the records of this pixel or of a neighbour, and `cells` those of the first.
  LIFTCORE_DEVICE Gradient(const Problem& problem, const Tiles& tiles, const Site& site,
                           const Real* cells, const Real* origin, Real factor)
      : origin_(origin), own_(cells + site.offset(tiles) - origin) {
    radius = read(tiles.labels, kRadius);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      next_[axis] = cells + site.moved(problem, axis, 1).offset(tiles) - origin;
      gain_[axis] = read(tiles.labels, kGain + axis) * factor;
    }
  }

  LIFTCORE_DEVICE Real read(int l, int field) const {
    return origin_[own_ + l * Offset(kRecord) + field * kLanes];
  }

  LIFTCORE_DEVICE Real along(int axis, int l) const {
    return gain_[axis] *
           (origin_[next_[axis] + l * Offset(kRecord) + kColumn * kLanes] - read(l, kColumn));
  }

  // The dual step: the new dual, and its change.
  LIFTCORE_DEVICE void step_dual(int l, Real (&dual)[kAxes], Real (&change)[kAxes]) const {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) dual[axis] = read(l, kDual + axis) + along(axis, l);
    const Real shrink = shrink_factor(squared_norm(dual), radius);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      dual[axis] *= shrink;
      change[axis] = dual[axis] - read(l, kDual + axis);
    }
  }

  Real radius;

 private:
  const Real* origin_;
  Offset own_, next_[kAxes];
  Real gain_[kAxes];
};

// One whole iteration, from `cells` to `stepped`. A thread repeats the dual steps of the pixels
// before its own: their inputs are in the cache, and extrapolated duals never go through memory.
LIFTCORE_KERNEL(128, kAxes == 2 && LIFTCORE_REAL_BYTES == 4 ? 8 : 1)
step_level_sets(Problem problem, LevelSets level_sets, const Real* __restrict__ cells,
                Real* __restrict__ stepped, const Real* __restrict__ placed,
                Corner<Real>* __restrict__ stacks, double step_ratio, int last) {
  const Tiles tiles(problem, level_sets);
  const Real overshoot = last ? 0 : Real(kRelaxation) - 1, dual_factor = step_ratio;
  Real inverse_spacing[kAxes];
  for (int axis = 0; axis < kAxes; ++axis) inverse_spacing[axis] = tiles.inverse_spacing[axis];
  const auto stack = Interleaved<Corner<Real>>::in(stacks, thread_index(), tiles.labels);

  for_each_site(problem, tiles, [&](const Site& site, bool inside) {
    if (!inside) return;
    const Window window = tiles.windows[site.tile(tiles)], wider = site.gradient_window(tiles);
    const Real* const origin = cells + site.offset(tiles);
    const Gradient own(problem, tiles, site, cells, origin, dual_factor);
    Gradient before[kAxes];
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis)
      before[axis] =
          Gradient(problem, tiles, site.moved(problem, axis, -1), cells, origin, dual_factor);
    Real* const records = stepped + site.offset(tiles);

    // Returns the extrapolated outflow: twice the new less the old.
    const auto step_own_dual = [&](int l) {
      Real dual[kAxes], change[kAxes], outflow = 0;
      own.step_dual(l, dual, change);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) {
        records[l * kRecord + (kDual + axis) * kLanes] = dual[axis] + overshoot * change[axis];
        outflow += inverse_spacing[axis] * (dual[axis] + change[axis]);
      }
      return outflow;
    };
    for (int l = wider.lowest + 1; l <= window.lowest; ++l) step_own_dual(l);
    for (int l = window.highest + 1; l <= wider.highest; ++l) step_own_dual(l);

    // The primal step: see level_set_math.hpp.
    const Real tau = own.read(tiles.labels, kTau) * (1 / dual_factor);
    Real sum = 0;
    const auto height_of = [&](int point) {
      const int l = window.lowest + point;
      if (point > 0) {
        Real divergence = step_own_dual(l), dual[kAxes], change[kAxes];
        LIFTCORE_UNROLL
        for (int axis = 0; axis < kAxes; ++axis) {
          before[axis].step_dual(l, dual, change);
          if (site.at[axis] > 0) divergence -= inverse_spacing[axis] * (dual[axis] + change[axis]);
        }
        sum += placed[l] * (own.read(l, kColumn) + tau * divergence);
      }
      return sum - tau * own.read(l, kCost);
    };
    const auto write = [&](int point, Real slope) {
      const int l = window.lowest + point;
      records[l * kRecord + kColumn * kLanes] = slope + overshoot * (slope - own.read(l, kColumn));
    };
    hull_slopes_by_pooling(height_of, placed + tiles.labels + window.lowest,
                           window.highest - window.lowest + 1, stack, write);
  });
}

// Copies all that an iteration writes. The windows may move only while both sets of cells are
// equal.
LIFTCORE_KERNEL(128)
copy_windows(Problem problem, LevelSets level_sets, const Real* __restrict__ cells,
             Real* __restrict__ copy) {
  const Tiles tiles(problem, level_sets);
  for_each_site(problem, tiles, [&](const Site& site, bool inside) {
    if (!inside) return;
    const Window window = site.gradient_window(tiles);
    const Index offset = site.offset(tiles);
    for (int l = window.lowest + 1; l <= window.highest; ++l) {
      LIFTCORE_UNROLL
      for (int field = kColumn; field < kDual + kAxes; ++field)
        copy[offset + l * kRecord + field * kLanes] = cells[offset + l * kRecord + field * kLanes];
    }
  });
}

// The certificate at one pixel: see level_set_bound.hpp.
class Certifier {
 public:
  LIFTCORE_DEVICE Certifier(const Problem& problem, const Tiles& tiles, const Site& site,
                            const double* steps)
      : tiles_(tiles),
        steps_(steps),
        window_(tiles.windows[site.tile(tiles)]),
        own_(problem, tiles, site, tiles.cells, tiles.cells + site.offset(tiles), 1) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis)
      before_[axis] =
          site.at[axis] > 0 ? tiles.cells + site.moved(problem, axis, -1).offset(tiles) : nullptr;
  }

  // Adds the cost of the column, widens `next` to the labels in use, and returns the thresholded
  // one.
  LIFTCORE_DEVICE int weigh_column(double threshold, LevelSetSums& sums, Window& next) const {
    int label = window_.lowest;
    double above = 1;
    for_reduced_costs(window_.highest, [&](int l, double reduced) {
      if (l < window_.lowest) return;
      const double below = l < window_.highest ? own_.read(l + 1, kColumn) : 0,
                   mass = above - below;
      sums.relaxed += mass * own_.read(l, kCost);
      sums.mean_reduced += mass * reduced;
      sums.window_bound = l == window_.lowest ? reduced : minimum(sums.window_bound, reduced);
      label += threshold < below;
      if (mass >= 1e-300) next.widen(tiles_.labels, l, 1);
      above = below;
    });
    return label;
  }

  // Finds the bound. A label joins `next` when it beats those in use, and stays unless it is
  // clearly worse. Reading the duals again is cheaper than keeping the reduced costs.
  LIFTCORE_DEVICE void scan_labels(double margin, LevelSetSums& sums, Window& next) const {
    const double joins = sums.mean_reduced, stays = joins + margin / own_.read(tiles_.labels, kTau);
    Real longest = 0;
    for_reduced_costs(tiles_.labels - 1, [&](int l, double reduced) {
      sums.bound = l == 0 ? reduced : minimum(sums.bound, reduced);
      Real dual[kAxes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) dual[axis] = own_.read(l, kDual + axis);
      longest = maximum(longest, squared_norm(dual));
      if (reduced <= joins)
        next.widen(tiles_.labels, l, 1);
      else if (l >= window_.lowest && l <= window_.highest && reduced <= stays)
        next.widen(tiles_.labels, l, 0);
    });
    sums.longest_duals = root(longest);
    sums.overshoot = root(longest) / (own_.radius + Real(1e-36f));
  }

  LIFTCORE_DEVICE double perimeters(Window window) const {
    double sum = 0;
    for (int l = window.lowest + 1; l <= window.highest; ++l) {
      Real gradient[kAxes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) gradient[axis] = own_.along(axis, l);
      sum += steps_[l] * root(squared_norm(gradient));
    }
    return 2 * sum;
  }

 private:
  template <class Visitor>
  LIFTCORE_DEVICE void for_reduced_costs(int highest, Visitor visit) const {
    double drained = 0;
    for (int l = 0; l <= highest; ++l) {
      double outflow = 0;
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) {
        const double in = before_[axis] ? before_[axis][l * kRecord + (kDual + axis) * kLanes] : 0;
        outflow += tiles_.inverse_spacing[axis] * (own_.read(l, kDual + axis) - in);
      }
      drained += steps_[l] * outflow;
      visit(l, own_.read(l, kCost) - drained);
    }
  }

  const Tiles& tiles_;
  const double* steps_;
  const Window window_;
  const Gradient own_;
  const Real* before_[kAxes];
};

struct JoinSums {
  LIFTCORE_DEVICE LevelSetSums operator()(LevelSetSums a, const LevelSetSums& b) const {
    a.join(b);
    return a;
  }
};

// As in level_sets.hpp, but it writes each block's sums, and the new windows to `moved`.
LIFTCORE_KERNEL(128)
certify_level_sets(Problem problem, LevelSets level_sets, const double* steps, double threshold,
                   double margin, std::int32_t* labelling, Window* moved, LevelSetSums* parts) {
  const Tiles tiles(problem, level_sets);
  LevelSetSums all{};
  for_each_site(problem, tiles, [&](const Site& site, bool inside) {
    Window next{static_cast<std::int32_t>(tiles.labels), -1};
    if (inside) {
      const Certifier certifier(problem, tiles, site, steps);
      LevelSetSums sums{};
      labelling[problem.pixel(site.at)] = certifier.weigh_column(threshold, sums, next);
      certifier.scan_labels(margin, sums, next);
      sums.relaxed += certifier.perimeters(site.gradient_window(tiles));
      if (problem.owns(site.row(tiles))) all.join(sums);
    }
    next = reduce_lanes<kLanes>(next, [](Window a, Window b) {
      return Window{minimum(a.lowest, b.lowest), maximum(a.highest, b.highest)};
    });
    if (site.at[0] % kLanes || site.at[0] >= problem.shape[0] || site.row(tiles) >= tiles.rows())
      return;
    moved[site.tile(tiles)] = next;
    all.active += maximum(next.highest - next.lowest + 1, 0) * kLanes;
  });
  all = reduce_block(all, JoinSums());
  if (threadIdx.x == 0) parts[blockIdx.x] = all;
}

LIFTCORE_KERNEL(256)
finish_certificate(Problem problem, LevelSets level_sets, const LevelSetSums* parts, Index count,
                   LevelSetTotals* totals) {
  const LevelSetSums all = reduce_array(parts, count, JoinSums());
  // A thread adds up one pixel of each of its patches, and then come two block reductions.
  const Index additions = divide_up(divide_up(problem.shape[0], kWarp) * problem.rows(), count) +
                          count / blockDim.x + 32;
  if (threadIdx.x == 0)
    *totals = totals_of<Real>(all, kAxes, problem.labels, additions, level_sets.unit);
}

}  // namespace liftcore
