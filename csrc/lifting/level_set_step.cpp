// Primal-dual iterations, with both steps fused into one pass over the tiles. A row needs only the
// next row (or plane) of the iteration before, so iterations follow each other down the grid: some
// on one thread, while the rows are still in its cache, and further ones on the other threads.
#include <algorithm>
#include <limits>

#include "common/pack.hpp"
#include "lifting/level_set_math.hpp"
#include "lifting/level_sets.hpp"

namespace liftcore {
namespace {

// Above this many possible corners, pooling lane by lane beats the pairwise formula.
constexpr Index kMostPairwiseCorners = 160;

template <class Real, int Lanes, int Axes>
class Stepper {
  using V = Pack<Real, Lanes>;
  using Tiles = LevelSetTiles<Real, Lanes, Axes>;
  static constexpr Index kRecord = Tiles::kRecord;

 public:
  Stepper(const Problem& problem, const LevelSets& level_sets, Index iterations, double step_ratio,
          const Control& control)
      : tiles_(problem, level_sets),
        iterations_(iterations),
        step_ratio_(static_cast<Real>(step_ratio)),
        lag_(Axes == 2 ? 1 : tiles_.height),
        depth_(Axes == 2 ? clamp<Index>(iterations / (2 * control.threads), 2, 3) : 1),
        team_(control, minimum(divide_up(iterations, depth_), useful_threads(problem))),
        carried_size_((1 + tiles_.per_row + (Axes == 3) * tiles_.per_row * lag_) * tiles_.labels),
        carried_(team_, depth_ * carried_size_),
        columns_(team_, 6 * tiles_.labels),
        corner_values_(team_, tiles_.labels),
        corners_(team_, 2 * tiles_.labels),
        progress_(divide_up(iterations, depth_)),
        stacks_(team_, tiles_.labels),
        zeros_(tiles_.labels),
        steps_(tiles_.labels),
        values_(tiles_.labels) {
    place_labels(LabelSteps(problem, level_sets).data(), tiles_.labels, steps_.data(),
                 values_.data());
  }

  bool run() {
    return team_.run(progress_.size(), [&](Index job, int worker) { run_job(job, worker); });
  }

 private:
  // What one iteration needs on one thread.
  struct Pass {
    Real relaxation;
    V* carried;  // the extrapolated duals of the last tile, row and plane
    int worker;
  };

  void run_job(Index job, int worker) {
    const Index first = job * depth_, count = minimum(depth_, iterations_ - first);
    const Index rows = tiles_.rows();
    for (Index front = 0; front < rows + (count - 1) * lag_; ++front) {
      if (team_.stopping(worker)) return;
      if (job > 0 &&
          !team_.wait_for(progress_[job - 1].done, minimum(front + lag_ + 1, rows), worker))
        return;
      for (Index i = 0; i < count; ++i) {
        const Index row = front - i * lag_;
        if (row < 0 || row >= rows) continue;
        const Pass pass{first + i + 1 == iterations_ ? Real(1) : Real(kRelaxation),
                        carried_.of(worker) + i * carried_size_, worker};
        for (Index column = 0; column < tiles_.per_row; ++column)
          step_tile(row, column, pass, i == 0);
      }
      progress_[job].done.store(front + 1 - (count - 1) * lag_, std::memory_order_release);
    }
  }

  void step_tile(Index row, Index column, const Pass& pass, bool cold) {
    const Index tile = row * tiles_.per_row + column, labels = tiles_.labels;
    if (tiles_.windows[tile].lowest > tiles_.windows[tile].highest)
      return forget(row, column, pass);
    Index before[Axes], after[Axes];
    tiles_.neighbours(row, column, before, after);
    V* carried[Axes];
    const V* behind[Axes];
    for (int axis = 0; axis < Axes; ++axis) {
      carried[axis] = carried_for(axis, row, column, pass);
      behind[axis] = before[axis] == tile ? zeros_.data() : carried[axis];
    }
    if (cold) prefetch(after[Axes - 1] + 1);
    V* divergence = columns_.of(pass.worker);
    step_duals(tile, after, behind, carried, pass.relaxation, divergence);
    step_columns(tile, divergence, divergence + labels, pass);
  }

