// From a sampled cost to labelling problems on a few of its samples. See docs/theory/sublabel.md.
#include "sublabel/cells.hpp"

#include <algorithm>
#include <cstring>

namespace liftcore {
namespace {

// A sample that serves a knot pays for its distance from it, as if by this share of its edges.
constexpr double kDistanceShare = 0.35;

// A forbidden sample gets this, so that every cell has a label and fits a float.
constexpr double kLargestCost = 1e30;

LIFTCORE_INLINE std::uint32_t bits_of(float value) {
  std::uint32_t bits;
  std::memcpy(&bits, &value, sizeof(bits));
  return bits;
}

// Returns the sample at which a pixel pays least, given its neighbours' samples. The search is in
// floats, on `places`, which are the labels' values from 0 to 1. Its result is checked in doubles.
template <class Cost>
LIFTCORE_INLINE Index best_sample(const Problem& problem, const Neighbours& around,
                                  const float* places, const Cost* cost, double least,
                                  const std::int32_t* samples, Index own, float* __restrict sums) {
  const auto total = [&](Index sample) LIFTCORE_LAMBDA {
    double sum = cost[sample] - least;
    LIFTCORE_FOR (int k = 0; k < around.count; ++k) {
      const double apart = problem.values[sample] - problem.values[samples[around.pixel[k]]];
      sum += around.weight[k] * minimum(std::fabs(apart), around.limit[k]);
    }
    return sum;
  };
  const int count = problem.labels;
  const double now = total(own), span = problem.values[count - 1] - problem.values[0];
  if (!(now > 1e-290)) return own;
  const double per_now = 1 / minimum(now, 1e290);
  for (int l = 0; l < count; ++l) sums[l] = (cost[l] - least) * per_now;
  LIFTCORE_FOR (int k = 0; k < around.count; ++k) {
    const float other = places[samples[around.pixel[k]]],
                limit = minimum(around.limit[k] / span, 1.0);
    const float weight = minimum(around.weight[k] * span * per_now, kLargestCost);
    for (int l = 0; l < count; ++l)
      sums[l] += weight * minimum(std::fabs(places[l] - other), limit);
  }
  // Floats that are not negative have the order of their bits, whose minimum vectorises.
  std::uint32_t lowest = -1;
  for (int l = 0; l < count; ++l) lowest = minimum(lowest, bits_of(sums[l]));
  if (lowest == bits_of(sums[own])) return own;
  int best = 0;
  for (int l = 0; l < count; ++l) best = maximum(best, bits_of(sums[l]) == lowest ? l : 0);
  return total(best) < now ? best : own;
}

}  // namespace

// Moves each pixel to its best sample, given its neighbours, and writes each row's costs above the
// least ones. This finds the far, narrow dips that a cell does not reach.
LIFTCORE_CPU_KERNEL
improve_samples(const Problem& problem, const SampleRows& rows, std::int32_t* samples, double* paid,
                const Control& control) {
  Team team(control, useful_threads(problem, rows));
  Zeros<float> places(problem.labels);
  const double* const values = problem.values;
  for (Index l = 0; l < problem.labels; ++l)
    places[l] = (values[l] - values[0]) / (values[problem.labels - 1] - values[0]);
  Scratch<float> sums(team, problem.labels);
  Scratch<double> row_sums(team, 1);
  return scan_in_order(
      problem, rows, team,
      [&](Index row, Index pixel, const Index(&at)[3], auto cost, int worker) LIFTCORE_LAMBDA {
        double& sum = *row_sums.of(worker);
        if (problem.inside(pixel)) {
          const double least = problem.least[pixel];
          samples[pixel] = best_sample(problem, {problem, pixel, at}, places.data(), cost, least,
                                       samples, samples[pixel], sums.of(worker));
          sum += cost[samples[pixel]] - least;
        }
        if (at[0] + 1 == problem.shape[0]) paid[row] = sum, sum = 0;
      });
}

// Puts each pixel into the cell around its sample, or all into the first one if `samples` is null.
// A knot gets the least cost of the samples that are nearest to it.
LIFTCORE_CPU_KERNEL
fill_cells(const Problem& problem, const SampleRows& rows, const std::int32_t* samples,
           const Cells& cells, const Control& control) {
  Team team(control, useful_threads(problem, rows));
  const Index count = problem.labels, width = cells.labels - 1;
  Zeros<std::int32_t> first_knots(count);
  Zeros<double> distances(count);
  for (Index knot = 0; knot < cells.knot_count; ++knot)
    for (Index l = cells.borders[knot]; l < cells.borders[knot + 1]; ++l) {
      first_knots[l] = (knot + cells.shift) / width * width - cells.shift;
      distances[l] = std::fabs(problem.values[l] - problem.values[cells.knots[knot]]) / cells.unit;
    }
  Scratch<float> charged(team, count);
  return team.run(rows.count, [&](Index job, int worker) {
    const double per_unit = 1 / cells.unit, *const away = distances.data();
    const bool pooled = cells.knot_count < count;
    with_cost(problem, [&](auto cost) {
      for_row(problem, rows.first + job, [&](Index pixel, const Index(&at)[3]) LIFTCORE_LAMBDA {
        const Index first = cells.first[pixel] = samples ? first_knots[samples[pixel]] : 0;
        const Index begin = maximum<Index>(first, 0),
                    end = minimum(first + cells.labels, cells.knot_count);
        float* const out = cells.cost + pixel * cells.labels;
        std::fill_n(out, cells.labels, kInfinite);
        if (!problem.inside(pixel)) return void(out[begin - first] = 0);
        double slope = 0;
        if (pooled) {
          const Neighbours around(problem, pixel, at);
          LIFTCORE_FOR (int k = 0; k < around.count; ++k)
            slope += kDistanceShare * around.weight[k];
        }
        const auto* const own = cost + (pixel - rows.first * problem.shape[0]) * count;
        const double least = problem.least[pixel];
        const Index low = cells.borders[begin], length = cells.borders[end] - low;
        float* __restrict const each = pooled ? charged.of(worker) : out + (begin - first);
        for (Index l = 0; l < length; ++l)
          each[l] =
              minimum((own[low + l] - least) * per_unit + slope * away[low + l], kLargestCost);
        for (Index knot = begin; pooled && knot < end; ++knot) {
          float lowest = kInfinite;
          LIFTCORE_FOR (Index l = cells.borders[knot]; l < cells.borders[knot + 1]; ++l)
            lowest = minimum(lowest, each[l - low]);
          out[knot - first] = lowest;
        }
      });
    });
  });
}

// Between two cells the term is linear, or constant where it is truncated. This moves it into the
// costs, and writes weights[axis][pixel] for the edges within a cell, whose labels are `step`
// apart.
LIFTCORE_CPU_KERNEL
join_cells(const Problem& problem, const std::int32_t* samples, const Cells& cells, double step,
           double* weights, const Control& control) {
  return Team(control, 1 + problem.pixels() / 10000).run(problem.rows(), [&](Index row, int) {
    const auto knot_at = [&](Index knot) { return clamp<Index>(knot, 0, cells.knot_count - 1); };
    const auto value_at = [&](Index knot) { return problem.values[cells.knots[knot_at(knot)]]; };
    for_row(problem, row, [&](Index pixel, const Index(&at)[3]) LIFTCORE_LAMBDA {
      const Index first = cells.first[pixel], last = first + cells.labels - 1;
      const double own_step =
          (value_at(last) - value_at(first)) / maximum<Index>(knot_at(last) - knot_at(first), 1);
      for (int axis = 0; axis < problem.axes; ++axis) {
        const bool within = problem.inside(pixel) && problem.has_next(pixel, at[axis], axis) &&
                            cells.first[pixel + problem.stride[axis]] == first;
        weights[axis * problem.pixels() + pixel] =
            within ? problem.pixel_weight(pixel, axis) * (own_step / step) / cells.unit : 0;
      }
      if (!problem.inside(pixel)) return;
      const Neighbours around(problem, pixel, at);
      double pull = 0;
      LIFTCORE_FOR (int k = 0; k < around.count; ++k) {
        const Index other = around.pixel[k];
        const double apart = problem.values[samples[pixel]] - problem.values[samples[other]];
        if (cells.first[other] != first && std::fabs(apart) < around.limit[k])
          pull += cells.first[other] < first ? around.weight[k] : -around.weight[k];
      }
      const double level = value_at(pull > 0 ? first : last);
      for (Index label = 0; pull != 0 && label < cells.labels; ++label)
        cells.cost[pixel * cells.labels + label] +=
            minimum(pull * (value_at(first + label) - level) / cells.unit, kLargestCost);
    });
  });
}

}  // namespace liftcore
