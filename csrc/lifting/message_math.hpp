// Sequential tree-reweighted message passing for anisotropic TV: the work at one pixel.
//
// Everything is an integer, so the bound holds exactly. A message m is stored as its differences
// m(k + 1) - m(k), with m(0) = 0. These are the flows through the layers of Ishikawa's graph: each
// lies within its edge's capacity, and so fits a short integer.
//
// A Node provides, for level k (between labels k and k + 1):
//   cost(label)
//   arrived(axis, k)          the flow from the neighbour that this sweep has passed
//   returned(axis, k)         the flow from the neighbour still to come, left by the last sweep
//   capacity_ahead(axis, k), capacity_behind(axis, k)
//   send(axis, k, flow)       overwrites `returned`
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// Splits a belief among the axes' chains. The shares add up exactly, and are about equal.
template <int Axes, class V>
LIFTCORE_INLINE void share_out(V belief, V (&share)[Axes]) {
  const V part = Axes == 2 ? belief >> 1 : (belief >> 2) + (belief >> 4) + (belief >> 6);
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
// h(a) + capacity * |a - b| >= m(b) + constant, so the messages cancel.
template <int Axes, class V, class Node>
LIFTCORE_INLINE V send_messages(const Node& node, Index labels, V* envelope) {
  V arrived(0), returned[Axes], lowest[Axes];
  share_out(node.cost(0), lowest);
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis) returned[axis] = V(0);

  LIFTCORE_UNROLL_TWICE
  for (Index k = 0; k + 1 < labels; ++k) {
    V belief = node.cost(k + 1), share[Axes];
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      arrived = arrived + node.arrived(axis, k);
      returned[axis] = returned[axis] + node.returned(axis, k);
      belief = belief + returned[axis];
    }
    share_out(belief + arrived, share);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      envelope[k * Axes + axis] = lowest[axis];
      lowest[axis] =
          minimum(share[axis] - returned[axis], lowest[axis] + node.capacity_ahead(axis, k));
    }
  }

  LIFTCORE_UNROLL_TWICE
  for (Index k = labels - 2; k >= 0; --k) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const V below =
          minimum(envelope[k * Axes + axis], lowest[axis] + node.capacity_ahead(axis, k));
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
  V neighbours(0), best_score = node.cost(0), best(0), label(0);
  LIFTCORE_UNROLL_TWICE
  for (Index k = 0; k + 1 < labels; ++k) {
    V rise = tilt;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const V flow = node.returned(axis, k), capacity = node.capacity_behind(axis, k);
      rise = rise + if_less(label, behind[axis], flow - capacity, flow + capacity);
    }
    neighbours = neighbours + rise;
    label = label + V(1);
    const V score = node.cost(k + 1) + neighbours;
    best = if_less(score, best_score, label, best);
    best_score = minimum(score, best_score);
  }
  return best;
}

constexpr int kMomentumBits = 5;

// Moves a flow on by momentum / 32 times its last change, saturating at -limit - 1 and limit.
template <class Value>
LIFTCORE_INLINE Value extrapolate(Value flow, Value previous, Value momentum, Value limit) {
  const Value change = minimum(maximum(flow - previous, -limit - 1), limit);
  const Value step = (change * momentum + (1 << (kMomentumBits - 1))) >> kMomentumBits;
  return minimum(maximum(flow + step, -limit - 1), limit);
}

}  // namespace liftcore
