// Continuous max-flow by an augmented Lagrangian: two Models of labelling/relaxation_math.hpp.
//
// A flow p(l) <= cost(l) runs from layer l to layer l + 1, and a spatial flow within each layer.
// The multiplier of a layer's conservation, e(l) = p(l) - p(l - 1) - divergence(l) = 0, is its
// column value. The method maximises p(0) + sum of column * e - c / 2 * e^2 over the p, then over
// the spatial flows, then over the p again, and moves the column by -c * e. The penalty c is 1 /
// (step_ratio * the weight of the pixel's edges).
//
// Any spatial flows prove the bound sum over pixels of min over l of reduced(l), where
// reduced(l) = cost(l) - sum over k <= l of divergence(k): the most that p(0) can then be.
// See docs/theory/max-flow.md.
#pragma once

#include "labelling/relaxation_math.hpp"

namespace liftcore {

// The certificate and the rounding. A Layers has cost(site, label), and the slots of a layer's
// column, its scratch number and its flows.
template <class Layers>
struct FlowModel {
  using Answer = std::int32_t;

  LIFTCORE_INLINE FlowModel(const Problem&, const Iterates& iterates)
      : steps(iterates.steps),
        levels(iterates.levels),
        isotropic(iterates.isotropic),
        unit(iterates.unit),
        ceiling(iterates.ceiling) {}

  template <class Site>
  LIFTCORE_INLINE void settle(const Site& site) const {
    using V = typename Site::V;
    V column(1);
    for (Index l = 1; l <= layers(); ++l)
      site.set(Layers::scratch(l), column = clamp(site.get(Layers::column(l)), V(0), column));
  }

  template <class Site>
  LIFTCORE_INLINE auto certify(const Site& site) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    RelaxationSums<V> sums{0, Layers::cost(site, 0), 0, 0, 0};
    V above(1), drained(0);
    for (Index l = 1; l <= layers(); ++l) {
      const V step(steps[l - 1]), column = site.get(Layers::scratch(l));
      const auto variation = edges.variation(Layers::scratch(l), Layers::flow(l), isotropic);
      drained = drained + step * edges.divergence(Layers::flow(l));
      sums.bound = minimum(sums.bound, Layers::cost(site, l) - drained);
      sums.relaxed =
          sums.relaxed + (above - column) * Layers::cost(site, l - 1) + step * variation.length;
      sums.dual_slack = sums.dual_slack + step * (variation.length - variation.paired);
      sums.carried = sums.carried + step * variation.carried;
      above = column;
    }
    sums.relaxed = sums.relaxed + above * Layers::cost(site, layers());
    return sums;
  }

  template <class Slots>
  LIFTCORE_INLINE Answer round(Slots record, double threshold) const {
    Answer label = 0;
    for (Index l = 1; l <= layers(); ++l) label += record[Layers::scratch(l)] > threshold;
    return label;
  }

  LIFTCORE_INLINE Index layers() const { return Layers::kOneLayer ? 1 : levels; }

  const double* steps;
  Index levels;
  bool isotropic;
  double unit, ceiling;
};

template <class Real, int Axes>
struct LayeredFlow : FlowModel<LayeredFlow<Real, Axes>> {
  using FlowModel<LayeredFlow>::FlowModel;
  static constexpr bool kOneLayer = false;

  // Label 0 has only the first two.
  static LIFTCORE_INLINE Index capacity(Index l) { return l * (4 + Axes); }
  static LIFTCORE_INLINE Index down(Index l) { return capacity(l) + 1; }
  static LIFTCORE_INLINE Index column(Index l) { return capacity(l) - 2 - Axes; }
  static LIFTCORE_INLINE Index scratch(Index l) { return column(l) + 1; }
  static LIFTCORE_INLINE Index flow(Index l) { return column(l) + 2; }

  template <class Site>
  static LIFTCORE_INLINE auto cost(const Site& site, Index label) {
    return site.get(capacity(label));
  }

  template <class Slots>
  LIFTCORE_INLINE void load(const Problem& problem, Index pixel, Slots record,
                            const std::int32_t* start) const {
    double least = kInfinite;
    for (Index l = 0; l <= this->levels; ++l) least = minimum(least, cost_at(problem, pixel, l));
    for (Index l = 0; l <= this->levels; ++l) {
      const double excess = cost_at(problem, pixel, l) - least;
      record[capacity(l)] = rounded_cost<Real>(excess, this->unit, this->ceiling);
      if (start && l > 0) record[column(l)] = l <= start[pixel];
    }
  }

