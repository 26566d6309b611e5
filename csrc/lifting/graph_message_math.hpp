// TRW-S on any graph, with the lanes across a node's labels: the work at one node. The scheme and
// its bound are those of message_math.hpp, and all numbers are integers here too.
//
// A node gives each edge ahead the share 1 / max(edges ahead, edges behind) of its belief. What is
// left stays at the node, where its least entry is 0. An edge keeps only its latest message, whose
// entries lie between 0 and the edge's capacity.
//
// Lanes is a register of labels on the CPU, and a single number on the GPU. OneLane shows what it
// has. See docs/theory/graphs.md.
#pragma once

#include "labelling/graph.hpp"

namespace liftcore {

// Value is int32 or int64, and Real is the floating-point type of that size.
struct GraphMessages {
  int value_bytes;
  Index stride;    // the labels, padded to whole registers with ones that cost `ceiling`
  void* cost;      // Value [node][stride]
  void* current;   // Value [edge][stride]
  void* previous;  // what the forward sweep before this one found there
  void* capacity;  // Value [edge]: the most that it costs
  void* slope;     // Real [edge]: its weight, in units; null for the Potts term
  // Real, from 0 to 1, or infinite. For a table [twice the table, plus 1 if
  // transposed][label][stride]. For a linear term the labels' places, and then the steps between
  // them.
  const void* prices;
  double momentum, tilt;
  std::int32_t* labelling;  // written by the backward sweep, unless it is null
};

// How the user's numbers become integers.
struct GraphUnits {
  double per_unit;
  double ceiling;         // of a cost, in units
  double most;            // of a capacity, before it is put into units
  double price_scale;     // the price that 1 stands for in `prices`
  const double* largest;  // each table's largest entry, or the one of another term
};

template <class Integer, class Float>
struct OneLane {
  using Value = Integer;
  using Real = Float;
  using V = Value;
  static constexpr int kCount = 1;

  template <class T>
  static LIFTCORE_INLINE T load(const T* from) {
    return *from;
  }
  static LIFTCORE_INLINE void store(Value* to, V value) { *to = value; }
  static LIFTCORE_INLINE V smaller(V a, V b) { return minimum(a, b); }
  static LIFTCORE_INLINE V least(V value) { return value; }
  static LIFTCORE_INLINE Value first(V value) { return value; }
  static LIFTCORE_INLINE V scaled(V value, Real factor) { return V(value * factor); }
  static LIFTCORE_INLINE V priced(Real price, Real weight, Real most) {
    return V(minimum(price * weight, most));
  }
};

template <class Lanes, int Blocks, EdgeTerm Term>
class GraphNode {
  using Value = typename Lanes::Value;
  using Real = typename Lanes::Real;
  using V = typename Lanes::V;
  static constexpr int kCount = Lanes::kCount;

 public:
  // `scratch` has room for two numbers for each label. `Blocks` is stride / kCount, or 0 for any.
  LIFTCORE_INLINE GraphNode(const Graph& graph, const GraphMessages& messages, Index node,
                            Value* scratch)
      : graph_(graph),
        messages_(messages),
        around_(graph, node),
        node_(node),
        stride_(Blocks ? Blocks * kCount : messages.stride),
        scratch_(scratch) {}

  // Sends the messages ahead, and returns what they add to the bound.
  template <bool Forward>
  LIFTCORE_INLINE std::int64_t visit() const {
    V held[Blocks + 1];
    V* const belief = Blocks ? held : reinterpret_cast<V*>(scratch_);
    const int begin = Forward ? around_.earlier : 0,
              end = Forward ? around_.count : around_.earlier;
    for_blocks([&](Index i) LIFTCORE_LAMBDA { belief[i] = Lanes::load(cost() + i * kCount); });
    for (int k = begin; k < end; ++k) {
      Value *const returned = message(k), *const previous =
                                              static_cast<Value*>(messages_.previous) +
                                              around_.edges[k] * stride_;
      for_blocks([&](Index i) LIFTCORE_LAMBDA {
        V own = Lanes::load(returned + i * kCount);
        if (Forward) {
          const V change = own - Lanes::load(previous + i * kCount);
          Lanes::store(previous + i * kCount, own);
          Lanes::store(returned + i * kCount,
                       own += Lanes::scaled(change, Real(messages_.momentum)));
        }
        belief[i] += own;
      });
    }
    if (!Forward && messages_.labelling) messages_.labelling[node_] = best_label(belief);
    for (int k = Forward ? 0 : end; k < (Forward ? begin : around_.count); ++k)
      for_blocks([&](Index i)
                     LIFTCORE_LAMBDA { belief[i] += Lanes::load(message(k) + i * kCount); });

    const V least = least_of([&](Index i) LIFTCORE_LAMBDA { return belief[i]; });
    const Real share = Real(shrink<Real>(4)) /
                       maximum(maximum(around_.earlier, around_.count - around_.earlier), 1);
    for_blocks([&](Index i)
                   LIFTCORE_LAMBDA { belief[i] = Lanes::scaled(belief[i] - least, share); });
    std::int64_t dropped = Lanes::first(least);
    for (int k = begin; k < end; ++k) dropped += send(k, belief);
    return dropped;
  }

 private:
  template <class Work>
  LIFTCORE_INLINE void for_blocks(Work work) const {
    LIFTCORE_UNROLL_TWICE
    for (Index i = 0; i < (Blocks ? Blocks : stride_ / kCount); ++i) work(i);
  }

