// Mean curvature denoising by an augmented Lagrangian method, in units in which the scale is 1.
//
// The energy is confidence (u - f)^2 / 2 + weight |q|, with q = div n, n = N(p), p = grad u and
// N(p) = p / sqrt(1 + |p|^2). One block of unknowns is (u, n), and the other (p, q). With the
// multipliers divided by their penalties, the first block sees only
//   slope = p + its multiplier,  normal = N(p) - its multiplier,  bend = q + its multiplier.
// Its two systems are screened Poisson equations: for u, and for e = div n - bend, which gives
// n = normal + ratio grad e.
// See docs/theory/curvature.md.
#pragma once

#include "common/rows.hpp"

namespace liftcore {

enum CurvatureSum { kSquaresSum, kCurvatureSum, kViolationSum, kMovementSum };

// The planes of a channel. The last three have one for each axis.
enum CurvatureSlot { kHeight, kExcess, kBend, kBendMultiplier, kTarget, kTrust, kVectors };

struct Curvature {
  RowGrid grid;
  int channels;
  double weight;
  double slope_penalty, bend_penalty, normal_penalty;
  double most_trust;
  float* state;
  float* sources;  // two planes for each channel: the systems' right sides
  float* marks;    // one for each: u when it was last measured
  const double* data;
};

template <int Axes>
struct CurvatureRun {
  using L = Floats;
  using V = L::V;
  static constexpr int kSlots = kVectors + 3 * Axes;
  static constexpr int kGradient = kVectors, kSlope = kVectors + Axes, kNormal = kSlope + Axes;

  // What is the same for all pixels.
  struct Constants {
    Index pitch, stride[Axes], mask_stride[Axes];
    float inverse_spacing[Axes], slope_penalty, ratio, stiffness, threshold, most_trust;

    LIFTCORE_INLINE explicit Constants(const Curvature& problem)
        : pitch(problem.grid.pitch),
          slope_penalty(problem.slope_penalty),
          ratio(problem.bend_penalty / problem.normal_penalty),
          stiffness(problem.normal_penalty / problem.slope_penalty),
          threshold(problem.weight / problem.bend_penalty),
          most_trust(problem.most_trust) {
      LIFTCORE_UNROLL
      for (int a = 0; a < Axes; ++a) {
        stride[a] = problem.grid.stride(a, problem.channels * kSlots);
        mask_stride[a] = problem.grid.stride(a, 1),
        inverse_spacing[a] = problem.grid.inverse_spacing[a];
      }
    }
  };

  const Constants& k;
  float* const state;
  const float* const inside;

  static LIFTCORE_INLINE CurvatureRun at(const Curvature& p, const Constants& k, Index row,
                                         int channel, Index x) {
    return {k, p.grid.at(p.state, row, p.channels * kSlots, x) + channel * kSlots * k.pitch,
            p.grid.at(p.grid.inside, row, 1, x)};
  }

  LIFTCORE_INLINE V get(int slot, Index offset = 0) const {
    return L::load(state + slot * k.pitch + offset);
  }
  LIFTCORE_INLINE void set(int slot, V value) const { L::store(state + slot * k.pitch, value); }

  LIFTCORE_INLINE V divergence(int first_slot) const {
    V sum(0);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a)
      sum =
          sum + V(k.inverse_spacing[a]) * (get(first_slot + a) - get(first_slot + a, -k.stride[a]));
    return sum;
  }

  struct Relaxed {
    V height, excess;
  };

