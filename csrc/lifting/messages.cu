// Message passing for anisotropic terms on the GPU: a group of lanes for each pixel.
// Variants: AXES=1,2,3 ENTRY_BYTES=2,4,8 TABULATED=0 TRUNCATED=0,1
// Variants: AXES=1,2,3 ENTRY_BYTES=4,8 TABULATED=1 TRUNCATED=0
#include "lifting/lane_table_messages.cuh"
#include "lifting/stripes.cuh"

namespace liftcore {

constexpr int kEntryBytes = LIFTCORE_ENTRY_BYTES;
#if LIFTCORE_TABULATED
using Value = std::conditional_t<kEntryBytes == 8, double, float>;
using NarrowerEntry = float;
using Bound = double;
constexpr double kSlack = rounding_error<double>(50000);  // of the bound's sum, on any GPU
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
  const Index pixel =
      colour < stripes.period
          ? Slot(problem, stripes, column % stripes.per_colour).locate(problem, stripes, colour, at)
          : -1;
  const MessageUnits<Value> units(problem, stripes.scale);
  Value* const cost = static_cast<Value*>(stripes.cost) + stripes.start_of(column);
  const double least = pixel < 0 ? 0 : problem.least[pixel];
  read_column(problem, pixel, [&](Index label, double real) {
    cost[stripes.place_of(label)] = units.cost(real - least);
  });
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

// Reads or writes the last `length` labels of some columns. A number takes `words` of 16 bits.
LIFTCORE_KERNEL(256)
copy_columns(Stripes stripes, std::int16_t* arrays, std::int16_t* packed, const Index* columns,
             Index count, Index labels, Index length, int words, int writes) {
  const Index element = thread_index() / words, word = thread_index() % words;
  if (element >= count * length) return;
  const Index at = stripes.start_of(columns[element / length]) +
                   stripes.place_of(labels - length + element % length);
  std::int16_t &kept = arrays[at * words + word], &copy = packed[thread_index()];
  writes ? kept = copy : copy = kept;
}

// In a sweep, the pixels of the first colour have all their edges ahead, and those of the last
// colour have all behind. The others have one of each along each axis.
enum Role { kSource, kInner, kSink };

// One pixel, as one of its lanes sees it. An edge's capacity is that for the widest label step.
template <Role TheRole, bool Forward>
class PixelNode {
 public:
  static constexpr int kEdges = TheRole == kInner ? kAxes : 2 * kAxes;
  static constexpr bool kTruncated = LIFTCORE_TRUNCATED;
  int first, count;  // of the lane's labels

  LIFTCORE_DEVICE PixelNode(const Problem& problem, const Stripes& stripes, const Slot& slot,
                            Index colour, const Index (&at)[3], bool exists, Value momentum)
      : problem_(problem), stripes_(stripes), momentum_(momentum) {
    const int part = kTabulated<Value> ? 0 : LaneGroup{stripes.lanes}.lane();
    const int labels = problem.labels;
    first = part * stripes.run;
    count = !exists ? 0 : kTabulated<Value> ? labels : clamp(labels - first, 0, stripes.run);
    const Index own = exists ? slot.column(stripes, colour) : stripes.zero_column();
    own_ = stripes.start_of(own) + part;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      const Index before = exists && at[axis] > 0
                               ? slot.column_before(problem, stripes, colour, axis)
                               : stripes.zero_column();
      const Value* capacities =
          static_cast<const Value*>(stripes.capacity) + axis * stripes.columns();
      before_[axis] = stripes.start_of(before) + part;
      capacity_[axis][0] = capacities[before], capacity_[axis][1] = capacities[own];
    }
  }

  LIFTCORE_DEVICE Value cost(int i) const {
    return static_cast<const Value*>(stripes_.cost)[own_ + offset(i)];
  }
  LIFTCORE_DEVICE Value arrived(int edge, int i) const {
    return TheRole == kSource ? 0 : entry(stripes_.current, edge, !leads_to_next(edge), i);
  }

  // The buffers change places before a forward sweep, so `previous` then holds the latest messages,
  // and the sweep overwrites the older ones.
  LIFTCORE_DEVICE Value returned(int edge, int i) const {
    if (TheRole == kSink) return 0;
    const Value current = entry(stripes_.current, edge, leads_to_next(edge), i);
    if (!Forward) return current;
    return moved_on<Value>(entry(stripes_.previous, edge, leads_to_next(edge), i), current);
  }

  LIFTCORE_DEVICE void send(int edge, int i, Value message) const {
    // The zero column is shared.
    if (ahead(edge)) entry(stripes_.current, edge, leads_to_next(edge), i) = message;
  }

