// What happens around the steps of relaxation_math.hpp: the start, the certificate, the choice of
// atoms and the rounding.
// See docs/theory/vector-lifting.md.
#pragma once

#include "vector_lifting/relaxation_math.hpp"

namespace liftcore {

// Writes, as the exact line, what the duals add to each label's cost. Returns a limit on the
// numbers that were added up.
LIFTCORE_OUTLINED double dual_potentials(const RelaxedSite& site) {
  using V = Doubles::V;
  const VectorProblem& problem = site.problem;
  V size(0);
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const int at = problem.padded_first[i];
    V drained(0);
    for_each_block<double>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      V inflow(0);
      LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number) {
        const VectorSite::Edge edge = site.edge(number);
        if (edge.weight == 0) continue;
        const V dual = Doubles::load(site.dual(edge.axis, i, edge.home) + l, left) +
                       V(site.centre(edge.axis, i, edge.home));
        inflow = inflow + V(number % 2 ? edge.weight : -edge.weight) * dual;
        size = size + V(edge.weight) * absolute(dual);
      }
      drained = last_lane<double>(drained) +
                running_sum<double>(inflow * Doubles::load(problem.exact_steps + at + l));
      Doubles::store(site.scratch.exact_line + at + l, drained);
    });
  }
  return lane_total<double>(size);
}

// Makes a tuple an atom, in the place of the dearest one without mass if all are taken. Returns
// false if all have mass. For the leader alone.
LIFTCORE_INLINE bool enter_atom(const RelaxedSite& site, const int* tuple, float cost) {
  const int channels = site.problem.channels;
  int &count = site.state.atom_counts[site.pixel], place = -1;
  Atom* atoms = site.atoms();
  float dearest = -kFar;
  LIFTCORE_FOR (int atom = 0; atom < count; ++atom) {
    int same = 0;
    LIFTCORE_FOR (int i = 0; i < channels; ++i) same += site.tuple(atom)[i] == tuple[i];
    if (same == channels) return true;
    if (atoms[atom].mass <= 0 && atoms[atom].ahead < kFar && site.reduced_cost(atom) > dearest)
      dearest = site.reduced_cost(place = atom);
  }
  if (count < site.state.most_atoms) place = count++;
  if (place < 0) return false;
  atoms[place] = {0, kFar, cost, 0};  // no step has seen it yet, so it may not be replaced
  LIFTCORE_FOR (int i = 0; i < channels; ++i) site.tuple(place)[i] = tuple[i];
  // Atoms that share a label share its price's step.
  LIFTCORE_FOR (int atom = 0; atom < count; ++atom) {
    int shared = 0;
    LIFTCORE_FOR (int other = 0; other < count; ++other)
      LIFTCORE_FOR (int i = 0; i < channels; ++i)
        shared += site.tuple(atom)[i] == site.tuple(other)[i];
    atoms[atom].step = 1.0f / shared;
  }
  return true;
}

// Enters the tuple of `state.labels` at a pixel.
LIFTCORE_INLINE void enter_labels_of(const RelaxedSite& site, Index pixel) {
  const VectorProblem& problem = site.problem;
  const int *tuple = site.labels_at(pixel), last = problem.channels - 1;
  int row = 0;
  LIFTCORE_FOR (int i = 0; i < last; ++i) row = row * problem.labels(i) + tuple[i];
  fetch_costs(problem, site.scratch, site.pixel, row * problem.labels(last), problem.labels(last),
              problem.least[site.pixel]);
  if (Floats::leader()) enter_atom(site, tuple, site.scratch.table[tuple[last]]);
}

