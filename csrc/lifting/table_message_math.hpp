// Message passing for the terms that are read from a table: the work at one pixel.
//
// The scheme and the Node are those of message_math.hpp, but a message has a floating-point value
// for each label, the least of them 0. All that is added up is then positive, so rounding errors
// are relative, and shrinking each result by a few of them keeps the bound true.
//
// node.outlet(edge, labels) returns what sends along that edge, as a function of (label, message).
// `capacity` multiplies an entry of node.pairs_ahead(edge) or pairs_behind(edge), whose rows belong
// to this pixel's labels. For a Lipschitz term that is their distance, and a product above 1
// forbids the pair.
// See docs/theory/trws.md.
#pragma once

#include "lifting/message_math.hpp"
#include "lifting/message_units.hpp"

namespace liftcore {

// Labels are taken in blocks, of sources and of targets.
constexpr int kPairBlock = 8;

// Where a parabola's best source may lie more labels away, a hull is quicker than the search.
constexpr int kWidestSearch = 256;

LIFTCORE_INLINE Index table_scratch(Index labels) {
  return labels * (1 + (labels > kWidestSearch)) + divide_up(labels, kPairBlock) * (kPairBlock + 1);
}

template <bool Hard, class V>
LIFTCORE_INLINE V priced(V capacity, V entry) {
  return Hard ? if_less(V(1), capacity * entry, V(kForbidden), V(0)) : capacity * entry;
}

// Sends, for each label b, the least of height(a) + term(a, b). The search goes outwards from b's
// own block, and skips the blocks whose `lowest` height cannot win in any lane. Some height is 0,
// so no message is above the table's dearest entry, and a truncated term ends the search at its
// limit.
template <bool Hard, class Outlet, class V, class Real, class Scratch>
LIFTCORE_INLINE_ON_GPU void send_envelope(const Outlet send, const V capacity,
                                          const PairTable<Real> pairs, Index labels, Scratch height,
                                          Scratch lowest, int first_block = 0, int every = 1) {
  const Index blocks = divide_up(labels, kPairBlock);
  const V ceiling = Hard ? V(kForbidden) : minimum(capacity * V(pairs.most), V(kForbidden));
  LIFTCORE_FOR (Index block = first_block; block < blocks; block += every) {
    const Index first = block * kPairBlock;
    V best[kPairBlock], worst = ceiling;
    LIFTCORE_UNROLL
    for (int i = 0; i < kPairBlock; ++i) best[i] = first + i < labels ? ceiling : V(0);
    const auto try_block = [&](Index from) LIFTCORE_LAMBDA {
      LIFTCORE_FOR (Index a = from * kPairBlock; a < minimum((from + 1) * kPairBlock, labels);
                    ++a) {
        const V source = height[a];
        const Real* entries = pairs.row(a) + first;
        LIFTCORE_UNROLL
        for (int i = 0; i < kPairBlock; ++i)
          best[i] = minimum(best[i], source + priced<Hard>(capacity, V(entries[i])));
      }
      worst = best[0];
      LIFTCORE_UNROLL
      for (int i = 1; i < kPairBlock; ++i) worst = maximum(worst, best[i]);
    };
    // Returns whether a block beyond this one may still win.
    const auto consider = [&](Index from, Index nearest, Index target) LIFTCORE_LAMBDA {
      const V fare = priced<Hard>(capacity, V(pairs.rising ? pairs.row(nearest)[target] : 0));
      if (!any_above(worst, fare)) return false;
      if (any_above(worst, fare + lowest[from])) try_block(from);
      return true;
    };
    if (any_above(worst, lowest[block])) try_block(block);
    bool down = true, up = true;
    LIFTCORE_FOR (Index away = 1; down || up; ++away) {
      const Index below = block - away, above = block + away;
      down = down && below >= 0 && consider(below, (below + 1) * kPairBlock - 1, first);
      up = up && above < blocks && consider(above, above * kPairBlock, first + kPairBlock - 1);
    }
    LIFTCORE_UNROLL
    for (int i = 0; i < kPairBlock; ++i)
      if (first + i < labels) send(first + i, best[i] * V(shrink<Real>(4)));
  }
}

// Writes the same envelope for one pixel under a parabola, in time linear in the labels: see
// Felzenszwalb and Huttenlocher, "Distance Transforms of Sampled Functions" (2012). `result` holds
// the stack of the sources that win somewhere, until it is overwritten from above.
template <class Real, class Heights, class Results>
LIFTCORE_INLINE void parabola_envelope(Heights height, Results result, Real capacity,
                                       const PairTable<Real>& pairs, Index labels) {
  const Real ceiling = capacity * pairs.most;
  const double curvature = double(capacity) * pairs.row(0)[1];
  // From where source b is at least as good as the lower source a.
  const auto crossing = [&](Index a, Index b) LIFTCORE_LAMBDA {
    return ((double(height(b)) - height(a)) / (curvature * (b - a)) + (a + b)) / 2;
  };
  Index top = -1;
  const auto start_of_top = [&]() LIFTCORE_LAMBDA {
    return top > 0 ? std::ceil(crossing(result(top - 1), result(top))) : 0;
  };
  LIFTCORE_FOR (Index b = 0; b < labels; ++b) {
    if (!(height(b) < ceiling)) continue;
    double start = 0;
    while (top >= 0 && (start = std::ceil(crossing(result(top), b))) <= start_of_top()) --top;
    if (top < 0 || start < labels) result(++top) = b;
  }
  // A crossing is off by a few roundings of `labels`. A source that this picks wrongly is at least
  // half the way to the right one from the target, so the error is relative to the message.
  const Real below = shrink<Real>(4) - rounding_error<double>(64 * labels);
  LIFTCORE_FOR (Index b = labels - 1; b >= 0; --top) {
    const Index source = top < 0 ? 0 : result(top), start = start_of_top();
    LIFTCORE_FOR (; b >= start; --b)
      result(b) = minimum(height(source) + capacity * pairs.row(source)[b], ceiling) * below;
  }
}

// Sends by parabola_envelope(), if the search would be long in some lane. Returns whether it did.
template <class Outlet, class V, class Real, class Scratch>
LIFTCORE_OUTLINED bool send_wide_parabola(const Outlet send, const V capacity,
                                          const PairTable<Real> pairs, Index labels, Scratch height,
                                          Scratch result) {
  V highest(0);
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) highest = maximum(highest, V(height[l]));
  const V fare = capacity * V(pairs.row(0)[kWidestSearch]);
  if (!any_above(minimum(highest, capacity * V(pairs.most)), fare)) return false;
  V capacities = capacity;
  LIFTCORE_FOR (unsigned lane = 0; lane < sizeof(V) / sizeof(Real); ++lane) {
    const auto in = [&](V& lanes) -> Real& { return reinterpret_cast<Real*>(&lanes)[lane]; };
    parabola_envelope([&](Index l) { return in(height[l]); },
                      [&](Index l) -> Real& { return in(result[l]); }, in(capacities), pairs,
                      labels);
  }
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) send(l, result[l]);
  return true;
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
  return Real(shrink<Real>(8 + 2 * parts)) / parts;
}

