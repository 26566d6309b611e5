// Message passing for anisotropic terms on the GPU: a thread for each pixel, a launch for each
// colour.
// Variants: AXES=1,2,3 ENTRY_BYTES=2,4,8 TABULATED=0 TRUNCATED=0,1
// Variants: AXES=1,2,3 ENTRY_BYTES=4,8 TABULATED=1 TRUNCATED=0
#include "lifting/stripes.cuh"
#include "lifting/table_message_math.hpp"

namespace liftcore {

constexpr int kEntryBytes = LIFTCORE_ENTRY_BYTES;
#if LIFTCORE_TABULATED
using Value = std::conditional_t<kEntryBytes == 8, double, float>;
using NarrowerEntry = float;
using Bound = double;
constexpr double kSlack = 1e-11;  // covers the rounding of the bound's sum, for any GPU's memory
#else
using Value = std::conditional_t<kEntryBytes == 8, std::int64_t, std::int32_t>;
using NarrowerEntry = std::conditional_t<kEntryBytes == 8, std::int32_t, std::int16_t>;
using Bound = std::int64_t;
#endif
using Entry = std::conditional_t<kEntryBytes == 2, std::int16_t, Value>;

// Fills the costs, capacities and step shares, which must start as zeros.
LIFTCORE_KERNEL(64)
load_messages(Problem problem, Stripes stripes) {
  const Index column = thread_index(), colour = column / stripes.per_colour;
  Index at[3];
  const Index pixel = colour < stripes.period
                          ? stripes.locate(problem, colour, column % stripes.per_colour, at)
                          : -1;
  const MessageUnits<Value> units(problem, stripes.scale);
  const auto cost =
      Interleaved<Value>::in(static_cast<Value*>(stripes.cost), column, problem.labels);
  const double least = pixel < 0 ? 0 : problem.least[pixel];
  read_column(problem, pixel,
              [&](Index label, double real) { cost[label] = units.cost(real - least); });
  LIFTCORE_UNROLL
  for (int axis = 0; axis < kAxes; ++axis)
    if (pixel >= 0)
      static_cast<Value*>(stripes.capacity)[axis * stripes.columns() + column] =
          units.capacity(problem, pixel, at[axis], axis);
  for (Index level = column; level + 1 < problem.labels; level += thread_count())
    static_cast<StepShare<Value>*>(stripes.step_share)[level] =
        step_share<Value>(problem, stripes.scale, level);
  LIFTCORE_UNROLL
  for (int axis = 0; axis < kAxes; ++axis)
    if (column == axis)
      static_cast<StepShare<Value>*>(stripes.step_share)[problem.labels + axis] =
          truncation_share<Value>(problem, stripes.scale, axis);
}

LIFTCORE_KERNEL(256)
widen_messages(const NarrowerEntry* narrower, Entry* message, Index count, Index factor) {
  if (thread_index() < count) message[thread_index()] = narrower[thread_index()] * factor;
}

// Reads or writes some pixels' columns of `length` numbers, which each take `words` of 16 bits.
LIFTCORE_KERNEL(256)
copy_columns(std::int16_t* arrays, std::int16_t* packed, const Index* columns, Index count,
             Index length, int words, int writes) {
  const Index element = thread_index() / words, word = thread_index() % words;
  if (element >= count * length) return;
  const Index column = columns[element / length];
  const Index at = (column & -kWarp) * length + column % kWarp + element % length * kWarp;
  std::int16_t &kept = arrays[at * words + word], &copy = packed[thread_index()];
  writes ? kept = copy : copy = kept;
}

// In a sweep, the pixels of the first colour have all their edges ahead, and those of the last
// colour have all behind. The others have one of each along each axis.
enum Role { kSource, kInner, kSink };

// One pixel, as message_math.hpp sees it.
template <Role TheRole, bool Forward>
class PixelNode {
 public:
  static constexpr int kEdges = TheRole == kInner ? kAxes : 2 * kAxes;
  static constexpr bool kTruncated = LIFTCORE_TRUNCATED;