  LIFTCORE_DEVICE Value ahead(int edge) const {
    return capacity_[edge % kAxes][leads_to_next(edge)];
  }
  LIFTCORE_DEVICE Value behind(int edge) const {
    return TheRole == kSource ? 0 : capacity_[edge % kAxes][!leads_to_next(edge)];
  }
  LIFTCORE_DEVICE Value capacity_behind(int edge, Index) const { return behind(edge); }

  LIFTCORE_DEVICE PairTable<Value> pairs_ahead(int edge) const {
    return pairs(edge, leads_to_next(edge));
  }
  LIFTCORE_DEVICE PairTable<Value> pairs_behind(int edge) const {
    return pairs(edge, !leads_to_next(edge));
  }

  LIFTCORE_DEVICE Value truncation(Value capacity, int edge) const {
    return scale_down(capacity, share(problem_.labels + edge % kAxes));
  }

  // What an edge charges for the step up to a label.
  LIFTCORE_DEVICE Value rise(Value capacity, int label) const {
    if (label == 0) return 0;
    return stripes_.scale.even_steps ? capacity : scale_down(capacity, share(label - 1));
  }

  // And for all steps up to it.
  LIFTCORE_DEVICE Value position(Value capacity, int label) const {
    if (!count || label <= 0) return 0;
    if (stripes_.scale.even_steps) return capacity * label;
    Value sum = 0;
    LIFTCORE_FOR (int level = 0; level < label; ++level) sum += scale_down(capacity, share(level));
    return sum;
  }

 private:
  static LIFTCORE_DEVICE bool leads_to_next(int edge) { return (edge < kAxes) == Forward; }

  LIFTCORE_DEVICE int offset(int i) const { return kTabulated<Value> ? i : i * stripes_.parts; }

  LIFTCORE_DEVICE Entry& entry(void* const (&messages)[3], int edge, bool to_next, int i) const {
    const int axis = edge % kAxes;
    return static_cast<Entry*>(messages[axis])[(to_next ? own_ : before_[axis]) + offset(i)];
  }

  LIFTCORE_DEVICE StepShare<Value> share(Index number) const {
    return __ldg(static_cast<const StepShare<Value>*>(stripes_.step_share) + number);
  }

  template <class V>
  LIFTCORE_DEVICE V moved_on(V latest, V older) const {
    if constexpr (kTabulated<V>)
      return extrapolate_floats(latest, older, momentum_);
    else
      return extrapolate<V>(latest, older, momentum_, stripes_.scale.limit);
  }

  LIFTCORE_DEVICE PairTable<Value> pairs(int edge, bool to_next) const {
    return pair_table<Value>(problem_, stripes_.pairs, stripes_.scale, edge % kAxes, to_next);
  }

  const Problem& problem_;
  const Stripes& stripes_;
  Index own_, before_[kAxes];
  Value capacity_[kAxes][2], momentum_;
};

// A part of a sweep. In two dimensions, a pixel waits only for its own slot and the one before, so
// a block can take several colours between barriers. Each step leaves out one more slot at its
// start, and a second launch takes up the triangle that is `left`.
struct Sweep {
  Index colour;  // the first
  int steps, left;
  int momentum;
  double tilt;
  void* spare;  // scratch, if that is too large for shared memory
  void* bound;  // Bound [warp]: a total for each, as sums of floats depend on their order
  std::int32_t* labelling;  // to write, or null
};

// Sends the messages, if any, and returns the lane's part of the bound.
template <Role TheRole, class Node>
LIFTCORE_DEVICE Bound send(const Problem& problem, const Stripes& stripes, const Sweep& sweep,
                           const Node& node) {
  extern __shared__ Value in_block[];
  Value* const scratch = sweep.spare ? static_cast<Value*>(sweep.spare) : in_block;
  const Index thread = sweep.spare ? thread_index() : threadIdx.x;
  const LaneGroup group{stripes.lanes};
#if LIFTCORE_TABULATED
  if (TheRole == kSink)
    return least_table_belief_in_lanes<Node::kEdges, Value>(node, group) * (1 - kSlack);
  Bound sum = 0;
  send_tables_in_lanes<Node::kEdges>(
      node, group, problem.penalty == kLipschitz,
      scratch + thread / stripes.lanes * pixel_scratch(problem.labels),
      [&](Bound dropped) { sum += dropped - kSlack * absolute(dropped); });
  return sum;
#else
  if (TheRole == kSink) return least_belief_in_lanes<Node::kEdges, Value>(node, group);
  return send_in_lanes<Node::kEdges, Value>(
      node, group, Interleaved<Value>::in(scratch, thread, stripes.run * (Node::kEdges + 1)));
#endif
}