// A message's slope is a dual, if the term limits that.
LIFTCORE_INLINE void start_duals(const RelaxedSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  const V most(problem.capped() ? site.state.radius : 0);
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    LIFTCORE_FOR (int axis = 0; axis < problem.axes; ++axis) {
      const VectorSite::Edge edge = site.edge(2 * axis);
      const float* steps = problem.steps + problem.padded_first[i];
      float* dual = site.dual(axis, i, site.pixel);
      V message(0);
      for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
        const V before = message, run = V(edge.weight) * Floats::load(steps + l);
        message = Floats::load(dual + l, left);
        const V fall = V(edge.later ? 1 : -1) * (one_lower<float>(before, message) - message);
        const V share = clamp(fall / maximum(run, V(1e-20f)), V(0) - most, most);
        Floats::store(dual + l, left, if_less(V(0), run, share, V(0)));
      });
    }
    Floats::each(problem.directions(), [&](int g) LIFTCORE_LAMBDA {
      site.state.radii[site.entry(i, g, site.pixel)] = step.threshold;
    });
  }
}

// Puts the columns at `state.labels`, and sets prices at which the duals do not move them.
LIFTCORE_INLINE void start_columns(const RelaxedSite& site) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  dual_potentials(site);
  site.round_exact_line();
  float cost = 0;
  const float least = site.table().cheapest(site.scratch.belief, site.spare_tuple(), &cost);
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const float* potential = site.scratch.belief + problem.padded_first[i];
    const int cheapest = site.spare_tuple()[i];
    const V level(problem.joint ? least / problem.channels
                                : site.table().channel(i)[cheapest] + potential[cheapest]);
    const int label = site.labels_at(site.pixel)[i];
    for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      Floats::store(site.column(i) + l, left, padded_with(0.0f, label + 1 - l, V(1)));
      Floats::store(site.price(i) + l, left, level - Floats::load(potential + l));
    });
  }
  if (!problem.joint) return;
  Floats::sync();
  if (Floats::leader()) site.state.atom_counts[site.pixel] = 0;
  enter_labels_of(site, site.pixel);
  if (Floats::leader()) site.atoms()[0].mass = 1, enter_atom(site, site.spare_tuple(), cost);
  LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number)
    if (const auto edge = site.edge(number); edge.weight > 0) enter_labels_of(site, edge.neighbour);
}

// An atom's share of the pixel. Before any has mass, the first has all.
struct AtomShares {
  const Atom* atoms;
  int count;
  float total = 0;

  LIFTCORE_INLINE explicit AtomShares(const RelaxedSite& site)
      : atoms(site.atoms()), count(site.state.atom_counts[site.pixel]) {
    LIFTCORE_FOR (int atom = 0; atom < count; ++atom) total += maximum(atoms[atom].mass, 0.0f);
  }
  LIFTCORE_INLINE float operator[](int atom) const {
    return total > 0 ? maximum(atoms[atom].mass, 0.0f) / total : atom == 0;
  }
};

// Makes feasible columns, in the place of the extrapolated ones. Traces of mass at far labels are
// dear, so the share `threshold` is cut off at each end.
LIFTCORE_INLINE void settle_columns(const RelaxedSite& site, const VectorStep& step) {
  using V = Floats::V;
  LIFTCORE_FOR (int i = 0; i < site.problem.channels; ++i) {
    V settled(1);
    for_each_block<float>(site.problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      if (site.problem.joint) {
        const AtomShares shares(site);
        settled = V(0);
        LIFTCORE_FOR (int atom = 0; atom < shares.count; ++atom)
          settled = settled + padded_with(0.0f, site.tuple(atom)[i] + 1 - l, V(shares[atom]));
      } else {
        const V column = Floats::load(site.column(i) + l, left) - V(step.threshold);
        settled = clamp(column * V(1.0000001 / (1 - 2 * step.threshold)), V(0),
                        last_lane<float>(settled));
        for_each_doubling<float>([&](auto by) LIFTCORE_LAMBDA {
          settled = minimum(settled, Floats::slide<decltype(by)::value>(settled));
        });
      }
      Floats::store(site.ahead(i, site.pixel) + l, left, settled);
    });
  }
}