// No labelling uses a forbidden label, so it may stay forbidden whatever is subtracted.
template <int Edges, class Real, class Node>
LIFTCORE_INLINE auto shared_belief(const Node& node, Index label) {
  using V = decltype(node.cost(0));
  const V belief = belief_at<Edges>(node, label);
  return if_less(belief, V(kForbidden / 2), belief * V(belief_share<Real>(Edges)),
                 V(4 * kForbidden));
}

// As send_messages(). The constants that were dropped go to `dropped`, one for each edge.
template <int Edges, class Real, class Node, class Scratch, class Drop>
LIFTCORE_INLINE void send_table_messages(const Node& node, Index labels, bool hard, Scratch scratch,
                                         Drop dropped) {
  using V = decltype(node.cost(0));
  const Index blocks = divide_up(labels, kPairBlock);
  const Scratch share = scratch, height = share + labels, lowest = height + blocks * kPairBlock;
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) share[l] = shared_belief<Edges, Real>(node, l);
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
    const auto outlet = node.outlet(edge, labels);
    const PairTable<Real> pairs = node.pairs_ahead(edge);
    if (hard)
      send_envelope<true>(outlet, capacity, pairs, labels, height, lowest);
    else if (!pairs.parabola || labels <= kWidestSearch ||
             !send_wide_parabola(outlet, capacity, pairs, labels, height, lowest + blocks))
      send_envelope<false>(outlet, capacity, pairs, labels, height, lowest);
  }
}

// A label out of a neighbour's reach is dear, but better than a forbidden one.
template <int Edges, class V, class Node>
LIFTCORE_INLINE V label_score(const Node& node, Index label, bool hard, const V (&behind)[Edges],
                              V tilt) {
  V score = node.cost(label) + tilt * V(label);
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Edges; ++edge) {
    V term =
        node.capacity_behind(edge, 0) * look_up(node.pairs_behind(edge).row(label), behind[edge]);
    if (hard) term = if_less(V(1), term, V(kLargestFinite) * minimum(term, V(1e9)), V(0));
    score = score + node.returned(edge, label) + term;
  }
  return score;
}

// As choose_label().
template <int Edges, class Real, class V, class Node>
LIFTCORE_INLINE V choose_table_label(const Node& node, Index labels, bool hard,
                                     const V (&behind)[Edges], V tilt) {
  V best_score(16 * kForbidden), best(0);
  LIFTCORE_FOR (Index l = 0; l < labels; ++l) {
    const V score = label_score(node, l, hard, behind, tilt);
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