template <Role TheRole, class Node>
LIFTCORE_DEVICE void label_pixel(const Problem& problem, LaneGroup group, const Sweep& sweep,
                                 const Node& node, Index pixel, const Index (&at)[3]) {
  int behind[Node::kEdges];
  LIFTCORE_UNROLL
  for (int edge = 0; edge < Node::kEdges; ++edge) {
    const int axis = edge % kAxes, by = edge < kAxes ? 1 : -1;
    const bool known = TheRole != kSource && pixel >= 0 && at[axis] + by >= 0 &&
                       at[axis] + by < problem.shape[axis];
    behind[edge] = known ? sweep.labelling[pixel + by * problem.stride[axis]] : 0;
  }
#if LIFTCORE_TABULATED
  const int label =
      choose_table_in_lanes(node, group, problem.penalty == kLipschitz, behind, Value(sweep.tilt));
#else
  const int label = choose_in_lanes(node, group, behind, Value(sweep.tilt));
#endif
  if (pixel >= 0 && group.lane() == 0) sweep.labelling[pixel] = label;
}

template <Role TheRole, bool Forward>
LIFTCORE_DEVICE void sweep_colours(const Problem& problem, const Stripes& stripes,
                                   const Sweep& sweep) {
  const Slot slot(problem, stripes, thread_index() / stripes.lanes);
  // Of the slot in its block, counted along the sweep.
  const int place = (Forward ? threadIdx.x : blockDim.x - 1 - threadIdx.x) / stripes.lanes;
  Bound bound = 0;
  LIFTCORE_FOR (int step = sweep.left; step < (TheRole == kInner ? sweep.steps : 1); ++step) {
    if (step > sweep.left) __syncthreads();
    const Index colour = sweep.colour + (Forward ? step : -step);
    const bool due = kAxes == 1 || (place < step) == bool(sweep.left);
    Index at[3] = {};
    const Index pixel = due ? slot.locate(problem, stripes, colour, at) : -1;
    if (!__any_sync(0xffffffff, pixel >= 0)) continue;
    const PixelNode<TheRole, Forward> node(problem, stripes, slot, colour, at, pixel >= 0,
                                           sweep.momentum);
    if (!Forward && sweep.labelling)
      label_pixel<TheRole>(problem, {stripes.lanes}, sweep, node, pixel, at);
    bound += send<TheRole>(problem, stripes, sweep, node);
  }
  if (Forward || !__any_sync(0xffffffff, bound != 0)) return;
  bound = reduce_lanes<kWarp>(bound, Add());
  if (threadIdx.x % kWarp == 0) static_cast<Bound*>(sweep.bound)[thread_index() / kWarp] += bound;
}

// On sm_80 these variants make do with 64 registers, which fills half of a multiprocessor. On some
// other architectures they would spill.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ == 800
constexpr bool kLean = kAxes == 2 && kEntryBytes == 2 && !LIFTCORE_TRUNCATED;
#else
constexpr bool kLean = false;
#endif

// The last colour of a forward sweep has nothing to send, and needs no kernel.
LIFTCORE_KERNEL(128, kLean ? 8 : 1)
forward_source(Problem problem, Stripes stripes, Sweep sweep) {
  sweep_colours<kSource, true>(problem, stripes, sweep);
}

LIFTCORE_KERNEL(512, kLean ? 2 : 1)
forward_inner(Problem problem, Stripes stripes, Sweep sweep) {
  sweep_colours<kInner, true>(problem, stripes, sweep);
}

LIFTCORE_KERNEL(128, kLean ? 8 : 1)
backward_source(Problem problem, Stripes stripes, Sweep sweep) {
  sweep_colours<kSource, false>(problem, stripes, sweep);
}

LIFTCORE_KERNEL(512, kLean ? 2 : 1)
backward_inner(Problem problem, Stripes stripes, Sweep sweep) {
  sweep_colours<kInner, false>(problem, stripes, sweep);
}

LIFTCORE_KERNEL(128, kLean ? 8 : 1)
backward_sink(Problem problem, Stripes stripes, Sweep sweep) {
  sweep_colours<kSink, false>(problem, stripes, sweep);
}

LIFTCORE_KERNEL(256)
finish_bound(const Bound* parts, Index count, Bound* bound) {
  const Bound sum = reduce_array(parts, count, Add());
  if (threadIdx.x == 0) *bound = sum;
}

}  // namespace liftcore
