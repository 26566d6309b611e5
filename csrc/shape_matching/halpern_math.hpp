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

// Calls add(row, amount) if the column has something for its rows.
template <class Adder>
LIFTCORE_INLINE void step_column(const Programme& lp, Index column, HalpernStep step, Adder add) {
  std::int32_t entry[5];
  float reduced = lp.cost[column];
  LIFTCORE_UNROLL
  for (int k = 0; k < 5; ++k) {
    entry[k] = lp.entries[k * lp.columns + column];
    reduced -=
        k < 3 ? lp.dual[entry[k] >> 1] * float(1 - 2 * (entry[k] & 1)) : lp.dual[entry[k] >> 1];
  }
  const float old = lp.primal[column], stepped = clamp(old - step.primal * reduced, 0.0f, 1.0f);
  const float reflected = stepped + (stepped - old);
  const float next = step.next(stepped, reflected, lp.primal_anchor[column]);
  lp.primal[column] = std::fabs(next) < 1e-9f ? 0 : next;
  if (const auto amount = static_cast<std::int64_t>(reflected * kFixedPoint)) {
    LIFTCORE_UNROLL
    for (int k = 0; k < 5; ++k) add(entry[k] >> 1, entry[k] & 1 ? -amount : amount);
  }
}

LIFTCORE_INLINE void step_row(const Programme& lp, Index row, HalpernStep step, std::int64_t sum) {
  const std::int64_t missing = (row < lp.covered_rows ? std::int64_t(kFixedPoint) : 0) - sum;
  const float move = step.dual * (1 / kFixedPoint) * lp.row_step[row] * float(missing);
  const float old = lp.dual[row], anchor = lp.dual_anchor[row], trust_radius = lp.trust_radius;
  const float stepped = clamp(old + move, anchor - trust_radius, anchor + trust_radius);
  lp.dual[row] = step.next(stepped, stepped + (stepped - old), anchor);
}

}  // namespace liftcore
