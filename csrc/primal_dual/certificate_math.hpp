// The energy and the dual bound of the primal-dual method, in float64 and from the exact data.
// See docs/theory/primal-dual.md.
#pragma once

#include "primal_dual/step_math.hpp"

namespace liftcore {

// Each lane's share of RestorationSums.
template <class Real, int Axes>
class Certificate {
  using V = Doubles::V;
  using ExactRow = Row<Real, double, Axes>;

 public:
  LIFTCORE_INLINE void add(const ExactRow& row, Index x, double* scratch) {
    const Restoration& problem = row.problem;
    const Slots slots{Axes};
    const int entries = problem.channels * Axes;
    const auto rises = Doubles::own(scratch);
    const auto duals = rises + entries, angles = duals + entries;
    const V inside = padded_with(0.0, row.left(x), V(1));
    V paired(0), strain_squared(0), stress_squared(0);
    for (int c = 0; c < problem.channels; ++c) {
      const V u = image(row, c, x, 0, 0);
      V divergence(0), carried(0);
      for (int a = 0; a < Axes; ++a) {
        // Under TGV the only dual that proves anything is the one that the stress implies.
        const V dual = proving_dual(row, c, a, x);
        const V before =
            a == 0 ? proving_dual(row, c, a, x - 1)
            : row.behind[a] != 0
                ? proving_dual(ExactRow(problem, row.row - rows_to(problem, a)), c, a, x)
                : V(0);
        divergence = divergence + row.edge(a, x) * dual - row.edge_before(a, x) * before;
        carried = carried + absolute(dual);

        V rise = row.edge(a, x) *
                 (image(row, c, x + (a == 0), a ? row.ahead[a] : 0, rows_to(problem, a)) - u);
        if (problem.second_order) rise = rise - Doubles::load(row.at(c, slots.slope(a), x));
        rises[c * Axes + a] = rise, duals[c * Axes + a] = dual;
        paired = paired + rise * Doubles::load(row.at(c, slots.kDual + a, x));
        for (int b = a; b < Axes * problem.second_order; ++b) {
          const V strain = row.strain(a, b, row.at(c, slots.slope(0), x), x), times(a == b ? 1 : 2);
          const V stress = Doubles::load(row.at(c, slots.stress(a, b), x));
          strain_squared = strain_squared + times * strain * strain;
          stress_squared = stress_squared + times * stress * stress;
          paired = paired + times * strain * stress, carried = carried + absolute(stress);
        }
      }
      if (problem.divergence)
        Doubles::store(problem.divergence + row.unpadded(c, x), row.left(x), divergence);
      if (problem.fit != kThroughOperator) add_fit(row, c, x, u, divergence, carried, inside);
    }

    V value(0), conjugate(0);
    for_each_term(problem, [&](const Term& term) LIFTCORE_LAMBDA {
      Norms<V> of_rises, of_duals;
      for (int side = 0; side < 2; ++side) {
        const auto part = side ? duals : rises;
        if (term.coupling == kSpectral)
          Orthogonaliser<V, std::decay_t<decltype(part)>>(term, part, angles);
        (side ? of_duals : of_rises).count(term, part);
      }
      const V weight = weight_of(row, term.direction, x), r = of_rises.primal;
      const V share = note_overshoot(of_duals.dual, weight, inside), epsilon(problem.epsilon);
      const V best = problem.epsilon > 0 ? minimum(r / epsilon, V(1)) : V(1);
      value = value + weight * best * (r - epsilon * best * V(0.5));
      conjugate = conjugate + epsilon * V(0.5) * share * of_duals.dual;
    });
    if (problem.second_order) {
      const V weight = row.read(problem.second_weight, 0, x);
      value = value + weight * root(strain_squared);
      note_overshoot(root(stress_squared), weight, inside);
    }
    term_ = term_ + inside * value, conjugate_ = conjugate_ + inside * conjugate;
    slack_ = slack_ + inside * (value + conjugate - paired);
  }

  LIFTCORE_INLINE RestorationSums total() const {
    const auto sum = [](V lanes) LIFTCORE_LAMBDA { return lane_total<double>(lanes); };
    return {sum(fit_),
            sum(term_),
            sum(conjugate_),
            sum(slack_),
            sum(bound_),
            sum(size_),
            greatest_lane<double>(overshoot_)};
  }