  LIFTCORE_DEVICE PixelNode(const Problem& problem, const Stripes& stripes, Index colour,
                            const Index (&at)[3], Value momentum)
      : step_share_(static_cast<const StepShare<Value>*>(stripes.step_share)),
        problem_(problem),
        stripes_(stripes),
        momentum_(momentum),
        limit_(stripes.scale.limit) {
    const Index own = colour * stripes.per_colour + thread_index();
    cost_ = Interleaved<Value>::in(static_cast<Value*>(stripes.cost), own, problem.labels);
    const auto edge_at = [&](int axis, bool to_next) {
      Index before[3] = {at[0], at[1], at[2]};
      const Index column = to_next              ? own
                           : --before[axis] < 0 ? stripes.zero_column()
                                                : stripes.column_of(problem, before);
      const auto in = [&](void* messages) {
        return Interleaved<Entry>::in(static_cast<Entry*>(messages), column,
                                      message_length<Value>(problem));
      };
      return Edge{in(stripes.current[axis]), in(stripes.previous[axis]),
                  static_cast<const Value*>(stripes.capacity)[axis * stripes.columns() + column]};
    };
    LIFTCORE_UNROLL
    for (int edge = 0; edge < kEdges; ++edge) {
      if (TheRole != kSink) ahead_[edge] = edge_at(edge % kAxes, (edge < kAxes) == Forward);
      if (TheRole != kSource) behind_[edge] = edge_at(edge % kAxes, (edge < kAxes) != Forward);
    }
  }

  LIFTCORE_DEVICE Value cost(Index label) const { return cost_[label]; }
  LIFTCORE_DEVICE Value arrived(int edge, Index k) const {
    return TheRole == kSource ? 0 : behind_[edge].current[k];
  }

  // The buffers change places before a forward sweep, so `previous` then holds the latest messages,
  // and the sweep overwrites the older ones.
  LIFTCORE_DEVICE Value returned(int edge, Index k) const {
    if (TheRole == kSink) return 0;
    const Edge& to = ahead_[edge];
    return Forward ? moved_on<Value>(to.previous[k], to.current[k]) : to.current[k];
  }

  LIFTCORE_DEVICE PairTable<Value> pairs_ahead(int edge) const {
    return pairs(edge, (edge < kAxes) == Forward);
  }
  LIFTCORE_DEVICE PairTable<Value> pairs_behind(int edge) const {
    return pairs(edge, (edge < kAxes) != Forward);
  }

  LIFTCORE_DEVICE Value truncation_ahead(int edge) const { return truncation(ahead_[edge], edge); }
  LIFTCORE_DEVICE Value truncation_behind(int edge) const {
    return TheRole == kSource ? 0 : truncation(behind_[edge], edge);
  }

  LIFTCORE_DEVICE Value capacity_ahead(int edge, Index k) const {
    return capacity(ahead_[edge], k);
  }
  LIFTCORE_DEVICE Value capacity_behind(int edge, Index k) const {
    return TheRole == kSource ? 0 : capacity(behind_[edge], k);
  }

  LIFTCORE_DEVICE void send(int edge, Index k, Value message) const {
    if (ahead_[edge].widest) ahead_[edge].current[k] = message;  // the zero columns are shared
  }

  LIFTCORE_DEVICE auto outlet(int edge, Index) const {
    return [this, edge](Index k, Value message) { send(edge, k, message); };
  }

 private:
  struct Edge {
    Interleaved<Entry> current, previous;
    Value widest;
  };

  template <class V>
  LIFTCORE_DEVICE V moved_on(V latest, V older) const {
    if constexpr (kTabulated<V>)
      return extrapolate_floats(latest, older, momentum_);
    else
      return extrapolate(latest, older, momentum_, limit_);
  }

  LIFTCORE_DEVICE PairTable<Value> pairs(int edge, bool to_next) const {
    return pair_table<Value>(problem_, stripes_.pairs, stripes_.scale, edge % kAxes, to_next);
  }

  LIFTCORE_DEVICE Value truncation(const Edge& to, int edge) const {
    return scale_down(to.widest, __ldg(step_share_ + problem_.labels + edge % kAxes));
  }

  // Even steps have a share of exactly 1: multiplying by it is cheaper than a branch.
  LIFTCORE_DEVICE Value capacity(const Edge& edge, Index k) const {
    return kTabulated<Value> ? edge.widest : scale_down(edge.widest, __ldg(step_share_ + k));
  }

