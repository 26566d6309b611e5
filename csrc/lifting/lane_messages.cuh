// The work of message_math.hpp at one pixel, shared by a group of lanes, with the same results.
//
// Each lane takes a run of labels. With P(l) the sum of an edge's capacities up to label l, the
// lower envelope of h at l is the lesser of P(l) + min(h - P) over the labels up to l, and of min(h
// + P) - P(l) over those from l on. So the lanes need only scans of sums and of minima.
//
// A message's entry at a label is its rise from the label before, and 0 at the first. A Node takes
// a lane's place in its run for a label, and has a `count` of 0 where there is no pixel.
#pragma once

#include <limits>

#include "common/lane_group.cuh"
#include "lifting/message_math.hpp"

namespace liftcore {

// Returns, in the first lane, the sum of the constants that were dropped. A lane's `kept` has room
// for Edges + 1 numbers a label.
template <int Edges, class Value, class Node, class Scratch>
LIFTCORE_DEVICE Value send_in_lanes(const Node& node, LaneGroup group, Scratch kept) {
  constexpr Value kNone = std::numeric_limits<Value>::max();
  const auto own = [&](int i, int edge) -> Value& { return kept[i * (Edges + 1) + edge]; };
  Value received = 0, returned[Edges] = {};
  LIFTCORE_UNROLL_TWICE
  for (int i = 0; i < node.count; ++i) {
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Edges; ++edge) {
      const Value rise = node.returned(edge, i);
      received += rise + node.arrived(edge, i);
      own(i, edge) = returned[edge] += rise;
    }
    own(i, Edges) = node.cost(i) + received;
  }
  received = group.sum_below(received);

  Value position[Edges], below[Edges], above[Edges], ceiling[Edges];
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    returned[edge] = group.sum_below(returned[edge]);
    position[edge] = node.position(node.ahead(edge), node.first + node.count - 1);
    below[edge] = above[edge] = ceiling[edge] = kNone;
  }
  LIFTCORE_FOR (int i = node.count - 1; i >= 0; --i) {
    Value share[Edges];
    share_out(own(i, Edges) + received, share);
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Edges; ++edge) {
      const Value height = share[edge] - (own(i, edge) + returned[edge]);
      below[edge] = minimum(below[edge], height - position[edge]);
      own(i, edge) = above[edge] = minimum(above[edge], height + position[edge]);
      if (Node::kTruncated) ceiling[edge] = minimum(ceiling[edge], height);
      position[edge] -= node.rise(node.ahead(edge), node.first + i);
    }
  }

  Value dropped = 0;
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    const Value from_below = group.scan(below[edge], kNone, Least());
    const Value from_above = group.scan(above[edge], kNone, Least(), false);
    const Value least = Node::kTruncated ? group.reduce(ceiling[edge], Least()) : 0;
    if (!node.count) continue;
    // A jump from the least h costs no more than the truncation.
    const Value most = Node::kTruncated ? least + node.truncation(node.ahead(edge), edge) : kNone;
    Value at = position[edge];  // of the label before the run
    Value before = minimum(minimum(own(0, edge), from_above) - at, most);
    if (node.first)
      before = minimum(before, from_below + at);
    else
      dropped += before;
    LIFTCORE_FOR (int i = 0; i < node.count; ++i) {
      const Value rise = node.rise(node.ahead(edge), node.first + i);
      at += rise;
      const Value value =
          minimum(minimum(minimum(own(i, edge), from_above) - at, most), before + rise);
      node.send(edge, i, value - before);
      before = value;
    }
  }
  return dropped;
}

// What a pixel with no edge ahead adds to the bound, in the first lane.
template <int Edges, class Value, class Node>
LIFTCORE_DEVICE Value least_belief_in_lanes(const Node& node, LaneGroup group) {
  Value arrived = 0, least = std::numeric_limits<Value>::max();
  for (int i = 0; i < node.count; ++i) {
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Edges; ++edge) arrived += node.arrived(edge, i);
    least = minimum(least, node.cost(i) + arrived);
  }
  arrived = group.sum_below(arrived);
  least = group.reduce(node.count ? least + arrived : least, Least());
  return node.count && !node.first ? least : 0;
}

// Of equal scores, the lowest label wins.
template <class Value>
LIFTCORE_DEVICE int best_of_lanes(LaneGroup group, Value score, int label) {
  const Value least = group.reduce(score, Least());
  return group.reduce(score == least ? label : std::numeric_limits<int>::max(), Least());
}

// As choose_label().
template <int Edges, class Value, class Node>
LIFTCORE_DEVICE int choose_in_lanes(const Node& node, LaneGroup group, const int (&behind)[Edges],
                                    Value tilt) {
  Value distance[Edges], ahead = 0, best_score = std::numeric_limits<Value>::max();
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge)
    distance[edge] = node.position(node.behind(edge), node.first - 1) -
                     node.position(node.behind(edge), behind[edge]);
  int best = 0;
  LIFTCORE_FOR (int i = 0; i < node.count; ++i) {
    Value score = node.cost(i) + tilt * (node.first + i);
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Edges; ++edge) {
      ahead += node.returned(edge, i);
      const Value term = absolute(distance[edge] += node.rise(node.behind(edge), node.first + i));
      score += Node::kTruncated ? minimum(term, node.truncation(node.behind(edge), edge)) : term;
    }
    if (score + ahead < best_score) best_score = score + ahead, best = node.first + i;
  }
  ahead = group.sum_below(ahead);
  return best_of_lanes(group, node.count ? best_score + ahead : best_score, best);
}

}  // namespace liftcore
