// TRW-S with the lanes across a node's labels: the work at one node. The scheme and its bound are
// those of message_math.hpp, but a message has a number for each label, the least of them 0.
//
// A node's update is written over two parts. Its Edges are the topology: which neighbours a sweep
// has passed, and where their messages are kept. Its Term sends a message, and prices a label.
// Costs and weights are small enough for every sum at a node to fit 16 bits.
#pragma once

#include "labelling/problem.hpp"
#include "lifting/message_math.hpp"

namespace liftcore {

using Short = std::int16_t;

constexpr int kLargestMessage = 4000;

struct LabelLanes {
  std::int16_t* current;    // [edge][label]: the latest message on that edge
  std::int16_t* previous;   // what the forward sweep before this one found there
  int momentum;             // in 32nds
  std::int32_t* labelling;  // written by the backward sweep, unless it is null
  std::int64_t* bound;      // the backward sweep adds to it
};

// The edges of a pixel in an image, in a sweep. A neighbour is -1 off the grid.
struct ImageEdges {
  static constexpr int kEachWay = 2;

  Index node, ahead[kEachWay], behind[kEachWay];

  LIFTCORE_INLINE ImageEdges(const Problem& problem, Index x, Index y, bool forward)
      : node(y * problem.shape[0] + x) {
    const Index at[] = {x, y};
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kEachWay; ++axis) {
      const Index before = at[axis] > 0 ? node - problem.stride[axis] : -1;
      const Index after = at[axis] + 1 < problem.shape[axis] ? node + problem.stride[axis] : -1;
      ahead[axis] = forward ? after : before, behind[axis] = forward ? before : after;
    }
  }

  LIFTCORE_INLINE Index number(int way, Index other) const {
    return minimum(node, other) * kEachWay + way;
  }

  LIFTCORE_INLINE Short weight(const Problem& problem, int way, Index other) const {
    return static_cast<Short>(problem.pixel_weight(minimum(node, other), way));
  }
};

// The truncated distance between the candidates of two nodes. `read(numbers)` takes a V from a
// number for each label: all of them on the CPU, and one on the GPU.
template <class V, class Read>
struct CandidateTerm {
  const Short* candidates;
  Short limit;
  Read read;

  // For each label of `node`, the term with one label of `other`, at a weight of 1.
  LIFTCORE_INLINE V to_label(Index node, Index other, int label) const {
    const Short *all = candidates + node * 2 * kCandidates,
                *one = candidates + other * 2 * kCandidates + label;
    const V down = read(all) - V(one[0]), across = read(all + kCandidates) - V(one[kCandidates]);
    return minimum(absolute(down) + absolute(across), V(limit));
  }

  // The message from `node` to `other`. The least of the `heights` is 0.
  LIFTCORE_INLINE V envelope(Index node, Index other, V weight, const Short* heights) const {
    V lowest = V(limit) * weight;
    LIFTCORE_UNROLL
    for (int label = 0; label < kCandidates; ++label)
      lowest = minimum(lowest, V(heights[label]) + to_label(other, node, label) * weight);
    return lowest;
  }
};

template <class V, class Edges, class Term>
struct LaneNode {
  static constexpr int kWays = Edges::kEachWay;

  const Problem& problem;
  const LabelLanes& lanes;
  const Edges edges;
  const Term term;

  LIFTCORE_INLINE Index start_of(int way, Index other) const {
    return edges.number(way, other) * kCandidates;
  }
  LIFTCORE_INLINE V received(int way, Index other) const {
    return other < 0 ? V(0) : term.read(lanes.current + start_of(way, other));
  }
  LIFTCORE_INLINE V cost() const {
    return term.read(static_cast<const Short*>(problem.cost) + edges.node * kCandidates);
  }

  // Splits the belief exactly among the edges ahead, and takes off what each has returned. A
  // forward sweep first moves those messages on, and hands the old ones to keep(place, message).
  template <class Keep>
  LIFTCORE_INLINE void find_heights(bool forward, V (&heights)[kWays], Keep keep) const {
    V belief = cost(), returned[kWays];
    LIFTCORE_UNROLL
    for (int way = 0; way < kWays; ++way) {
      returned[way] = received(way, edges.ahead[way]);
      if (forward && edges.ahead[way] >= 0) {
        Short* previous = lanes.previous + start_of(way, edges.ahead[way]);
        const V change = clamp(returned[way] - term.read(previous), V(-1023), V(1023));
        keep(previous, returned[way]);
        const V step = (change * V(lanes.momentum) + V(16)) >> kMomentumBits;
        returned[way] = clamp(returned[way] + step, V(0), V(kLargestMessage));
      }
      belief = belief + returned[way] + received(way, edges.behind[way]);
    }
    share_out(belief, heights);
    LIFTCORE_UNROLL
    for (int way = 0; way < kWays; ++way) heights[way] = heights[way] - returned[way];
  }

  LIFTCORE_INLINE V message(int way, const Short* heights) const {
    const Index other = edges.ahead[way];
    return term.envelope(edges.node, other, V(edges.weight(problem, way, other)), heights);
  }

  // What each label pays, given the labels behind and the messages from ahead.
  LIFTCORE_INLINE V score() const {
    V sum = cost();
    LIFTCORE_UNROLL
    for (int way = 0; way < kWays; ++way) {
      sum = sum + received(way, edges.ahead[way]);
      if (const Index other = edges.behind[way]; other >= 0)
        sum = sum + term.to_label(edges.node, other, lanes.labelling[other]) *
                        V(edges.weight(problem, way, other));
    }
    return sum;
  }
};

template <class V, class Read>
LIFTCORE_INLINE auto candidate_node(const Problem& problem, const LabelLanes& lanes, Index x,
                                    Index y, bool forward, Read read) {
  return LaneNode<V, ImageEdges, CandidateTerm<V, Read>>{
      problem, lanes, {problem, x, y, forward}, {problem.candidates, Short(problem.limit), read}};
}

}  // namespace liftcore