  V* carried_for(int axis, Index row, Index column, const Pass& pass) const {
    const Index slot[3] = {0, 1 + column, 1 + (1 + row % lag_) * tiles_.per_row + column};
    return pass.carried + slot[axis] * tiles_.labels;
  }

  // A tile outside the mask passes no dual on.
  void forget(Index row, Index column, const Pass& pass) const {
    for (int axis = 0; axis < Axes; ++axis)
      std::copy(zeros_.begin(), zeros_.end(), carried_for(axis, row, column, pass));
  }

  LIFTCORE_INLINE void prefetch(Index tile) const {
    if (tile >= tiles_.rows() * tiles_.per_row) return;
    const Window window = tiles_.windows[tile];
    const Real* records = tiles_.records(tile);
    constexpr Index kLine = 64 / sizeof(Real);
    for (Index i = window.lowest * kRecord; i < (window.highest + 1) * kRecord; i += kLine)
      __builtin_prefetch(records + i, 1, 2);
    for (Index i = 0; i < kRecord; i += kLine) __builtin_prefetch(tiles_.constants(tile) + i, 0, 2);
  }

  // The dual step. Also gives the divergence of the extrapolated dual, twice the new less the old.
  LIFTCORE_INLINE void step_duals(Index tile, const Index (&after)[Axes], const V* (&behind)[Axes],
                                  V* (&carried)[Axes], Real relaxation, V* divergence) const {
    const Window window = tiles_.gradient_window(tile, after);
    const Real* constants = tiles_.constants(tile);
    const V radius = V::load(constants + kRadius * Lanes);
    V gain[Axes], inverse_spacing[Axes];
    const Real* next[Axes];
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      gain[axis] = V::load(constants + (kGain + axis) * Lanes) * V(step_ratio_);
      inverse_spacing[axis] = V(static_cast<Real>(tiles_.inverse_spacing[axis]));
      next[axis] = tiles_.records(after[axis]) + kColumn * Lanes;
    }
    Real* records = tiles_.records(tile);
    // Three short loops: one long chain of dependent operations would leave the core waiting.
    V *shrink = divergence, *moved = divergence + tiles_.labels;
    for (Index l = window.lowest + 1; l <= window.highest; ++l) {
      const Real* record = records + l * kRecord;
      const V here = V::load(record + kColumn * Lanes);
      V dual[Axes];
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        const V there = V::load(next[axis] + l * kRecord);
        const V difference = (axis == 0 ? shift_down(here, there) : there) - here;
        dual[axis] = V::load(record + (kDual + axis) * Lanes) + gain[axis] * difference;
        moved[l * Axes + axis] = dual[axis];
      }
      shrink[l] = squared_norm(dual);
    }
    for (Index l = window.lowest + 1; l <= window.highest; ++l)
      shrink[l] = shrink_factor(shrink[l], radius);
    for (Index l = window.lowest + 1; l <= window.highest; ++l) {
      V outflow(0);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        Real* stored = records + l * kRecord + (kDual + axis) * Lanes;
        const V dual = moved[l * Axes + axis] * shrink[l];
        const V change = dual - V::load(stored), ahead = dual + change;
        (dual + V(relaxation - 1) * change).store(stored);
        const V inflow = axis == 0 ? shift_up(behind[0][l], ahead) : behind[axis][l];
        outflow = outflow + inverse_spacing[axis] * (ahead - inflow);
        carried[axis][l] = ahead;
      }
      divergence[l] = outflow;
    }
  }

  // The primal step: see level_set_math.hpp.
  LIFTCORE_INLINE void step_columns(Index tile, const V* divergence, V* scratch, const Pass& pass) {
    const Index labels = tiles_.labels;
    const Index lowest = tiles_.windows[tile].lowest, highest = tiles_.windows[tile].highest;
    if (lowest == highest) return;
    Real* records = tiles_.records(tile);
    const Real *steps = steps_.data(), *values = values_.data();
    const V tau = V::load(tiles_.constants(tile) + kTau * Lanes) * V(1 / step_ratio_);
    V *height = scratch, *lead = scratch + labels;

    // A corner with a slope above 0 on its left stands above all points to the left...
    V sum(0), top = V(0) - tau * V::load(records + lowest * kRecord + kCost * Lanes);
    height[lowest] = top;
    lead[lowest] = V(0);
    for (Index l = lowest + 1; l <= highest; ++l) {
      const Real* record = records + l * kRecord;
      sum = sum + V(steps[l]) * (V::load(record + kColumn * Lanes) + tau * divergence[l]);
      const V point = sum - tau * V::load(record + kCost * Lanes);
      height[l] = point;
      lead[l] = point - top;
      top = maximum(top, point);
    }

    // ...and with a slope below 1 on its right, it does so among those to the right after a shear.
    // Few labels pass both tests in any lane. They are gathered from the end of the lists.
    const V infinity(std::numeric_limits<Real>::infinity());
    const V needed = if_less(V(0), tau, V(0), infinity);
    V* corner_height = scratch + 2 * labels;
    Real* corner_value = corner_values_.of(pass.worker);
    Index* corner = corners_.of(pass.worker);
    Index* first_from = corner + labels;
    Index first = labels;
    top = V(0) - infinity;
    for (Index l = highest; l >= lowest; --l) {
      const V sheared = height[l] - V(values[l]);
      corner[first - 1] = l;
      first -= any_at_least(minimum(lead[l], sheared - top), needed);
      first_from[l] = first;
      top = maximum(top, sheared);
    }
    const Index count = labels - first;
    for (Index c = 0; c < count; ++c) {
      corner_height[c] = height[corner[first + c]];
      corner_value[c] = values[corner[first + c]];
    }

    V* slope = scratch + 3 * labels + 1;
    if (count <= (Lanes == 1 ? 4 : kMostPairwiseCorners)) {
      hull_slopes_by_pairs(corner_height, corner_value, count, slope);
    } else {
      Real* const slopes = reinterpret_cast<Real*>(slope);
      for (int lane = 0; lane < Lanes; ++lane)
        hull_slopes_by_pooling([&](int c) { return corner_height[c][lane]; }, corner_value, count,
                               stacks_.of(pass.worker),
                               [&](int c, Real rise) { slopes[(c - 1) * Lanes + lane] = rise; });
    }
    slope[-1] = V(1);
    slope[count - 1] = V(0);

    const V overshoot(pass.relaxation - 1);
    for (Index l = lowest + 1; l <= highest; ++l) {
      const Index c = first_from[l] - first - 1;  // the last corner below l
      Real* column = records + l * kRecord + kColumn * Lanes;
      (slope[c] + overshoot * (slope[c] - V::load(column))).store(column);
    }
  }

  const Tiles tiles_;
  const Index iterations_;
  const Real step_ratio_;
  const Index lag_;    // rows between an iteration and the next
  const Index depth_;  // iterations in one job
  Team team_;
  const Index carried_size_;
  Scratch<V> carried_, columns_;
  Scratch<Real> corner_values_;
  Scratch<Index> corners_;
  Zeros<Progress> progress_;
  Scratch<Corner<Real>> stacks_;
  const Zeros<V> zeros_;
  Zeros<Real> steps_, values_;
};

}  // namespace

// Over-relaxed iterations and then a plain one, which leaves columns and duals feasible.
// `step_ratio` lengthens the dual step and shortens the primal one.
LIFTCORE_CPU_KERNEL
step_level_sets(const Problem& problem, const LevelSets& level_sets, Index iterations,
                double step_ratio, const Control& control) {
  return with_level_set_types<kLanes>(problem, level_sets, [&](auto real, auto lanes, auto axes) {
    return Stepper<decltype(real), lanes.value, axes.value>(problem, level_sets, iterations,
                                                            step_ratio, control)
        .run();
  });
}

}  // namespace liftcore
