// The work of table_message_math.hpp at one pixel, shared by a group of lanes.
//
// The lanes take the labels in turn, and in the search the blocks of targets. A Node has a `count`
// of 0 where there is no pixel, and else of all labels.
#pragma once

#include "lifting/lane_messages.cuh"
#include "lifting/table_message_math.hpp"

namespace liftcore {

LIFTCORE_DEVICE int pixel_scratch(int labels) { return 2 * labels + divide_up(labels, kPairBlock); }

// The lanes share `kept`, which has pixel_scratch() numbers. The first lane calls `dropped`.
template <int Edges, class Real, class Node, class Drop>
LIFTCORE_DEVICE void send_tables_in_lanes(const Node& node, LaneGroup group, bool hard, Real* kept,
                                          Drop dropped) {
  const int labels = node.count, lane = group.lane();
  Real *const share = kept, *const height = share + labels, *const lowest = height + labels;
  LIFTCORE_FOR (int l = lane; l < labels; l += group.size)
    share[l] = shared_belief<Edges, Real>(node, l);
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    Real least = kForbidden;
    LIFTCORE_FOR (int l = lane; l < labels; l += group.size)
      least = minimum(least, height[l] = share[l] - node.returned(edge, l));
    least = group.reduce(least, Least());
    if (labels && lane == 0) dropped(least);
    __syncwarp();
    LIFTCORE_FOR (int block = lane; block * kPairBlock < labels; block += group.size) {
      Real low = Real(kForbidden) - least;
      LIFTCORE_FOR (int l = block * kPairBlock; l < minimum((block + 1) * kPairBlock, labels); ++l)
        low = minimum(low, height[l] -= least);
      lowest[block] = low;
    }
    __syncwarp();
    const auto outlet = [&](Index label, Real message) { node.send(edge, label, message); };
    const Real capacity = node.ahead(edge);
    const PairTable<Real> pairs = node.pairs_ahead(edge);
    if (hard)
      send_envelope<true>(outlet, capacity, pairs, labels, height, lowest, lane, group.size);
    else
      send_envelope<false>(outlet, capacity, pairs, labels, height, lowest, lane, group.size);
    __syncwarp();
  }
}

// What a pixel with no edge ahead adds to the bound, in the first lane.
template <int Edges, class Real, class Node>
LIFTCORE_DEVICE Real least_table_belief_in_lanes(const Node& node, LaneGroup group) {
  Real least = kForbidden;
  LIFTCORE_FOR (int l = group.lane(); l < node.count; l += group.size)
    least = minimum(least, belief_at<Edges>(node, l));
  least = group.reduce(least, Least());
  return node.count && !group.lane() ? least * belief_share<Real>(1) : 0;
}

template <int Edges, class Real, class Node>
LIFTCORE_DEVICE int choose_table_in_lanes(const Node& node, LaneGroup group, bool hard,
                                          const int (&labels_behind)[Edges], Real tilt) {
  Real behind[Edges], best_score = 16 * kForbidden;
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) behind[edge] = labels_behind[edge];
  int best = 0;
  LIFTCORE_FOR (int l = group.lane(); l < node.count; l += group.size)
    if (const Real score = label_score(node, l, hard, behind, tilt); score < best_score)
      best_score = score, best = l;
  return best_of_lanes(group, best_score, best);
}

}  // namespace liftcore
