// Sequential tree-reweighted message passing, with all channels of a pixel in one node. An edge
// keeps one message for each channel: the latest, whichever way it went.
// See docs/theory/vector-lifting.md.
#pragma once

#include "vector_lifting/site.hpp"

namespace liftcore {

template <class T>
LIFTCORE_INLINE EdgeTerm<T> term_of(const VectorSite& site, const VectorSite::Edge& edge) {
  const VectorProblem& problem = site.problem;
  const T softness = problem.softness[edge.axis * problem.pixels + edge.home];
  return {problem.penalty, edge.weight, T(site.state.radius), softness * T(site.state.softening),
          T(problem.farthest[edge.axis])};
}

// Starts the belief of a channel: 0, and kFar in the padding.
LIFTCORE_INLINE float* blank_belief(const VectorSite& site, int channel) {
  float* belief = site.scratch.belief + site.problem.padded_first[channel];
  for_each_block<float>(site.problem.labels(channel), [&](int l, int left) LIFTCORE_LAMBDA {
    Floats::store(belief + l, padded_with(kFar, left, Floats::V(0)));
  });
  return belief;
}

// A forward sweep first moves the messages that it is about to replace on by their momentum. A
// sweep that decides also gives each pixel the tuple that its belief favours.
LIFTCORE_INLINE void send_messages(const VectorSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  int ahead = 0, behind = 0;
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) blank_belief(site, i);
  LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number) {
    const VectorSite::Edge edge = site.edge(number);
    if (edge.weight == 0) continue;
    ++(edge.later != bool(step.backward) ? ahead : behind);
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
      float *message = site.plane(edge.axis, i, edge.home),
            *before = site.plane(problem.axes + edge.axis, i, edge.home),
            *belief = site.scratch.belief + problem.padded_first[i];
      for_each_block<float>(problem.labels(i), [&](int l, int left) LIFTCORE_LAMBDA {
        V value = Floats::load(message + l, left);
        if (edge.later && !step.backward) {
          const V change = value - Floats::load(before + l, left);
          Floats::store(before + l, left, value);
          Floats::store(message + l, left, value = value + V(step.momentum) * change);
        }
        Floats::store(belief + l, Floats::load(belief + l) + value);
      });
    }
  }
  float cost;
  if (step.decide) site.table().cheapest(site.scratch.belief, site.labels_at(site.pixel), &cost);
  if (!ahead) return;
  site.table().split(site.scratch.belief, site.scratch.split);
  Floats::sync();

  const V share(1.0f / maximum(ahead, behind)), most(4 * problem.ceiling);
  float* work = site.scratch.work + 32;
  LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number) {
    const VectorSite::Edge edge = site.edge(number);
    if (edge.weight == 0 || edge.later == bool(step.backward)) continue;
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
      const int at = problem.padded_first[i], labels = problem.labels(i);
      float* message = site.plane(edge.axis, i, edge.home);
      V lowest(kFar);
      for_each_block<float>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
        const V kept = share * Floats::load(site.scratch.split + at + l);
        const V offered = padded_with(kFar, left, kept - Floats::load(message + l, left));
        Floats::store(work + l, offered);
        lowest = minimum(lowest, offered);
      });
      const float* envelope =
          lower_envelope(work, VectorScratch::part(problem), problem.positions + at, labels,
                         term_of<float>(site, edge));
      const V least(least_lane<float>(lowest));
      for_each_block<float>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
        Floats::store(message + l, left, minimum(Floats::load(envelope + l) - least, most));
      });
    }
  }
  Floats::sync();
}

// The best tuple, given the labels chosen before and the messages of the last backward sweep. Where
// those leave a region undecided, a small tilt pushes all of it the same way.
LIFTCORE_INLINE void choose_labels(const VectorSite& site, const VectorStep& step) {
  using V = Floats::V;
  const VectorProblem& problem = site.problem;
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const float* positions = problem.positions + problem.padded_first[i];
    const int labels = problem.labels(i);
    const V from(step.signs >> i % 30 & 1 ? positions[labels - 1] : 0);
    float* belief = blank_belief(site, i);
    LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number) {
      const VectorSite::Edge edge = site.edge(number);
      if (edge.weight == 0) continue;
      const float* message = site.plane(edge.axis, i, edge.home);
      const V chosen(edge.later ? 0 : positions[site.labels_at(edge.neighbour)[i]]);
      const EdgeTerm<float> term = term_of<float>(site, edge);
      for_each_block<float>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
        const V at = Floats::load(positions + l);
        const V added = edge.later ? Floats::load(message + l, left)
                                   : minimum(term(absolute(at - chosen)), V(1e18f));
        Floats::store(belief + l,
                      Floats::load(belief + l) + added + V(step.tilt) * absolute(at - from));
      });
    }
  }
  float cost;
  site.table().cheapest(site.scratch.belief, site.labels_at(site.pixel), &cost);
}

// The bound holds for any messages. An edge's message m is added at its earlier pixel. Its later
// pixel gets the envelope of -m, and term(a, b) - m(a) - envelope(b) is never negative.
LIFTCORE_INLINE void certify_messages(const VectorSite& site, VectorSums& sums) {
  using V = Doubles::V;
  const VectorProblem& problem = site.problem;
  double* work = site.scratch.exact_work + 32;
  V size(0);
  LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
    const int at = problem.padded_first[i], labels = problem.labels(i);
    double* line = site.scratch.exact_line + at;
    for_each_block<double>(labels,
                           [&](int l, int) LIFTCORE_LAMBDA { Doubles::store(line + l, V(0)); });
    LIFTCORE_FOR (int number = 0; number < 2 * problem.axes; ++number) {
      const VectorSite::Edge edge = site.edge(number);
      if (edge.weight == 0) continue;
      const float* message = site.plane(edge.axis, i, edge.home);
      for_each_block<double>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
        const V value = Doubles::load(message + l, left);
        Doubles::store(work + l,
                       padded_with<double>(kFar, left, edge.later ? value : V(0) - value));
        size = maximum(size, absolute(value));
      });
      const double* added = work;
      if (!edge.later)
        added = lower_envelope(work, VectorScratch::part(problem), problem.exact_positions + at,
                               labels, term_of<double>(site, edge));
      for_each_block<double>(labels, [&](int l, int) LIFTCORE_LAMBDA {
        Doubles::store(line + l, Doubles::load(line + l) + Doubles::load(added + l));
      });
    }
  }
  float cost;
  sums.size += greatest_lane<double>(size) * (2 * problem.axes * problem.channels);
  sums.bound += site.proven_least(site.spare_tuple(), &cost, sums);
}

}  // namespace liftcore