  // Solves both equations at each pixel, given its neighbours. All that lies off the grid is 0.
  LIFTCORE_INLINE Relaxed relaxed() const {
    V degree(0), heights(0), excesses(0);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      const V link(k.inverse_spacing[a] * k.inverse_spacing[a]);
      const Index step = k.stride[a], mask_step = k.mask_stride[a];
      degree = degree + link * (L::load(inside + mask_step) + L::load(inside - mask_step));
      heights = heights + link * (get(kHeight, step) + get(kHeight, -step));
      excesses = excesses + link * (get(kExcess, step) + get(kExcess, -step));
    }
    const V trust = get(kTrust), penalty(k.slope_penalty), ratio(k.ratio);
    const V first = trust + penalty * degree + V(1e-30f), second = V(1) + ratio * degree;
    const V both = V(1) / (first * second);
    const V height = trust * get(kTarget) + penalty * (heights - divergence(kSlope));
    const V excess = divergence(kNormal) - get(kBend) + ratio * excesses;
    return {height * second * both, excess * first * both};
  }

  LIFTCORE_INLINE void keep(const Relaxed& values, V own_colour) const {
    const V chosen = own_colour * L::load(inside);
    L::store_where(state + kHeight * k.pitch, chosen, values.height);
    L::store_where(state + kExcess * k.pitch, chosen, values.excess);
  }

  // For cosine transforms, which need one confidence: the last u makes up the difference.
  LIFTCORE_INLINE void write_sources(float* to) const {
    const V trust = get(kTrust),
            fit = trust * get(kTarget) + (V(k.most_trust) - trust) * get(kHeight);
    L::store(to, fit - V(k.slope_penalty) * divergence(kSlope));
    L::store(to + k.pitch, divergence(kNormal) - get(kBend));
  }

  // The second block, and the multipliers.
  LIFTCORE_INLINE void update() const {
    const V here = L::load(inside), height = get(kHeight), excess = get(kExcess);
    const V curvature = here * (excess + get(kBend) - get(kBendMultiplier));
    const V multiplier = V(0) - clamp(curvature, V(-k.threshold), V(k.threshold));
    set(kBend, curvature + multiplier + multiplier), set(kBendMultiplier, multiplier);

    // One Gauss-Newton step on |p - wanted|^2 + stiffness |N(p) - (N(p) + turn)|^2.
    V p[Axes], wanted[Axes], turn[Axes], force[Axes], squared(1), along(0), radial(0);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      const V edge = V(k.inverse_spacing[a]) * here * L::load(inside + k.mask_stride[a]);
      p[a] = get(kGradient + a), squared = squared + p[a] * p[a];
      wanted[a] = edge * (get(kHeight, k.stride[a]) - height) - (get(kSlope + a) - p[a]);
      turn[a] = V(k.ratio) * edge * (get(kExcess, k.stride[a]) - excess);
      along = along + p[a] * turn[a];
    }
    const V flat = inverse_root(squared), flat2 = flat * flat, stiffness(k.stiffness);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      force[a] = wanted[a] - p[a] + stiffness * flat * (turn[a] - p[a] * flat2 * along);
      radial = radial + p[a] * force[a];
    }
    const V across = V(1) + stiffness * flat2, outwards = V(1) + stiffness * flat2 * flat2 * flat2;
    const V both = V(1) / (across * outwards);
    radial = radial * stiffness * flat2 * flat2 * (V(1) + flat2);
    squared = V(1);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      turn[a] = turn[a] + p[a] * flat;
      p[a] = p[a] + (force[a] * outwards + p[a] * radial) * both;
      squared = squared + p[a] * p[a];
    }
    const V twice = V(2) * inverse_root(squared);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      set(kGradient + a, p[a]);
      set(kSlope + a, p[a] + p[a] - wanted[a]);
      set(kNormal + a, twice * p[a] - turn[a]);
    }
  }

  // The energy at u in float64, how far N(p) is from N(grad u), and how far u has moved.
  LIFTCORE_INLINE void measure(const double* data, float* mark, RowSums& sums) const {
    using D = Doubles::V;
    const auto load = [&](int slot, Index offset = 0) LIFTCORE_LAMBDA {
      return Doubles::load(state + slot * k.pitch + offset);
    };
    const auto normal = [&](Index at, const float* mask, D* to) LIFTCORE_LAMBDA {
      D squared(1);
      LIFTCORE_UNROLL
      for (int a = 0; a < Axes; ++a) {
        const D edge =
            D(k.inverse_spacing[a]) * Doubles::load(mask) * Doubles::load(mask + k.mask_stride[a]);
        to[a] = edge * (load(kHeight, at + k.stride[a]) - load(kHeight, at));
        squared = squared + to[a] * to[a];
      }
      return inverse_root(squared);
    };
    D own[Axes], before[Axes], curvature(0), violation(0);
    const D flat = normal(0, inside, own);
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      const D flat_before = normal(-k.stride[a], inside - k.mask_stride[a], before);
      curvature = curvature + D(k.inverse_spacing[a]) * (own[a] * flat - before[a] * flat_before);
      violation = violation + absolute(own[a] - load(kGradient + a)) * flat;
    }
    const D here = Doubles::load(inside), height = load(kHeight),
            miss = height - Doubles::load(data);
    sums.add(kSquaresSum, D(0.5) * load(kTrust) * miss * miss);
    sums.add(kCurvatureSum, here * absolute(curvature));
    sums.add(kViolationSum, violation);
    sums.add(kMovementSum, absolute(height - Doubles::load(mark)));
    Doubles::store(mark, height);
  }
};

// 1 in the lanes whose x + y + z has the parity of `colour`. Runs start at an even x.
LIFTCORE_INLINE Floats::V colour_lanes(const RowGrid& grid, Index row, int colour) {
  return Floats::alternating((grid.y_of(row) + grid.z_of(row) + colour) % 2);
}

}  // namespace liftcore
