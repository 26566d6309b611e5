// The steps of the primal-dual method.
//
// A channel's column v(l), "the label is at least l", lies in [0, 1]. The saddle function has
//   price(l) * (v(l) - v(l + 1))          where prices stay below the costs, and
//   step(l) * (dual(l) + centre) . weight * grad v(l), less the conjugate of radii and centres,
// where each dual stays within its radius. Only the spectral norm has centres. Under a joint cost,
// the sums of prices stay below the costs of the pixel's atoms, whose masses are their multipliers.
// See docs/theory/vector-lifting.md.
#pragma once

#include "vector_lifting/site.hpp"

namespace liftcore {

struct RelaxedSite : VectorSite {
  LIFTCORE_INLINE float* dual(int axis, int i, Index at) const { return plane(axis, i, at); }
  LIFTCORE_INLINE float* column(int i) const { return plane(problem.axes, i, pixel); }
  LIFTCORE_INLINE float* ahead(int i, Index at) const { return plane(problem.axes + 1, i, at); }
  LIFTCORE_INLINE float* price(int i) const { return plane(problem.axes + 2, i, pixel); }

  LIFTCORE_INLINE bool spectral() const { return problem.coupling == kSpectral; }
  LIFTCORE_INLINE Index entry(int i, int direction, Index at) const {
    return (i * problem.directions() + direction) * problem.pixels + at;
  }
  LIFTCORE_INLINE float centre(int axis, int i, Index at) const {
    return spectral() ? state.centres[entry(i, axis, at)] : 0;
  }

  LIFTCORE_INLINE Atom* atoms() const { return state.atoms + pixel * state.most_atoms; }
  LIFTCORE_INLINE int* tuple(int atom) const {
    return state.atom_labels + (pixel * state.most_atoms + atom) * problem.channels;
  }
  LIFTCORE_INLINE float reduced_cost(int atom) const {
    float reduced = atoms()[atom].cost;
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) reduced -= price(i)[tuple(atom)[i]];
    return reduced;
  }
};

// A pixel's edges, for loops that the compiler unrolls. Where there is none, it points to itself.
template <int Axes>
struct Stencil {
  float ahead[Axes], behind[Axes];
  float share[Axes];  // of the longest weight ahead
  Index next[Axes], previous[Axes];

  LIFTCORE_INLINE explicit Stencil(const VectorSite& site) {
    float longest = 1e-30f;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const bool real = axis < site.problem.axes;
      ahead[axis] = real ? site.problem.weight_ahead(site.pixel, axis) : 0;
      behind[axis] = real ? site.problem.weight_behind(site.pixel, axis) : 0;
      next[axis] = site.pixel + (ahead[axis] > 0 ? site.problem.stride[axis] : 0);
      previous[axis] = site.pixel - (behind[axis] > 0 ? site.problem.stride[axis] : 0);
      longest = maximum(longest, ahead[axis]);
    }
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) share[axis] = ahead[axis] * (1 / longest);
  }

  // A chain runs as a grid whose second axis repeats the first one's buffers.
  static LIFTCORE_INLINE int plane(const VectorSite& site, int axis) {
    return minimum(axis, site.problem.axes - 1);
  }
};

