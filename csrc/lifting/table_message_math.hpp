// Message passing for anisotropic quadratic, Huber and Lipschitz terms: the work at one pixel.
//
// The scheme and the Node are those of message_math.hpp, but a message has a floating-point value
// for each label, the least of them 0. All that is added up is then positive, so rounding errors
// are relative, and shrinking each result by a few of them keeps the bound true.
//
// node.outlet(edge, labels) returns what sends along that edge, as a function of (label, message).
// `capacity` multiplies an entry of node.pairs(edge), the table of the term for two labels. For a
// Lipschitz term that is their distance, and a product above 1 forbids the pair.
#pragma once

#include <limits>

#include "lifting/message_math.hpp"
#include "lifting/message_units.hpp"

namespace liftcore {

// Labels are taken in blocks, of sources and of targets.
constexpr int kPairBlock = 8;

LIFTCORE_INLINE Index table_scratch(Index labels) {
  return labels + divide_up(labels, kPairBlock) * (kPairBlock + 1);
}

template <bool Hard, class V>
LIFTCORE_INLINE V pair_term(V capacity, V entry) {
  return Hard ? if_less(V(1), capacity * entry, V(kForbidden), V(0)) : capacity * entry;
}

// Sends, for each label b, the least of height(a) + term(a, b). The search goes outwards from b's
// own block, and skips the blocks whose `lowest` height cannot win in any lane.
template <bool Hard, class Outlet, class V, class Real, class Scratch>
LIFTCORE_INLINE_ON_GPU void send_envelope(const Outlet send, const V capacity,
                                          const PairTable<Real> pairs, Index labels, Scratch height,
                                          Scratch lowest) {
  const Index blocks = divide_up(labels, kPairBlock);
  LIFTCORE_FOR (Index block = 0; block < blocks; ++block) {
    const Index first = block * kPairBlock;
    V best[kPairBlock], worst;
    LIFTCORE_UNROLL
    for (int i = 0; i < kPairBlock; ++i) best[i] = first + i < labels ? V(kForbidden) : V(0);
    const auto try_block = [&](Index from) LIFTCORE_LAMBDA {
      LIFTCORE_FOR (Index a = from * kPairBlock; a < minimum((from + 1) * kPairBlock, labels);
                    ++a) {
        const V source = height[a];
        const Real* entries = pairs.row(a) + first;
        LIFTCORE_UNROLL
        for (int i = 0; i < kPairBlock; ++i)
          best[i] = minimum(best[i], source + pair_term<Hard>(capacity, V(entries[i])));
      }
      worst = best[0];
      LIFTCORE_UNROLL
      for (int i = 1; i < kPairBlock; ++i) worst = maximum(worst, best[i]);
    };
    // Returns whether a block beyond this one may still win.
    const auto consider = [&](Index from, Index nearest, Index target) LIFTCORE_LAMBDA {
      const V fare = pair_term<Hard>(capacity, V(pairs.row(nearest)[target]));
      if (!any_above(worst, fare)) return false;
      if (any_above(worst, fare + lowest[from])) try_block(from);
      return true;
    };
    try_block(block);
    bool down = true, up = true;
    LIFTCORE_FOR (Index away = 1; down || up; ++away) {
      const Index below = block - away, above = block + away;
      down = down && below >= 0 && consider(below, (below + 1) * kPairBlock - 1, first);
      up = up && above < blocks && consider(above, above * kPairBlock, first + kPairBlock - 1);
    }
    LIFTCORE_UNROLL
    for (int i = 0; i < kPairBlock; ++i)
      if (first + i < labels)
        send(first + i, best[i] * V(1 - 4 * std::numeric_limits<Real>::epsilon()));
  }
}

template <int Edges, class Node>
LIFTCORE_INLINE auto belief_at(const Node& node, Index label) {
  auto belief = node.cost(label);
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge)
    belief = belief + node.arrived(edge, label) + node.returned(edge, label);
  return belief;
}

// The share of a belief that one of `parts` edges gets, less what rounding may have added.
template <class Real>
LIFTCORE_INLINE Real belief_share(int parts) {
  return (1 - (8 + 2 * parts) * std::numeric_limits<Real>::epsilon()) / parts;
}

// As send_messages(). The constants that were dropped go to `dropped`, one for each edge.
template <int Edges, class Real, class Node, class Scratch, class Drop>
LIFTCORE_INLINE void send_table_messages(const Node& node, Index labels, bool hard, Scratch scratch,
                                         Drop dropped) {
  using V = decltype(node.cost(0));
  const Index blocks = divide_up(labels, kPairBlock);
  const Scratch share = scratch, height = share + labels, lowest = height + blocks * kPairBlock;
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) {
    const V belief = belief_at<Edges>(node, l);
    // No labelling uses a forbidden label, so it may stay forbidden whatever is subtracted.
    share[l] = if_less(belief, V(kForbidden / 2), belief * V(belief_share<Real>(Edges)),
                       V(4 * kForbidden));
  }
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    V least(kForbidden);
    LIFTCORE_FOR (Index block = 0; block < blocks; ++block) {
      V low(kForbidden);
      LIFTCORE_FOR (Index l = block * kPairBlock; l < minimum((block + 1) * kPairBlock, labels);
                    ++l)
        low = minimum(low, height[l] = share[l] - node.returned(edge, l));
      least = minimum(least, lowest[block] = low);
    }
    LIFTCORE_FOR (Index l = 0; l < labels; ++l) height[l] = height[l] - least;
    LIFTCORE_FOR (Index block = 0; block < blocks; ++block) lowest[block] = lowest[block] - least;
    dropped(least);
    const V capacity = node.capacity_ahead(edge, 0);
    if (hard)
      send_envelope<true>(node.outlet(edge, labels), capacity, node.pairs(edge), labels, height,
                          lowest);
    else
      send_envelope<false>(node.outlet(edge, labels), capacity, node.pairs(edge), labels, height,
                           lowest);
  }
}

template <int Edges, class Real, class Node>
LIFTCORE_INLINE Real least_table_belief(const Node& node, Index labels) {
  Real least = kForbidden;
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) least = minimum(least, belief_at<Edges>(node, l));
  return least * belief_share<Real>(1);
}

// As choose_label(). A label out of a neighbour's reach is dear, but better than a forbidden one.
template <int Edges, class Real, class V, class Node>
LIFTCORE_INLINE V choose_table_label(const Node& node, Index labels, bool hard,
                                     const V (&behind)[Edges], V tilt) {
  V best_score(16 * kForbidden), best(0);
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) {
    V score = node.cost(l) + tilt * V(l);
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Edges; ++edge) {
      V term = node.capacity_behind(edge, 0) * look_up(node.pairs(edge).row(l), behind[edge]);
      if (hard) term = if_less(V(1), term, V(kLargestFinite) * minimum(term, V(1e9)), V(0));
      score = score + node.returned(edge, l) + term;
    }
    best = if_less(score, best_score, V(l), best);
    best_score = minimum(score, best_score);
  }
  return best;
}

// As extrapolate(). Only a forbidden label stays forbidden, and no other becomes so.
template <class Real>
LIFTCORE_INLINE Real extrapolate_floats(Real message, Real previous, Real momentum) {
  const Real moved = message + (message - previous) * (momentum / (1 << kMomentumBits));
  return message < Real(kForbidden / 2) ? minimum(maximum(moved, Real(0)), Real(kForbidden / 32))
                                        : message;
}

}  // namespace liftcore