 private:
  static LIFTCORE_INLINE Index rows_to(const Restoration& problem, int axis) {
    return axis == 2 ? problem.shape[1] : axis;
  }

  static LIFTCORE_INLINE V weight_of(const ExactRow& row, int axis, Index x) {
    return row.read(row.problem.weight[axis], 0, x);
  }

  // The answer: float32 may have rounded it out of its bounds.
  static LIFTCORE_INLINE V image(const ExactRow& row, int c, Index x, Index offset, Index rows) {
    const Restoration& problem = row.problem;
    const V u = Doubles::load(row.at(c, Slots::kImage, x) + offset);
    if (!problem.bounded) return u;
    const auto limit = [&](const PixelField& field) LIFTCORE_LAMBDA {
      return row.read(field, c, x + (offset ? rows : 0) * field.row_stride);
    };
    return clamp(u, limit(problem.lower), limit(problem.upper));
  }

  static LIFTCORE_INLINE V proving_dual(const ExactRow& row, int c, int a, Index x) {
    const Slots slots{Axes};
    if (!row.problem.second_order) return Doubles::load(row.at(c, slots.kDual + a, x));
    return V(0) - row.stress_divergence(c, a, x);
  }

  LIFTCORE_INLINE V note_overshoot(V length, V limit, V inside) {
    const V share = length / maximum(limit, V(1e-100));
    overshoot_ = maximum(overshoot_, inside * (share - V(1)));
    return share;
  }

  // The bound has the least fit(v) - v * pull over the pixel's range of values.
  LIFTCORE_INLINE void add_fit(const ExactRow& row, int c, Index x, V u, V pull, V carried,
                               V inside) {
    const Restoration& problem = row.problem;
    const V data = row.read(problem.data, c, x), confidence = row.read(problem.confidence, c, x);
    const auto fit = [&](V v) LIFTCORE_LAMBDA {
      if (problem.fit == kPoisson) {
        const V tiny(1e-150);
        return confidence * (v - data + data * logarithm(maximum(data, tiny) / maximum(v, tiny)));
      }
      return confidence *
             (problem.fit == kSquares ? V(0.5) * (v - data) * (v - data) : absolute(v - data));
    };
    V lower(problem.hull[2 * c]), upper(problem.hull[2 * c + 1]);
    if (problem.bounded) {
      lower = maximum(lower, row.read(problem.lower, c, x));
      upper = minimum(upper, row.read(problem.upper, c, x));
    }
    V best = data + pull / maximum(confidence, V(1e-100));
    if (problem.fit == kDistances) {
      // With no end to go to, a pull beyond the fit's slope has to be scaled away.
      const V end = if_less(pull, V(0), lower, upper),
              open = if_less(absolute(end), V(1e30), V(0), inside);
      note_overshoot(absolute(pull), confidence, open);
      best = if_less(confidence, absolute(pull), if_less(V(0), open, data, end), data);
    }
    if (problem.fit == kPoisson) {
      // Where nothing was counted the fit is linear, and is treated like the distances.
      const V linear = if_less(V(0), data, V(0), if_less(upper, V(1e30), V(0), inside));
      note_overshoot(pull, confidence, linear);
      best = confidence * data / maximum(confidence - pull, V(1e-100));
      best = if_less(V(0), linear, lower, if_less(pull, confidence, best, upper));
    }
    best = clamp(best, lower, upper);
    if (problem.fit == kPoisson) size_ = size_ + inside * confidence * (best + data);
    if (problem.bounded && problem.fit != kPoisson) {
      // Centring has rounded the data and the limits, and at a limit the fit's slope is not `pull`.
      const V away = absolute(best - data);
      const V slope = problem.fit == kSquares ? away : if_less(V(0), away, V(1), V(0));
      size_ = size_ + inside * confidence * slope * absolute(best);
    }
    fit_ = fit_ + inside * fit(u);
    bound_ = bound_ + inside * (fit(best) - best * pull);
    size_ = size_ + inside * (fit(best) + absolute(best) * (absolute(pull) + carried));
  }

  V fit_{0}, term_{0}, conjugate_{0}, slack_{0}, bound_{0}, size_{0}, overshoot_{0};
};

}  // namespace liftcore
