// Labels without an order, and the length of their boundaries: the work at one pixel.
//
// The relaxation gives each label a share u of the pixel, and charges half the TV of each: see
// Zach, Gallup, Frahm and Niethammer, "Fast Global Labeling for Real-Time Stereo Using Multiple
// Plane Sweeps" (2008). Each label has a spatial flow q within the capacity, so its TV is at least
// -<u, div q>. No labelling then costs less than the sum over the pixels of the least cost - div q
// / 2. The slots hold twice the costs, which spares the halves.
// See docs/theory/max-flow.md.
#pragma once

#include "labelling/relaxation_math.hpp"

namespace liftcore {

template <class Real, int Axes>
struct PottsFlow {
  using Answer = std::int32_t;

  LIFTCORE_INLINE PottsFlow(const Problem&, const Iterates& iterates)
      : labels(iterates.levels + 1),
        isotropic(iterates.isotropic),
        unit(iterates.unit),
        ceiling(iterates.ceiling) {}

  static LIFTCORE_INLINE Index cost(Index l) { return l * (3 + Axes); }
  static LIFTCORE_INLINE Index share(Index l) { return cost(l) + 1; }
  static LIFTCORE_INLINE Index scratch(Index l) { return cost(l) + 2; }
  static LIFTCORE_INLINE Index flow(Index l) { return cost(l) + 3; }

  template <class Slots>
  LIFTCORE_INLINE void load(const Problem& problem, Index pixel, Slots record,
                            const std::int32_t* start) const {
    double least = kInfinite;
    for (Index l = 0; l < labels; ++l) least = minimum(least, cost_at(problem, pixel, l));
    for (Index l = 0; l < labels; ++l) {
      record[cost(l)] = 2 * rounded_cost<Real>(cost_at(problem, pixel, l) - least, unit, ceiling);
      if (start) record[share(l)] = l == start[pixel];
    }
  }

  // Projects onto the simplex. Newton's method finds the level above which the shares add up to 1:
  // it rises at each step, and is exact once no further label drops out.
  template <class Site>
  LIFTCORE_INLINE void step_columns(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const V size = V(1) / (edges.incident() * V(step.step_ratio));
    V highest(-std::numeric_limits<Real>::max());
    for (Index l = 0; l < labels; ++l) {
      const V moved = site.get(share(l)) + size * (edges.divergence(flow(l)) - site.get(cost(l)));
      site.set(scratch(l), moved);
      highest = maximum(highest, moved);
    }
    V level(-1);  // below the highest
    for (Index tries = 1; tries < labels; ++tries) {
      V sum(-1), count(0);
      for (Index l = 0; l < labels; ++l) {
        const V value = site.get(scratch(l)) - highest;
        sum = sum + if_less(level, value, value, V(0));
        count = count + if_less(level, value, V(1), V(0));
      }
      const V before = level;
      level = maximum(level, sum / count);
      if (!any_above(level, before)) break;
    }
    for (Index l = 0; l < labels; ++l) {
      const V old = site.get(share(l));
      const V stepped = maximum(site.get(scratch(l)) - highest - level, V(0));
      site.set(share(l), relaxed(old, stepped, V(step.relaxation - 1)));
      site.set(scratch(l), stepped + (stepped - old));
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_duals(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const VariationDuals<Site> flows(site, isotropic, V(step.step_ratio / 2), V(step.relaxation));
    for (Index l = 0; l < labels; ++l) flows.step(scratch(l), flow(l), V(1));
  }

  template <class Site>
  LIFTCORE_INLINE void settle(const Site& site) const {
    using V = typename Site::V;
    V sum(1e-30f);
    for (Index l = 0; l < labels; ++l) sum = sum + maximum(site.get(share(l)), V(0));
    for (Index l = 0; l < labels; ++l)
      site.set(scratch(l), maximum(site.get(share(l)), V(0)) / sum);
  }

  template <class Site>
  LIFTCORE_INLINE auto certify(const Site& site) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const V half(0.5);
    RelaxationSums<V> sums{0, kInfinite, 0, 0, 0};
    for (Index l = 0; l < labels; ++l) {
      const auto variation = edges.variation(scratch(l), flow(l), isotropic);
      sums.bound = minimum(sums.bound, half * (site.get(cost(l)) - edges.divergence(flow(l))));
      sums.relaxed =
          sums.relaxed + half * (site.get(scratch(l)) * site.get(cost(l)) + variation.length);
      sums.dual_slack = sums.dual_slack + half * (variation.length - variation.paired);
      sums.carried = sums.carried + variation.carried;
    }
    return sums;
  }

  // The largest share wins, with odd labels favoured as in a threshold between two.
  template <class Slots>
  LIFTCORE_INLINE Answer round(Slots record, double threshold) const {
    Answer best = 0;
    double most = -1;
    for (Index l = 0; l < labels; ++l) {
      const double score = record[scratch(l)] * (l % 2 ? 1 - threshold : threshold);
      if (score > most) most = score, best = l;
    }
    return best;
  }

  Index labels;
  bool isotropic;
  double unit, ceiling;
};

}  // namespace liftcore