  Interleaved<Value> cost_;
  Edge behind_[kEdges], ahead_[kEdges];
  const StepShare<Value>* step_share_;
  const Problem& problem_;
  const Stripes& stripes_;
  Value momentum_, limit_;
};

// The envelopes live in shared memory, unless they are too long for that and `spare` is given.
LIFTCORE_DEVICE Interleaved<Value> scratch_of(Value* spare, Index length) {
  extern __shared__ Value envelopes[];
  return Interleaved<Value>::in(spare ? spare : envelopes, spare ? thread_index() : threadIdx.x,
                                length);
}

// Sends the messages, if any, and returns the pixel's part of the bound.
template <Role TheRole, class Node>
LIFTCORE_DEVICE Bound send(const Problem& problem, const Node& node, Value* spare) {
  const Index labels = problem.labels;
#if LIFTCORE_TABULATED
  if (TheRole == kSink) return least_table_belief<Node::kEdges, Value>(node, labels) * (1 - kSlack);
  Bound sum = 0;
  send_table_messages<Node::kEdges, Value>(
      node, labels, problem.penalty == kLipschitz, scratch_of(spare, table_scratch(labels)),
      [&](Bound dropped) { sum += dropped - kSlack * absolute(dropped); });
  return sum;
#else
  if constexpr (TheRole == kSink)
    return least_belief<Node::kEdges>(node, labels);
  else
    return send_messages<Node::kEdges>(node, labels,
                                       scratch_of(spare, (labels - 1) * Node::kEdges));
#endif
}

// Each warp has a total of its own, as floating-point sums depend on their order.
LIFTCORE_DEVICE void add_to_bound(Bound* parts, Bound part) {
  part = reduce_lanes<kWarp>(part, Add());
  if (threadIdx.x == 0) parts[blockIdx.x] += part;
}

template <Role TheRole>
LIFTCORE_DEVICE void forward(const Problem& problem, const Stripes& stripes, Index colour,
                             Value momentum, Value* spare) {
  Index at[3];
  if (stripes.locate(problem, colour, thread_index(), at) < 0) return;
  send<TheRole>(problem, PixelNode<TheRole, true>(problem, stripes, colour, at, momentum), spare);
}

// Returns the pixel's part of the bound, and labels it if there is a `labelling`.
template <Role TheRole>
LIFTCORE_DEVICE Bound backward(const Problem& problem, const Stripes& stripes, Index colour,
                               std::int32_t* labelling, Value tilt, Value* spare) {
  using Node = PixelNode<TheRole, false>;
  Index at[3];
  const Index pixel = stripes.locate(problem, colour, thread_index(), at);
  if (pixel < 0) return 0;
  const Node node(problem, stripes, colour, at, 0);
  if (labelling) {
    Value behind[Node::kEdges];
    LIFTCORE_UNROLL
    for (int edge = 0; edge < Node::kEdges; ++edge) {
      const int axis = edge % kAxes, by = edge < kAxes ? 1 : -1;
      const bool known =
          TheRole != kSource && at[axis] + by >= 0 && at[axis] + by < problem.shape[axis];
      behind[edge] = known ? labelling[pixel + by * problem.stride[axis]] : 0;
    }
#if LIFTCORE_TABULATED
    labelling[pixel] = choose_table_label<Node::kEdges, Value>(
        node, problem.labels, problem.penalty == kLipschitz, behind, tilt);
#else
    labelling[pixel] = choose_label(node, problem.labels, behind, tilt);
#endif
  }
  return send<TheRole>(problem, node, spare);
}

// A block is one warp: envelopes take so much shared memory that few threads fit anyway. The last
// colour of a forward sweep has nothing to send, and needs no kernel.
LIFTCORE_KERNEL(32)
forward_source(Problem problem, Stripes stripes, Value* spare, int momentum) {
  forward<kSource>(problem, stripes, 0, momentum, spare);
}

LIFTCORE_KERNEL(32)
forward_inner(Problem problem, Stripes stripes, Value* spare, int momentum, Index colour) {
  forward<kInner>(problem, stripes, colour, momentum, spare);
}

LIFTCORE_KERNEL(32)
backward_source(Problem problem, Stripes stripes, Value* spare, Bound* bound,
                std::int32_t* labelling, double tilt) {
  add_to_bound(bound,
               backward<kSource>(problem, stripes, stripes.period - 1, labelling, tilt, spare));
}

LIFTCORE_KERNEL(32)
backward_inner(Problem problem, Stripes stripes, Value* spare, Bound* bound,
               std::int32_t* labelling, double tilt, Index colour) {
  add_to_bound(bound, backward<kInner>(problem, stripes, colour, labelling, tilt, spare));
}

LIFTCORE_KERNEL(32)
backward_sink(Problem problem, Stripes stripes, Bound* bound, std::int32_t* labelling,
              double tilt) {
  add_to_bound(bound, backward<kSink>(problem, stripes, 0, labelling, tilt, nullptr));
}

LIFTCORE_KERNEL(256)
finish_bound(const Bound* parts, Index count, Bound* bound) {
  const Bound sum = reduce_array(parts, count, Add());
  if (threadIdx.x == 0) *bound = sum;
}

}  // namespace liftcore
