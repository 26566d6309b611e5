// Sequential tree-reweighted message passing (TRW-S) for anisotropic TV, which may be truncated, at
// one pixel. The Potts term is TV truncated at one step.
//
// Everything is an integer, so the bound holds exactly. A message m is stored as its differences
// m(k + 1) - m(k), with m(0) = 0. Each of these entries
// lies within its edge's capacity, and so fits a short integer.
//
// A Node provides, for level k (between labels k and k + 1):
//   cost(label)
//   arrived(axis, k)          the message from the neighbour that this sweep has passed
//   returned(axis, k)         the message from the neighbour still to come, left by the last sweep
//   capacity_ahead(axis, k), capacity_behind(axis, k)
//   kTruncated; and if so truncation_ahead(axis), truncation_behind(axis): the most an edge costs
//   send(axis, k, message)       overwrites `returned`
// See docs/theory/trws.md.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// What a step from label k to k + 1 reads.
template <int Edges, class V>
struct Level {
  V cost, arrived, returned[Edges];
};

template <int Edges, class Node>
LIFTCORE_INLINE auto read_level(const Node& node, Index k) {
  Level<Edges, decltype(node.cost(0))> level;
  level.cost = node.cost(k + 1);
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    level.arrived = edge ? level.arrived + node.arrived(edge, k) : node.arrived(edge, k);
    level.returned[edge] = node.returned(edge, k);
  }
  return level;
}

// Calls use(k, level) for each level, upwards.
template <int Edges, class Node, class Use>
LIFTCORE_INLINE void for_each_level(const Node& node, Index labels, Use use) {
  LIFTCORE_UNROLL_TWICE
  for (Index k = 0; k + 1 < labels; ++k) use(k, read_level<Edges>(node, k));
}

// Splits a belief among the edges ahead: one for each axis, or on the GPU sometimes two. The shares
// add up exactly, and are about equal.
template <int Axes, class V>
LIFTCORE_INLINE void share_out(V belief, V (&share)[Axes]) {
  V part = Axes % 3 ? belief >> 1 : (belief >> 2) + (belief >> 4) + (belief >> 6);
  if (Axes > 3) part = part >> 1;
  LIFTCORE_UNROLL
  for (int axis = 1; axis < Axes; ++axis) {
    share[axis] = part;
    belief = belief - part;
  }
  share[0] = belief;
}

// Sends each neighbour ahead the lower envelope of h = share - returned message under the edge's
// capacities. Returns the sum of the constants that were dropped to make m(0) = 0.
//
// The sum of these over one whole sweep is a lower bound, whatever the messages were before it: a
// pixel's cost is the sum of its h less the messages that arrived, and along each edge
// h(a) + term(a, b) >= m(b) + constant, so the messages cancel.
template <int Axes, class Node, class Scratch>
LIFTCORE_INLINE auto send_messages(const Node& node, Index labels, Scratch envelope) {
  using V = decltype(node.cost(0));
  V arrived(0), returned[Axes], lowest[Axes], ceiling[Axes];
  share_out(node.cost(0), lowest);
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) returned[axis] = V(0), ceiling[axis] = lowest[axis];

  for_each_level<Axes>(node, labels, [&](Index k, const Level<Axes, V>& level) LIFTCORE_LAMBDA {
    V belief = level.cost, share[Axes];
    arrived = arrived + level.arrived;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      returned[axis] = returned[axis] + level.returned[axis];
      belief = belief + returned[axis];
    }
    share_out(belief + arrived, share);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      envelope[k * Axes + axis] = lowest[axis];
      lowest[axis] =
          minimum(share[axis] - returned[axis], lowest[axis] + node.capacity_ahead(axis, k));
      if constexpr (Node::kTruncated) ceiling[axis] = minimum(ceiling[axis], lowest[axis]);
    }
  });

  // A jump from the least h costs no more than the truncation.
  if constexpr (Node::kTruncated) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      ceiling[axis] = ceiling[axis] + node.truncation_ahead(axis);
      lowest[axis] = minimum(lowest[axis], ceiling[axis]);
    }
  }

  LIFTCORE_UNROLL_TWICE
  for (Index k = labels - 2; k >= 0; --k) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const V kept = envelope[k * Axes + axis];
      const V own = Node::kTruncated ? minimum(kept, ceiling[axis]) : kept;
      const V below = minimum(own, lowest[axis] + node.capacity_ahead(axis, k));
      node.send(axis, k, lowest[axis] - below);
      lowest[axis] = below;
    }
  }

  V dropped = lowest[0];
  LIFTCORE_UNROLL
  for (int axis = 1; axis < Axes; ++axis) dropped = dropped + lowest[axis];
  return dropped;
}

// The best label, given the labels chosen behind and the messages from ahead. Where the messages
// leave a region undecided, a small `tilt` for each label upwards pushes all of it the same way.
template <int Axes, class V, class Node>
LIFTCORE_INLINE V choose_label(const Node& node, Index labels, const V (&behind)[Axes], V tilt) {
  V ahead(0), best(0), label(0);
  V distance[Axes];  // the untruncated term, which without truncation may be off by a constant
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) {
    distance[axis] = V(0);
    LIFTCORE_FOR (Index k = 0; Node::kTruncated && k + 1 < labels; ++k)
      distance[axis] =
          distance[axis] + if_less(V(k), behind[axis], node.capacity_behind(axis, k), V(0));
  }
  const auto score_of = [&](V score) LIFTCORE_LAMBDA {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis)
      if constexpr (Node::kTruncated)
        score = score + minimum(distance[axis], node.truncation_behind(axis));
      else
        score = score + distance[axis];
    return score;
  };
  V best_score = score_of(node.cost(0));
  for_each_level<Axes>(node, labels, [&](Index k, const Level<Axes, V>& level) LIFTCORE_LAMBDA {
    ahead = ahead + tilt;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const V capacity = node.capacity_behind(axis, k);
      ahead = ahead + level.returned[axis];
      distance[axis] = distance[axis] + if_less(label, behind[axis], V(0) - capacity, capacity);
    }
    label = label + V(1);
    const V score = score_of(level.cost + ahead);
    best = if_less(score, best_score, label, best);
    best_score = minimum(score, best_score);
  });
  return best;
}

constexpr int kMomentumBits = 5;

// Moves a message on by momentum / 32 times its last change, saturating at -limit - 1 and limit.
template <class Value>
LIFTCORE_INLINE Value extrapolate(Value message, Value previous, Value momentum, Value limit) {
  const Value change = minimum(maximum(message - previous, -limit - 1), limit);
  const Value step = (change * momentum + (1 << (kMomentumBits - 1))) >> kMomentumBits;
  return minimum(maximum(message + step, -limit - 1), limit);
}

}  // namespace liftcore
