// Isotropic Huber and Lipschitz terms by a primal-dual method: a Model of
// labelling/relaxation_math.hpp.
//
// The column v(l), "the label is at least l", lies in [0, 1]. The dual point has a spatial field
// q(l) and a number t(l) for each label, with t(l) + cost(l) >= conjugate(|q(l)|); label 0 has no
// dual. The saddle function is the sum of q(l) . grad v(l) - t(l) * mass(l), mass(l) = v(l) - v(l +
// 1).
// See docs/theory/convex-terms.md.
#pragma once

#include "labelling/relaxation_math.hpp"

namespace liftcore {

// The conjugate of the term: curvature / 2 * r^2 + slope * r, for r up to `radius`. Either the
// curvature or the slope is 0.
template <class V>
struct Conjugate {
  V curvature, slope, radius;

  LIFTCORE_INLINE V operator()(V r) const { return (V(0.5f) * curvature * r + slope) * r; }

  // The r of the point of the epigraph that is nearest to (r, height).
  template <class Real>
  LIFTCORE_INLINE V nearest(V r, V height, bool cone) const {
    if (cone) return clamp((r + slope * height) / (V(1) + slope * slope), V(0), r);
    // With s = curvature * r, the nearest point of the paraboloid solves s^3 / 2 + linear * s = a.
    const V a = curvature * r, linear = V(1) - curvature * height, square = root(V(2) * a);
    const V above_cube_root = (V(2) * root(square) + square) * V(1.0f / 2.99f);
    const V start = minimum(a, above_cube_root + root(maximum(V(-2) * linear, V(0))));
    const V s = cubic_root_below<Real>(start, V(0.5f), linear, a);
    return minimum(if_less(s, a, s / curvature, r), radius);
  }
};

template <class Real, int Axes>
class ConvexColumns {
 public:
  using Answer = std::int32_t;

  LIFTCORE_INLINE ConvexColumns(const Problem& problem, const Iterates& iterates)
      : iterates_(iterates), levels_(iterates.levels), penalty_(problem.penalty) {}

  template <class Slots>
  LIFTCORE_INLINE void load(const Problem& problem, Index pixel, Slots record,
                            const Answer* start) const {
    for (Index l = 0; l <= levels_; ++l) {
      const double excess = cost_at(problem, pixel, l) - problem.least[pixel];
      record[cost(l)] = rounded_cost<Real>(excess, iterates_.unit, 1e15);
      if (start && l > 0) record[column(l)] = l <= start[pixel];
    }
    const double weight = problem.pixel_weight(pixel, 0), slope = iterates_.slope_unit;
    const double radius = weight * slope / iterates_.unit, knee = problem.epsilon / slope;
    const double shape = penalty_ == kLipschitz ? weight / slope : knee / radius;
    record[kShape] = minimum(shape, 1e12);
    record[kRadius] = penalty_ == kHuber ? radius : 1e15;
  }

  template <class Site>
  LIFTCORE_INLINE void step_columns(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const V tau = V(1 / step.step_ratio) / (edges.incident() + V(2));
    for (Index l = 1; l <= levels_; ++l) {
      const V push = edges.divergence(dual(l)) + (site.get(lift(l)) - site.get(lift(l - 1)));
      const V old = site.get(column(l)), stepped = clamp(old + tau * push, V(0), V(1));
      site.set(column(l), relaxed(old, stepped, V(step.relaxation - 1)));
      site.set(scratch(l), stepped + (stepped - old));
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_duals(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const V sigma(step.step_ratio / 2), overshoot(step.relaxation - 1);
    V gain[Axes], here = site.get(scratch(1));
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) gain[axis] = sigma * site.edge_weight(axis);
    const V first = maximum(site.get(lift(0)) - sigma * (V(1) - here), V(0) - site.get(cost(0)));
    site.set(lift(0), relaxed(site.get(lift(0)), first, overshoot));
    for (Index l = 1; l <= levels_; ++l) {
      const V below = l < levels_ ? site.get(scratch(l + 1)) : V(0);
      V moved[Axes], squared(1e-30f), t = site.get(lift(l)) - sigma * (here - below);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        moved[axis] = site.get(dual(l) + axis) + gain[axis] * (site.next(axis, scratch(l)) - here);
        squared = squared + moved[axis] * moved[axis];
      }
      const Conjugate<V> conjugate = conjugate_at<Real>(site, l);
      const V length = root(squared), height = t + site.get(cost(l));
      V r = minimum(length, conjugate.radius);
      if (any_above(conjugate(r), height)) {  // few cells are on the boundary
        r = conjugate.template nearest<Real>(length, height, penalty_ == kLipschitz);
        t = maximum(t, conjugate(r) - site.get(cost(l)));
      }
      const V shrink = r / length;
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis)
        site.set(dual(l) + axis,
                 relaxed(site.get(dual(l) + axis), moved[axis] * shrink, overshoot));
      site.set(lift(l), relaxed(site.get(lift(l)), t, overshoot));
      here = below;
    }
  }