  // Returns it in every lane.
  template <class Block>
  LIFTCORE_INLINE V least_of(Block block) const {
    V least = block(0);
    for_blocks([&](Index i) LIFTCORE_LAMBDA { least = Lanes::smaller(least, block(i)); });
    return Lanes::least(least);
  }

  LIFTCORE_INLINE const Value* cost() const {
    return static_cast<Value*>(messages_.cost) + node_ * stride_;
  }
  LIFTCORE_INLINE Value* message(int k) const {
    return static_cast<Value*>(messages_.current) + around_.edges[k] * stride_;
  }
  LIFTCORE_INLINE Value capacity(int k) const {
    return static_cast<Value*>(messages_.capacity)[around_.edges[k]];
  }
  LIFTCORE_INLINE Real slope(int k) const {
    return static_cast<Real*>(messages_.slope)[around_.edges[k]];
  }
  LIFTCORE_INLINE const Real* prices() const { return static_cast<const Real*>(messages_.prices); }

  // The rows are the labels of this node, or else of the other one.
  LIFTCORE_INLINE const Real* table(int k, bool own_rows) const {
    return prices() + graph_.table_from(around_.edges[k], (around_.others[k] > node_) == own_rows) *
                          graph_.labels * stride_;
  }

  // Replaces the returned message by the lower envelope of h = share - returned. Returns the
  // constant that it drops.
  LIFTCORE_INLINE std::int64_t send(int k, const V* share) const {
    Value* const out = message(k);
    const Value most = capacity(k);
    const auto height = [&](Index i)
                            LIFTCORE_LAMBDA { return share[i] - Lanes::load(out + i * kCount); };
    const V least = least_of(height), top = most - V{};
    Value* const heights = Term == kTableTerm ? scratch_ + stride_ : out;
    for_blocks([&](Index i) LIFTCORE_LAMBDA {
      Lanes::store(heights + i * kCount, Lanes::smaller(height(i) - least, top));
    });
    if constexpr (Term == kLinearTerm) {
      const Real weight = slope(k), *const steps = prices() + stride_;
      const auto price = [&](Index l) LIFTCORE_LAMBDA {
        return Value(minimum(weight * steps[l], Real(most)));
      };
      // The passes upwards and downwards are two chains, which the processor runs at once.
      const Index last = graph_.labels - 1;
      Value rising = out[0], falling = out[last];
      for (Index l = 1; l <= last; ++l) {
        out[l] = rising = minimum<Value>(out[l], rising + price(l - 1));
        out[last - l] = falling = minimum<Value>(out[last - l], falling + price(last - l));
      }
    }
    if constexpr (Term == kTableTerm) {
      V held[Blocks + 1];
      V* const lowest = Blocks ? held : reinterpret_cast<V*>(out);
      const Real weight = slope(k), *row = table(k, true);
      for_blocks([&](Index i) LIFTCORE_LAMBDA { lowest[i] = top; });
      for (Index label = 0; label < graph_.labels; ++label, row += stride_)
        if (Blocks == 1 || heights[label] < most)
          for_blocks([&](Index i) LIFTCORE_LAMBDA {
            lowest[i] = Lanes::smaller(
                lowest[i],
                heights[label] + Lanes::priced(Lanes::load(row + i * kCount), weight, Real(most)));
          });
      const V floor = least_of([&](Index i) LIFTCORE_LAMBDA { return lowest[i]; });
      for_blocks([&](Index i)
                     LIFTCORE_LAMBDA { Lanes::store(out + i * kCount, lowest[i] - floor); });
      return Lanes::first(least + floor);
    }
    return Lanes::first(least);
  }

  // The label that pays least in a backward sweep, given the labels behind and the messages from
  // ahead.
  LIFTCORE_INLINE std::int32_t best_label(const V* ahead) const {
    Value* const scores = scratch_ + stride_;
    for_blocks([&](Index i) LIFTCORE_LAMBDA { Lanes::store(scores + i * kCount, ahead[i]); });
    for (int k = around_.earlier; k < around_.count; ++k) {
      const std::int32_t theirs = messages_.labelling[around_.others[k]];
      if constexpr (Term == kPottsTerm) {
        scores[theirs] -= capacity(k);
      } else {
        const Real* const row = Term == kTableTerm ? table(k, false) + theirs * stride_ : prices();
        for_blocks([&](Index i) LIFTCORE_LAMBDA {
          auto price = Lanes::load(row + i * kCount);
          if (Term == kLinearTerm)
            price = price > row[theirs] ? price - row[theirs] : row[theirs] - price;
          Lanes::store(scores + i * kCount, Lanes::load(scores + i * kCount) +
                                                Lanes::priced(price, slope(k), Real(capacity(k))));
        });
      }
    }
    const std::int64_t tilt = messages_.tilt;
    std::int64_t least = scores[0];
    std::int32_t best = 0;
    LIFTCORE_FOR (std::int32_t label = 1; label < graph_.labels; ++label) {
      const std::int64_t score = scores[label] + tilt * label;
      best = score < least ? label : best, least = minimum(least, score);
    }
    return best;
  }

  const Graph& graph_;
  const GraphMessages& messages_;
  const Incidence around_;
  const Index node_, stride_;
  Value* const scratch_;
};

}  // namespace liftcore