template <int Axes>
LIFTCORE_INLINE void step_columns(const RelaxedSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  const Stencil<Axes> edges(site);
  const float step_ratio = step.step_ratio, overshoot = step.relaxation - 1,
              price_step_ratio = site.state.price_step_ratio;
  float incident = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) incident += edges.ahead[axis] + edges.behind[axis];
  const V stiffness(step_ratio * incident * (site.spectral() ? 2 : 1));
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const float *steps = problem.steps + problem.padded_first[i], *price = site.price(i);
    const float *out[Axes], *in[Axes];
    float *column = site.column(i), *ahead = site.ahead(i, site.pixel), centres = 0;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const int plane = edges.plane(site, axis);
      out[axis] = site.dual(plane, i, site.pixel),
      in[axis] = site.dual(plane, i, edges.previous[axis]);
      centres += edges.ahead[axis] * site.centre(plane, i, site.pixel) -
                 edges.behind[axis] * site.centre(plane, i, edges.previous[axis]);
    }
    V prices(0), mean(0), least = padded_with(0.0f, 1, V(1));
    for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      V divergence(centres);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis)
        divergence = divergence + V(edges.ahead[axis]) * Floats::load(out[axis] + l, left) -
                     V(edges.behind[axis]) * Floats::load(in[axis] + l, left);
      const V before = prices, width = Floats::load(steps + l);
      prices = Floats::load(price + l, left);
      const V push = width * divergence - (prices - one_lower<float>(before, prices));
      const V old = Floats::load(column + l, left);
      const V stepped = clamp(
          old + push / (V(2 * step_ratio * price_step_ratio) + width * stiffness), least, V(1));
      Floats::store(column + l, left, relaxed(old, stepped, V(overshoot)));
      Floats::store(ahead + l, left, stepped + (stepped - old));
      mean = mean + width * (stepped + (stepped - old));
      least = V(0);  // only label 0 is held at 1
    });
    if (!site.spectral()) continue;
    const float total = lane_total<float>(mean);
    if (Floats::leader()) site.state.means[i * problem.pixels + site.pixel] = total;
  }
  if (!problem.joint) return;
  Floats::each(site.state.atom_counts[site.pixel], [&](int index) LIFTCORE_LAMBDA {
    Atom& atom = site.atoms()[index];
    const float old = atom.mass;
    const float stepped =
        maximum(old - atom.step / (step_ratio * price_step_ratio) * site.reduced_cost(index), 0.0f);
    atom.mass = relaxed(old, stepped, overshoot), atom.ahead = stepped + (stepped - old);
  });
}

// Projecting duals and radii together would take a search. In its place the radii take one proximal
// gradient step, pulled outwards by the duals' `excess`, which is then replaced by the radii to
// clip to. Here the lanes run across `count` pixels.
LIFTCORE_INLINE void step_radii(const VectorProblem& problem, const VectorState& state,
                                const VectorScratch& scratch, Index pixel, int count,
                                const VectorStep& step) {
  using V = Floats::V;
  const int entries = problem.channels * problem.directions();
  const auto radii = Floats::own(scratch.radii);
  const auto centres = radii + entries, lengths = centres + entries;
  const auto at = [&](auto* planes, Index plane)
                      LIFTCORE_LAMBDA { return planes + plane * problem.pixels + pixel; };
  const V lightness(1 / state.radius_damping);
  LIFTCORE_FOR (int e = 0; e < entries; ++e)
    radii[e] = maximum(Floats::load(at(state.radii, e), count) +
                           lightness * Floats::load(at(state.excess, e), count),
                       V(0));
  const auto finish = [&](float* kept, V stepped) LIFTCORE_LAMBDA {
    Floats::store(kept, count, relaxed(Floats::load(kept, count), stepped, V(step.relaxation - 1)));
  };

  for_each_term(problem, [&](const Term& term) LIFTCORE_LAMBDA {
    V longest(1e-20f);
    LIFTCORE_FOR (int axis = term.direction;
                  axis < (problem.isotropic ? problem.axes : term.direction + 1); ++axis)
      longest = maximum(longest, Floats::load(at(problem.edge_weight, axis), count));
    const V sigma = V(step.step_ratio / 2) * lightness / longest;
    const V give =
        minimum(sigma * Floats::load(at(problem.softness, term.direction), count), V(1e20f));
    const auto shrink = [&]() LIFTCORE_LAMBDA {
      shrink_groups(term, term.groups() * (term.coupling == kSpectral ? 2 : 1), radii, centres,
                    lengths, give, problem.penalty == kLipschitz, V(problem.capped() ? 1 : kFar));
    };
    if (term.coupling != kSpectral) return shrink();

    LIFTCORE_FOR (int e = 0; e < entries; ++e) {
      const int axis = e % problem.axes;
      const float* mean = at(state.means, e / problem.axes);
      const Index room = clamp<Index>(problem.pixels - pixel - problem.stride[axis], 0, count);
      const V rise = Floats::load(mean + problem.stride[axis], room) - Floats::load(mean, count);
      centres[e] = Floats::load(at(state.centres, e), count) +
                   sigma * Floats::load(at(problem.edge_weight, axis), count) * rise;
    }
    const Orthogonaliser<V, std::decay_t<decltype(radii)>> turned(term, centres, lengths + 6);
    shrink();
    turned.undo();
    LIFTCORE_FOR (int e = 0; e < entries; ++e) finish(at(state.centres, e), centres[e]);
  });
  LIFTCORE_FOR (int e = 0; e < entries; ++e) {
    finish(at(state.radii, e), radii[e]);
    Floats::store(at(state.excess, e), count, radii[e]);
  }
}