// Writes, for each entry, the settled columns' variation and signed difference, and the duals' real
// radius and centre. Returns the product of the duals with the columns' gradient.
LIFTCORE_INLINE double measure_entries(const RelaxedSite& site, double* variations, double* rises,
                                       double* radii, double* centres) {
  using V = Doubles::V;
  const VectorProblem& problem = site.problem;
  const int directions = problem.directions(), axes_each = problem.axes / directions;
  V paired(0);
  LIFTCORE_FOR (int e = 0; e < problem.channels * directions; ++e) {
    const int i = e / directions, g = e % directions;
    V variation(0), signed_sum(0), longest(0);
    for_each_block<double>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      const V width = Doubles::load(problem.exact_steps + problem.padded_first[i] + l);
      const V here = Doubles::load(site.ahead(i, site.pixel) + l, left);
      V rise(0), squared(0), carried(0);
      LIFTCORE_FOR (int axis = g; axis < g + axes_each; ++axis) {
        const VectorSite::Edge edge = site.edge(2 * axis);
        if (edge.weight == 0) continue;
        const V dual = Doubles::load(site.dual(axis, i, site.pixel) + l, left);
        rise = width * V(edge.weight) *
               (Doubles::load(site.ahead(i, edge.neighbour) + l, left) - here);
        paired = paired + rise * (dual + V(site.centre(axis, i, site.pixel)));
        squared = squared + rise * rise, carried = carried + dual * dual;
      }
      variation = variation + (axes_each > 1 ? root(squared) : absolute(rise));
      signed_sum = signed_sum + rise, longest = maximum(longest, carried);
    });
    const double sums[] = {lane_total<double>(variation), lane_total<double>(signed_sum),
                           root(greatest_lane<double>(longest))};
    if (!Doubles::leader()) continue;
    variations[e] = sums[0], rises[e] = sums[1], radii[e] = sums[2];
    centres[e] = site.centre(g, i, site.pixel);
  }
  return lane_total<double>(paired);
}

// The cost of the settled columns. Iterates leave traces of mass on forbidden labels, so a label
// costs no more than `most` plus twice its price.
LIFTCORE_INLINE double settled_cost(const RelaxedSite& site, float most) {
  using V = Floats::V;
  double total = 0;
  if (site.problem.joint) {
    const AtomShares shares(site);
    LIFTCORE_FOR (int atom = 0; atom < shares.count; ++atom) {
      const float cost = shares.atoms[atom].cost;
      total +=
          double(shares[atom]) * minimum(cost, most + 2 * absolute(cost - site.reduced_cost(atom)));
    }
    return total;
  }
  LIFTCORE_FOR (int i = 0; i < site.problem.channels; ++i) {
    const float *cost = site.table().channel(i), *settled = site.ahead(i, site.pixel);
    V sum(0);
    for_each_block<float>(site.problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
      const V mass = Floats::load(settled + l, left) - Floats::load(settled + l + 1, left - 1);
      const V price = absolute(Floats::load(site.price(i) + l, left));
      sum = sum + mass * minimum(Floats::load(cost + l), V(most) + V(2) * price);
    });
    total += lane_total<float>(sum);
  }
  return total;
}

constexpr int kMostEntering = 4;

// Enters the spare tuple, which is the cheapest, and some more that would take mass from the atoms.
// Returns by how much the best one that found no room is cheaper than those.
LIFTCORE_INLINE float renew_atoms(const RelaxedSite& site, float cost) {
  const VectorProblem& problem = site.problem;
  float* belief = site.scratch.belief;
  int* tuple = site.spare_tuple();
  const auto value_of = [&](const int* labels, float cost) LIFTCORE_LAMBDA {
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i)
      cost += belief[problem.padded_first[i] + labels[i]];
    return cost;
  };
  const AtomShares shares(site);
  float usual = 0, crowded = 0;
  LIFTCORE_FOR (int atom = 0; atom < shares.count; ++atom)
    usual += shares[atom] * value_of(site.tuple(atom), shares.atoms[atom].cost);
  float value = value_of(tuple, cost);
  LIFTCORE_FOR (int turn = 0; value < usual;) {
    Floats::sync();
    if (Floats::leader()) {
      if (!enter_atom(site, tuple, cost)) crowded = maximum(crowded, usual - value);
      const int i = turn % problem.channels;
      belief[problem.padded_first[i] + tuple[i]] = kFar;
    }
    if (++turn == kMostEntering) break;
    value = site.table().cheapest(belief, tuple, &cost);
  }
  return crowded;
}

