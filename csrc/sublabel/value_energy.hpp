// The energy of an answer with continuous values: the terms at one pixel, in float64.
#pragma once

#include "sublabel/pieces.hpp"

namespace liftcore {

enum CostKind { kSamples, kPieces, kEnvelopes, kNoCost };

// The last of `count` increasing values that is not above `value`, but never the very last.
LIFTCORE_INLINE Index segment_of(const double* values, Index count, double value) {
  Index low = 0;
  for (Index span = count - 1; span > 1; span -= span / 2)
    if (values[low + span / 2] <= value) low += span / 2;
  return low;
}

LIFTCORE_INLINE double place_in(const Iterates& iterates, Index interval, double value) {
  return 2 * (value - iterates.ends[interval]) /
             (iterates.ends[interval + 1] - iterates.ends[interval]) -
         1;
}

LIFTCORE_INLINE double sampled_cost(const Problem& problem, Index pixel, double value) {
  const Index k = segment_of(problem.values, problem.labels, value);
  const double share = (value - problem.values[k]) / problem.step(k);
  const double below = cost_at(problem, pixel, k) - problem.least[pixel];
  const double above = cost_at(problem, pixel, k + 1) - problem.least[pixel];
  return share <= 0 ? below : share >= 1 ? above : (1 - share) * below + share * above;
}

// Where two pieces meet, the lower one counts.
LIFTCORE_INLINE double piece_cost(const Problem& problem, const Iterates& iterates, Index pixel,
                                  double value) {
  const Index i = segment_of(iterates.ends, iterates.levels + 1, value);
  const double* piece =
      static_cast<const double*>(problem.cost) + 3 * (pixel * iterates.levels + i);
  const double x = place_in(iterates, i, value), cost = (piece[0] * x + piece[1]) * x + piece[2];
  const bool shared = i > 0 && value == iterates.ends[i];
  return maximum(shared ? minimum(cost, piece[-3] + piece[-2] + piece[-1]) : cost, 0.0);
}

// For a cost that exists only as its float32 hulls.
template <int Lanes>
LIFTCORE_INLINE double envelope_cost(const Problem& problem, const Iterates& iterates,
                                     const Index (&at)[3], double value) {
  const Index i = segment_of(iterates.ends, iterates.levels + 1, value);
  const Index row = at[2] * problem.shape[1] + at[1];
  const Index tile = row * divide_up(problem.shape[0], Lanes) + at[0] / Lanes;
  const Hull hull = hulls_of(iterates)[tile * iterates.levels + i];
  const float* corner = static_cast<const float*>(hull.corners) + at[0] % Lanes;
  const double x = place_in(iterates, i, value);
  while (corner[2 * Lanes] < x) corner += 2 * Lanes;
  const double share = (x - corner[0]) / (double(corner[2 * Lanes]) - corner[0]);
  return ((1 - share) * corner[Lanes] + share * corner[3 * Lanes]) * iterates.unit;
}

// Less the pixel's least cost.
template <int Lanes>
LIFTCORE_INLINE double value_cost(const Problem& problem, const Iterates& iterates, int kind,
                                  Index pixel, const Index (&at)[3], double value) {
  if (kind == kNoCost) return 0;
  if (kind == kSamples) return sampled_cost(problem, pixel, value);
  if (kind == kPieces) return piece_cost(problem, iterates, pixel, value);
  return envelope_cost<Lanes>(problem, iterates, at, value);
}

// The same, but a forbidden value is first replaced: by the nearest label, or else by one that is
// known to be allowed.
template <int Lanes>
LIFTCORE_INLINE double allowed_cost(const Problem& problem, const Iterates& iterates, int kind,
                                    Index pixel, const Index (&at)[3], double& value,
                                    double known) {
  for (int attempt = 0;; ++attempt) {
    const double cost = value_cost<Lanes>(problem, iterates, kind, pixel, at, value);
    if (cost < kInfinite || attempt == 2) return cost;
    const Index k = segment_of(problem.values, problem.labels, value);
    value = attempt ? known : problem.values[k + (value - problem.values[k] > problem.step(k) / 2)];
  }
}

// Isotropic TV is summed over the intervals, of the values clamped to each.
LIFTCORE_INLINE double value_variation(const Problem& problem, const Iterates& iterates,
                                       const double* values, Index pixel, const Index (&at)[3]) {
  const double here = values[pixel];
  double next[3], weights[3], low = here, high = here, sum = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    weights[axis] = axis < problem.axes ? problem.edge_weight(pixel, at[axis], axis) : 0;
    next[axis] = weights[axis] > 0 ? values[pixel + problem.stride[axis]] : here;
    low = minimum(low, next[axis]), high = maximum(high, next[axis]);
    const double limit = axis < problem.axes ? problem.limit / problem.inverse_spacing[axis] : 0;
    sum += weights[axis] * minimum(std::fabs(next[axis] - here), limit);
  }
  if (!iterates.isotropic || sum == 0) return sum;
  double total = 0;
  for (Index i = segment_of(iterates.ends, iterates.levels + 1, low); iterates.ends[i] < high;
       ++i) {
    const auto within = [&](double value) {
      return clamp(value, iterates.ends[i], iterates.ends[i + 1]);
    };
    double squared = 0;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      const double share = weights[axis] / sum * (within(next[axis]) - within(here));
      squared += share * share;
    }
    total += root(squared);
  }
  return total * sum;
}

}  // namespace liftcore
