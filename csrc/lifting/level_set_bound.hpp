// The certificate of the isotropic relaxation, summed over all cells in float64.
//
// For duals with |q| <= weight, TV(v) >= <q, grad v> = -<div q, v>. What is left splits by pixel:
//   bound = sum over pixels of min over l of reduced(l),
//   reduced(l) = cost(l) - sum over k <= l of step(k) * div q(k).
#pragma once

#include "common/rounding.hpp"
#include "common/scalar.hpp"

namespace liftcore {

// Sums over some of the pixels, in the working units.
struct LevelSetSums {
  double relaxed, bound, mean_reduced, window_bound, active;
  double longest_duals;  // each pixel's largest |q|
  double overshoot;      // not a sum: the largest |q| / weight

  LIFTCORE_INLINE void join(const LevelSetSums& other) {
    relaxed += other.relaxed;
    bound += other.bound;
    mean_reduced += other.mean_reduced;
    window_bound += other.window_bound;
    active += other.active;
    longest_duals += other.longest_duals;
    overshoot = maximum(overshoot, other.overshoot);
  }
};

struct LevelSetTotals {
  double relaxed_energy;  // all in the user's units, less the pixels' least costs
  double bound;
  // The gap between them has three parts:
  double primal_slack;  // mass on labels that are not their window's best
  double dual_slack;    // duals that do not follow the gradient at full length
  double window_slack;  // better labels outside the windows
  double active_cells;
  double shrinkage;  // what the bound was divided by
};

// On its way into `all`, a pixel's part has passed through at most `additions` sums.
template <class Real>
LIFTCORE_INLINE LevelSetTotals totals_of(const LevelSetSums& all, int axes, Index labels,
                                         Index additions, double unit) {
  constexpr double kSlack = grow<Real>(4);
  // Float64 rounding: the terms of a reduced cost add up to at most 2 * axes * labels * |q|.
  const double size = 4.0 * axes * labels * all.longest_duals + std::fabs(all.bound);
  const double rounding = rounding_error<double>(labels + additions + 16) * size;
  // Duals may be too long by their own rounding. The bound is concave in q and 0 at q = 0, so the
  // feasible duals q / overshoot prove at least bound / overshoot.
  const double shrinkage = maximum(all.overshoot, 1.0) * kSlack;
  const double bound = (all.bound - rounding) / shrinkage;
  return {all.relaxed * kSlack * unit,  // costs and radii were shrunk on loading
          bound * unit,
          (all.mean_reduced - all.window_bound) * unit,
          (all.relaxed - all.mean_reduced) * unit,
          (all.window_bound - all.bound) * unit,
          all.active,
          shrinkage};
}

}  // namespace liftcore
