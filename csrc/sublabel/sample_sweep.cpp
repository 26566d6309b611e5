// A bound on all samples, from one forward sweep of TRW-S that stores no message. A pixel shares
// its cost and the messages that arrive among its edges ahead, and the sum of those shares' minima
// is a bound for any way of sharing. The way comes from the messages of a coarse problem.
//
// All numbers are whole and below 2^53, so that doubles hold them exactly.
// See docs/theory/sublabel.md.
#include "sublabel/sample_sweep.hpp"

#include <algorithm>

namespace liftcore {
namespace {

constexpr double kLargestCost = 0x1p50, kLargestSplit = 0x1p47;

template <int Axes>
class SampleSweeper {
 public:
  SampleSweeper(const Problem& problem, const SampleSweep& sweep, double* scratch)
      : problem_(problem), sweep_(sweep), count_(problem.labels), scratch_(scratch) {}

  static Index scratch_size(const Problem& problem) { return (3 * Axes + 1) * problem.labels; }

  // Replaces the messages that have arrived by those to the next pixels, and returns its part of
  // the bound.
  template <class Cost>
  LIFTCORE_INLINE double visit(Index pixel, const Index (&at)[3], const Cost* cost) const {
    double* messages[Axes];
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      messages[axis] =
          axis == 0 ? scratch_ + 3 * Axes * count_
                    : sweep_.messages +
                          (axis == 1 ? at[0] : (1 + at[1]) * problem_.shape[0] + at[0]) * count_;
      if (at[axis] == 0 || !problem_.inside(pixel)) std::fill_n(messages[axis], count_, 0.0);
    }
    if (!problem_.inside(pixel)) return 0;
    share_out(pixel, cost, messages);
    return send(pixel, at, messages);
  }

 private:
  LIFTCORE_INLINE double* heights(int axis) const { return scratch_ + axis * count_; }

  template <class Cost>
  LIFTCORE_INLINE void share_out(Index pixel, const Cost* cost,
                                 double* const (&messages)[Axes]) const {
    const Index count = count_;
    const double least = problem_.least[pixel], per_unit = sweep_.per_unit;
    double* __restrict const rest = heights(0);
    for (Index l = 0; l < count; ++l) {
      double sum = std::floor(minimum((cost[l] - least) * per_unit, kLargestCost));
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) sum += messages[axis][l];
      rest[l] = sum;
    }
    LIFTCORE_UNROLL
    for (int axis = 1; axis < Axes; ++axis) {
      const std::int16_t* const split =
          sweep_.splits + (pixel * (Axes - 1) + axis - 1) * sweep_.knot_count;
      double* __restrict const own = heights(axis);
      for (Index knot = 0; knot + 1 < sweep_.knot_count; ++knot) {
        const double low = split[knot] * sweep_.split_unit,
                     rise = split[knot + 1] * sweep_.split_unit - low;
        for (Index l = sweep_.knots[knot], end = sweep_.knots[knot + 1]; l < end; ++l)
          own[l] = low + rise * sweep_.shares[l];
      }
      own[count - 1] = split[sweep_.knot_count - 1] * sweep_.split_unit;
    }
    for (Index l = 0; l < count; ++l) {
      const double even = rest[l] * (1.0 / Axes);
      LIFTCORE_UNROLL
      for (int axis = 1; axis < Axes; ++axis)
        rest[l] -= heights(axis)[l] =
            std::floor(even + clamp(heights(axis)[l], -kLargestSplit, kLargestSplit));
    }
  }

  // The lower envelope under a slope w is the less of two running minima, of h - w t and h + w t.
  LIFTCORE_INLINE double send(Index pixel, const Index (&at)[3],
                              double* const (&messages)[Axes]) const {
    const Index count = count_;
    const double* const places = sweep_.places;
    double slopes[Axes], from_below[Axes], from_above[Axes], dropped = 0;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      slopes[axis] = std::floor(minimum(
          problem_.edge_weight(pixel, at[axis], axis) * sweep_.per_weight, sweep_.steepest));
      from_below[axis] = from_above[axis] = kInfinite;
    }
    double lowest[Axes];
    std::fill_n(lowest, Axes, kInfinite);
    for (Index l = 0, high = count - 1; l < count; ++l, --high) {
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        const double* const own = heights(axis);
        lowest[axis] = minimum(lowest[axis], own[l]);
        heights(Axes + axis)[l] = from_below[axis] =
            minimum(from_below[axis], own[l] - slopes[axis] * places[l]);
        heights(2 * Axes + axis)[high] = from_above[axis] =
            minimum(from_above[axis], own[high] + slopes[axis] * places[high]);
      }
    }
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const double slope = slopes[axis], least = lowest[axis], jump = slope * sweep_.limits[axis];
      const double *below = heights(Axes + axis), *above = heights(2 * Axes + axis);
      double* __restrict const message = messages[axis];
      for (Index l = 0; l < count; ++l)
        message[l] = minimum(
            minimum(below[l] + slope * places[l], above[l] - slope * places[l]) - least, jump);
      dropped += least;
    }
    return dropped;
  }

  const Problem& problem_;
  const SampleSweep& sweep_;
  const Index count_;
  double* const scratch_;
};

}  // namespace

// Writes sums[row][bound, size], in units. The calls must take the rows in order.
LIFTCORE_CPU_KERNEL
sweep_samples(const Problem& problem, const SampleRows& rows, const SampleSweep& sweep,
              double* sums, const Control& control) {
  Team team(control, useful_threads(problem, rows));
  Scratch<double> scratch(team, SampleSweeper<3>::scratch_size(problem)), row_sums(team, 2);
  return with_axes(problem, [&](auto axes) {
    constexpr int kAxes = axes.value;
    return scan_in_order(
        problem, rows, team,
        [&](Index row, Index pixel, const Index(&at)[3], auto cost, int worker) LIFTCORE_LAMBDA {
          const double part =
              SampleSweeper<kAxes>(problem, sweep, scratch.of(worker)).visit(pixel, at, cost);
          double* const own = row_sums.of(worker);
          own[0] += part, own[1] += std::fabs(part);
          if (at[0] + 1 == problem.shape[0])
            std::copy_n(own, 2, sums + 2 * row), std::fill_n(own, 2, 0);
        });
  });
}

}  // namespace liftcore