  template <class Site>
  LIFTCORE_INLINE void settle(const Site& site) const {
    using V = typename Site::V;
    V above(1);
    for (Index l = 1; l <= levels_; ++l)
      site.set(scratch(l), above = clamp(site.get(column(l)), V(0), above));
  }

  // A column that has a gradient where it has no mass has an infinite Lipschitz term,
  // and iterates nearly always do. So those terms are taken against duals of up to twice the
  // present length plus 1, and costs likewise. The gap is then still 0 at a saddle point alone.
  template <class Site>
  LIFTCORE_INLINE auto certify(const Site& site) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const auto paid = [&](Index l, V conjugate) LIFTCORE_LAMBDA {
      const V most = V(iterates_.ceiling) + V(2) * (absolute(site.get(lift(l))) + conjugate);
      return minimum(site.get(cost(l)), most);
    };
    V here = site.get(scratch(1)), drained(0);
    RelaxationSums<V> sums{(V(1) - here) * paid(0, V(0)), site.get(cost(0)), 0, 0, 0};
    for (Index l = 1; l <= levels_; ++l) {
      const V below = l < levels_ ? site.get(scratch(l + 1)) : V(0), mass = here - below;
      const Conjugate<V> conjugate = conjugate_at<double>(site, l);
      V squared(0);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis)
        squared = squared + site.get(dual(l) + axis) * site.get(dual(l) + axis);
      const V length = root(squared), spent = conjugate(length);
      drained = drained + edges.divergence(dual(l));
      sums.bound = minimum(sums.bound, site.get(cost(l)) - spent - drained);

      const auto variation = edges.variation(scratch(l), dual(l), true);
      const V longest = penalty_ == kHuber ? conjugate.radius : V(2) * length + V(1);
      const V surplus = maximum(variation.length - mass * conjugate.slope, V(0));
      const V r = minimum(surplus / (mass * conjugate.curvature + V(1e-300)), longest);
      const V term = r * variation.length - mass * conjugate(r);
      sums.relaxed = sums.relaxed + mass * paid(l, spent) + term;
      sums.dual_slack = sums.dual_slack + (term - (variation.paired - mass * spent));
      sums.size = sums.size + mass * spent + absolute(variation.paired);
      sums.carried = sums.carried + variation.carried;
      here = below;
    }
    return sums;
  }

  template <class Slots>
  LIFTCORE_INLINE Answer round(Slots record, double threshold) const {
    Answer label = 0;
    for (Index l = 1; l <= levels_; ++l) label += record[scratch(l)] > threshold;
    return label;
  }

 private:
  // Label 0 has only the first two of a label's slots.
  enum { kShape, kRadius };
  static LIFTCORE_INLINE Index cost(Index l) { return 2 + l * (4 + Axes); }
  static LIFTCORE_INLINE Index lift(Index l) { return cost(l) + 1; }
  static LIFTCORE_INLINE Index column(Index l) { return cost(l) - 2 - Axes; }
  static LIFTCORE_INLINE Index scratch(Index l) { return column(l) + 1; }
  static LIFTCORE_INLINE Index dual(Index l) { return column(l) + 2; }

  template <class Scalar, class Site, class V = typename Site::V>
  LIFTCORE_INLINE Conjugate<V> conjugate_at(const Site& site, Index l) const {
    const Scalar step = maximum<Scalar>(iterates_.steps[l - 1], 1e-6f), inverse = 1 / step;
    const V radius = site.get(kRadius) * V(step);
    if (penalty_ == kLipschitz) return {V(0), site.get(kShape) * V(inverse), radius};
    return {site.get(kShape) * V(inverse * inverse), V(0), radius};
  }

  const Iterates iterates_;
  const Index levels_;
  const Penalty penalty_;
};

}  // namespace liftcore