  // Leaves column - c * e in the scratch slots: the spatial flows climb along its gradient.
  template <class Site>
  LIFTCORE_INLINE void step_columns(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const Index last = this->levels;
    const V softness = edges.incident() * V(step.step_ratio), c = V(1) / softness;
    for (Index l = 1; l <= last; ++l)
      site.set(scratch(l), V(Real(this->steps[l - 1])) * edges.divergence(flow(l)));
    // What layer l would have its outflow exceed its inflow by.
    const auto wish = [&](Index l) LIFTCORE_LAMBDA {
      return site.get(scratch(l)) + softness * site.get(column(l));
    };
    const auto best_down = [&](Index l, V from_above, V from_below) LIFTCORE_LAMBDA {
      const V both = l == 0      ? from_below + softness
                     : l == last ? from_above
                                 : (from_above + from_below) * V(0.5f);
      const V p = minimum(both, site.get(capacity(l)));
      site.set(down(l), p);
      return p;
    };
    const auto pushed = [&](Index l, V inflow, V outflow) LIFTCORE_LAMBDA {
      return site.get(column(l)) - c * (outflow - inflow - site.get(scratch(l)));
    };
    if (step.part > 0) {
      for (Index l = 1; l <= last; ++l)
        site.set(scratch(l), pushed(l, site.get(down(l - 1)), site.get(down(l))));
      return;
    }

    V wished = wish(1), p = best_down(0, V(0), site.get(down(1)) - wished);
    for (Index l = 1; l <= last; ++l) {
      const V inflow = p, from_above = inflow + wished;
      if (l < last) wished = wish(l + 1);
      p = best_down(l, from_above, l < last ? site.get(down(l + 1)) - wished : V(0));
      site.set(column(l),
               relaxed(site.get(column(l)), pushed(l, inflow, p), V(step.relaxation - 1)));
    }
    wished = wish(last);
    p = best_down(last, site.get(down(last - 1)) + wished, V(0));
    for (Index l = last - 1; l >= 0; --l) {
      const V outflow = p, from_below = outflow - wished;
      if (l > 0) wished = wish(l);
      p = best_down(l, l > 0 ? site.get(down(l - 1)) + wished : V(0), from_below);
      site.set(scratch(l + 1), pushed(l + 1, p, outflow));
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_duals(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const VariationDuals<Site> flows(site, this->isotropic, V(step.step_ratio / 2), V(1));
    for (Index l = 1; l <= this->levels; ++l)
      flows.step(scratch(l), flow(l), V(1 / maximum(Real(this->steps[l - 1]), Real(1e-9))));
  }
};

// With one layer the best p are known in closed form, and need no slots.
template <class Real, int Axes>
struct TwoLabelFlow : FlowModel<TwoLabelFlow<Real, Axes>> {
  using FlowModel<TwoLabelFlow>::FlowModel;
  static constexpr bool kOneLayer = true;

  enum { kRise, kColumn, kScratch, kFlow };  // the rise is cost(1) - cost(0)
  static LIFTCORE_INLINE Index column(Index) { return kColumn; }
  static LIFTCORE_INLINE Index scratch(Index) { return kScratch; }
  static LIFTCORE_INLINE Index flow(Index) { return kFlow; }

  template <class Site>
  static LIFTCORE_INLINE auto cost(const Site& site, Index label) {
    using V = typename Site::V;
    return maximum(label ? site.get(kRise) : V(0) - site.get(kRise), V(0));
  }

  template <class Slots>
  LIFTCORE_INLINE void load(const Problem& problem, Index pixel, Slots record,
                            const std::int32_t* start) const {
    const double rise = cost_at(problem, pixel, 1) - cost_at(problem, pixel, 0);
    record[kRise] = std::copysign(rounded_cost<Real>(std::fabs(rise), this->unit, this->ceiling),
                                  static_cast<Real>(rise));
    if (start) record[kColumn] = start[pixel];
  }

  template <class Site>
  LIFTCORE_INLINE void step_columns(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const V push =
        (edges.divergence(kFlow) - site.get(kRise)) / (edges.incident() * V(step.step_ratio));
    const V old = site.get(kColumn), stepped = clamp(old + push, V(0), V(1));
    if (step.parts == 1) {
      site.set(kColumn, relaxed(old, stepped, V(step.relaxation - 1)));
      site.set(kScratch, stepped + (stepped - old));
    } else {
      if (step.part == 0) site.set(kColumn, stepped);
      site.set(kScratch, step.part == 0 ? clamp(stepped + push, V(0), V(1)) : stepped);
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_duals(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const V relaxation(step.parts == 1 ? step.relaxation : 1);
    VariationDuals<Site>(site, this->isotropic, V(step.step_ratio / 2), relaxation)
        .step(kScratch, kFlow, V(1));
  }
};

}  // namespace liftcore