// The bound needs only the duals: it replaces the prices by their best values, and the radii by
// those that the duals have. The tuple that sets it becomes an atom. Only the leader's sums count.
LIFTCORE_INLINE void certify_relaxation(const RelaxedSite& site, const VectorStep& step,
                                        VectorSums& sums) {
  const VectorProblem& problem = site.problem;
  const int entries = problem.channels * problem.directions();
  double *variations = site.scratch.entries, *rises = variations + entries,
         *radii = rises + entries, *centres = radii + entries, *angles = centres + entries;
  sums.dual_slack -= measure_entries(site, variations, rises, radii, centres);
  sums.relaxed += settled_cost(site, step.threshold);
  sums.size += dual_potentials(site);
  float cost = 0;
  const double least = site.proven_least(site.spare_tuple(), &cost, sums);
  sums.bound += least;
  if (Doubles::leader()) {
    for_each_term(problem, [&](const Term& term) LIFTCORE_LAMBDA {
      const double r = norms_of(term, variations, rises, angles).primal;
      const double a = norms_of(term, radii, centres, angles).dual * grow<double>(48);
      const double softness = problem.softness[term.direction * problem.pixels + site.pixel];
      const bool hard = problem.penalty == kLipschitz;
      const double conjugate = hard ? softness * a : softness * a * a / 2;
      // Iterates nearly always break a Lipschitz bound, so it is taken against limited radii.
      const double best = problem.penalty == kTotalVariation ? 1
                          : problem.penalty == kHuber        ? minimum(r / softness, 1.0)
                                                             : r / softness;
      const double value =
          hard ? (2 * a + 1) * maximum(r - softness, 0.0) : best * (r - softness * best / 2);
      sums.bound -= conjugate, sums.size += conjugate;
      sums.relaxed += value, sums.dual_slack += value + conjugate;
      if (problem.capped()) sums.overshoot = maximum(sums.overshoot, a - 1);
    });
  }
  Doubles::sync();
  if (problem.joint) sums.crowded += renew_atoms(site, cost);
}

// Thresholds the settled columns. Under a joint cost, the thresholded lifted function is a box if
// the tuples at or above those labels in every channel still hold the threshold's mass.
LIFTCORE_INLINE void round_columns(const RelaxedSite& site, const VectorStep& step) {
  const VectorProblem& problem = site.problem;
  const float threshold = step.threshold;
  int* labels = site.labels_at(site.pixel);
  Floats::each(problem.channels, [&](int i) LIFTCORE_LAMBDA {
    const float* settled = site.ahead(i, site.pixel);
    int label = 0, end = problem.labels(i);
    while (label + 1 < end) {
      const int middle = (label + end) / 2;
      (settled[middle] >= threshold ? label : end) = middle;
    }
    const float fall = settled[label] - (end < problem.labels(i) ? settled[end] : 0);
    labels[i] = label;
    site.state.crossings[site.pixel * problem.channels + i] =
        label - 0.5f + (settled[label] - threshold) / fall;
  });
  Floats::sync();
  if (!problem.joint || !Floats::leader()) return;
  const AtomShares shares(site);
  float above = 0;
  int heaviest = 0;
  LIFTCORE_FOR (int atom = 0; atom < shares.count; ++atom) {
    bool all = true;
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) all &= site.tuple(atom)[i] >= labels[i];
    above += all ? shares[atom] : 0;
    if (shares[atom] > shares[heaviest]) heaviest = atom;
  }
  const bool box = above >= threshold;
  site.state.boxes[site.pixel] = box;
  // The corner of what is not a box may be a tuple of any cost.
  LIFTCORE_FOR (int i = 0; !box && i < problem.channels; ++i) labels[i] = site.tuple(heaviest)[i];
}

}  // namespace liftcore