// One channel's duals, moved along the gradient of the extrapolated columns.
template <int Axes>
struct MovedDuals {
  using V = Floats::V;

  float* dual[Axes];
  const float *own, *next[Axes], *steps;
  V gain[Axes], radius[Axes];
  V here, old[Axes], moved[Axes], squared;

  LIFTCORE_INLINE MovedDuals(const RelaxedSite& site, const Stencil<Axes>& edges, int i,
                             float sigma, const float* radii)
      : own(site.ahead(i, site.pixel)), steps(site.problem.steps + site.problem.padded_first[i]) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      dual[axis] = site.dual(edges.plane(site, axis), i, site.pixel);
      next[axis] = site.ahead(i, edges.next[axis]);
      gain[axis] = V(site.problem.isotropic ? sigma * edges.share[axis] : sigma);
      radius[axis] =
          V(radii[site.entry(i, minimum(axis, site.problem.directions() - 1), site.pixel)]);
    }
  }

  LIFTCORE_INLINE void load(int l, int left) {
    here = Floats::load(own + l, left), squared = V(1e-30f);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      old[axis] = Floats::load(dual[axis] + l, left);
      moved[axis] = old[axis] + gain[axis] * (Floats::load(next[axis] + l, left) - here);
      squared = squared + moved[axis] * moved[axis];
    }
  }
};

template <int Axes>
LIFTCORE_INLINE void measure_excess(const RelaxedSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  const Stencil<Axes> edges(site);
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    MovedDuals<Axes> duals(site, edges, i, step.step_ratio / 2, site.state.radii);
    V excess[Axes];
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) excess[axis] = V(0);
    for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      duals.load(l, left);
      const auto add = [&](int axis, V length) LIFTCORE_LAMBDA {
        excess[axis] = excess[axis] +
                       Floats::load(duals.steps + l) * maximum(length - duals.radius[axis], V(0));
      };
      if (problem.level_sets) return add(0, duals.squared * inverse_root(duals.squared));
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) add(axis, absolute(duals.moved[axis]));
    });
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      if (axis >= problem.directions()) break;
      const float total = lane_total<float>(excess[axis]);
      if (Floats::leader()) site.state.excess[site.entry(i, axis, site.pixel)] = total;
    }
  }
}

template <int Axes>
LIFTCORE_INLINE void step_duals(const RelaxedSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  const Stencil<Axes> edges(site);
  const V overshoot(step.relaxation - 1);
  const float price_step = step.step_ratio * site.state.price_step_ratio / (problem.joint ? 3 : 2);
  const float* radii = problem.fixed_radii() ? site.state.radii : site.state.excess;
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const float* cost = problem.joint ? nullptr : site.table().channel(i);
    float* price = site.price(i);
    MovedDuals<Axes> duals(site, edges, i, step.step_ratio / 2, radii);
    for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      duals.load(l, left);
      const V paid = Floats::load(price + l, left);
      V asked = paid + V(price_step) * (duals.here - Floats::load(duals.own + l + 1, left - 1));
      if (cost) asked = minimum(asked, Floats::load(cost + l));
      Floats::store(price + l, left, relaxed(paid, asked, overshoot));

      V shrink(1);
      if (problem.level_sets) shrink = minimum(duals.radius[0] * inverse_root(duals.squared), V(1));
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        const V radius = duals.radius[axis], moved = duals.moved[axis];
        const V kept = problem.level_sets ? moved * shrink : clamp(moved, V(0) - radius, radius);
        if (axis < problem.axes)
          Floats::store(duals.dual[axis] + l, left, relaxed(duals.old[axis], kept, overshoot));
      }
    });
  }
  if (!problem.joint) return;
  Floats::sync();
  const float drawn = price_step * float(step.relaxation);
  Floats::each(problem.channels, [&](int i) LIFTCORE_LAMBDA {
    LIFTCORE_FOR (int atom = 0; atom < site.state.atom_counts[site.pixel]; ++atom)
      site.price(i)[site.tuple(atom)[i]] -= drawn * site.atoms()[atom].ahead;
  });
}

}  // namespace liftcore
