// A reflected Halpern iteration of the primal-dual method, on the columns that are in play.
//
// Few columns are above zero, so they add themselves to their rows, and no transposed matrix is
// needed. The sums are integers, which makes them independent of their order.
// See docs/theory/shape-matching.md.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

struct Programme {
  Index columns, rows, covered_rows;  // the first rows add up to 1, and the others to 0
  const std::int32_t* entries;        // [5][column] twice the row, plus 1 for an entry of -1
  const float *cost, *row_step;
  float *primal, *dual;
  const float *primal_anchor, *dual_anchor;
  // How far a dual may stray from its anchor. Columns that are not in play would call it back.
  double trust_radius;
};

struct HalpernStep {
  float primal, dual;  // the steps' lengths
  float share;         // of the reflected point, against the anchor; 0 asks for a plain step

  LIFTCORE_INLINE float next(float stepped, float reflected, float anchor) const {
    return share > 0 ? anchor + share * (reflected - anchor) : stepped;
  }
};

constexpr float kFixedPoint = 1 << 30;

LIFTCORE_INLINE HalpernStep halpern_step(double step_ratio, Index iteration, bool last) {
  return {float(1 / step_ratio), float(step_ratio),
          last ? 0 : float(iteration + 1) / (iteration + 2)};
}

// `signed_dual` gives the dual of an entry's row, times the entry.
template <class SignedDual>
LIFTCORE_INLINE float reduced_cost(const Programme& lp, Index column, SignedDual signed_dual) {
  float reduced = lp.cost[column];
  LIFTCORE_UNROLL
  for (int k = 0; k < 5; ++k) reduced -= signed_dual(lp.entries[k * lp.columns + column]);
  return reduced;
}

// Returns the column's reflected value in fixed point, which is for add_to_rows().
LIFTCORE_INLINE float step_primal(const Programme& lp, Index column, HalpernStep step,
                                  float reduced) {
  const float old = lp.primal[column], stepped = clamp(old - step.primal * reduced, 0.0f, 1.0f);
  const float reflected = stepped + (stepped - old);
  const float next = step.next(stepped, reflected, lp.primal_anchor[column]);
  lp.primal[column] = std::fabs(next) < 1e-9f ? 0 : next;
  return reflected * kFixedPoint;
}

template <class Adder>
LIFTCORE_INLINE void add_to_rows(const Programme& lp, Index column, std::int64_t amount,
                                 Adder add) {
  std::int32_t entry[5];
  LIFTCORE_UNROLL
  for (int k = 0; k < 5; ++k) entry[k] = lp.entries[k * lp.columns + column];
  LIFTCORE_UNROLL
  for (int k = 0; k < 5; ++k) add(entry[k] >> 1, amount * (1 - 2 * (entry[k] & (k < 3))));
}

// `sum` is what the row's columns have added, and `wanted` is kFixedPoint or 0. Both are exact.
template <class Sum>
LIFTCORE_INLINE float stepped_dual(const Programme& lp, Index row, HalpernStep step, Sum wanted,
                                   Sum sum) {
  const float move = step.dual * (1 / kFixedPoint) * lp.row_step[row] * float(wanted - sum);
  const float old = lp.dual[row], anchor = lp.dual_anchor[row], trust_radius = lp.trust_radius;
  const float stepped = clamp(old + move, anchor - trust_radius, anchor + trust_radius);
  return step.next(stepped, stepped + (stepped - old), anchor);
}

}  // namespace liftcore
