// The forward and backward sweeps of TRW-S on the CPU.
#include <limits>

#include "common/pack.hpp"
#include "lifting/band_order.hpp"
#include "lifting/messages.hpp"
#include "lifting/table_message_math.hpp"

namespace liftcore {
namespace {

#ifdef __AVX2__
template <class Shorts>
LIFTCORE_INLINE Shorts extrapolate_saturating(Shorts now, Shorts before, Shorts factor) {
#ifdef __AVX512BW__
  const __m512i change = _mm512_subs_epi16((__m512i)now, (__m512i)before);
  return (Shorts)_mm512_adds_epi16((__m512i)now, _mm512_mulhrs_epi16(change, (__m512i)factor));
#else
  const __m256i change = _mm256_subs_epi16((__m256i)now, (__m256i)before);
  return (Shorts)_mm256_adds_epi16((__m256i)now, _mm256_mulhrs_epi16(change, (__m256i)factor));
#endif
}
#endif

// The result overwrites the older messages, so the latest ones need no copy to become the previous.
template <class Value, class Entry>
void extrapolate_messages(const Entry* __restrict latest, Entry* __restrict older, Index count,
                          Value momentum, Value limit) {
  Index i = 0;
#ifdef __AVX2__
  // At the full 16-bit limit, saturating instructions do extrapolate()'s work without widening.
  if (sizeof(Entry) == 2 && limit == std::numeric_limits<std::int16_t>::max()) {
    using Shorts = Pack<std::int16_t, 2 * kLanes>;
    const Shorts factor(static_cast<int>(momentum) << (15 - kMomentumBits));
    for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
      Shorts moved;
      moved.part[0] = extrapolate_saturating(Shorts::load(latest + i).part[0],
                                             Shorts::load(older + i).part[0], factor.part[0]);
      moved.store(older + i);
    }
  }
#endif
  for (; i < count; ++i) {
    if constexpr (kTabulated<Value>)
      older[i] = extrapolate_floats(latest[i], older[i], momentum);
    else
      older[i] = extrapolate<Value>(latest[i], older[i], momentum, limit);
  }
}

// Stores the tabulated messages of one edge. Its type is the same for all axes and both sweeps, so
// that one copy of send_envelope() serves them.
template <class Value, int Lanes>
struct TileOutlet {
  using V = Pack<Value, Lanes>;

  Value* ahead;
  int shift;  // of the lanes: along y, 1 in a forward sweep and -1 in a backward one
  const Value* entering;
  Value* leaving;
  const Value *next_current, *next_previous;

  LIFTCORE_INLINE void operator()(Index k, V message) const {
    __builtin_prefetch(next_current + k * Lanes, 1, 2);
    __builtin_prefetch(next_previous + k * Lanes, 0, 2);
    if (shift > 0)
      leaving[k] = shift_up(message, message)[0], message = shift_up(V(entering[k]), message);
    if (shift < 0) leaving[k] = message[0], message = shift_down(message, V(entering[k]));
    message.store(ahead + k * Lanes);
  }
};

// One tile, as message_math.hpp sees it.
template <class Value, class Entry, int Lanes, int Axes, bool Forward>
struct TileNode {
  using V = Pack<Value, Lanes>;
  using Real = StepShare<Value>;
  static constexpr bool kTruncated = false;

  const Value* costs;
  const Entry* behind[Axes];
  Entry* ahead[Axes];
  V widest_ahead[Axes], widest_behind[Axes];
  const Value* entering;  // the y message for the lane that the shift leaves empty
  Value* leaving;         // the y message that the shift pushes out
  const Value* next_costs;
  const Entry *next_current, *next_previous;    // `Axes` tiles of one axis; the axes take turns
  const PairTable<Value> (*pair_tables)[Axes];  // from an edge's second pixel, and from its first

  LIFTCORE_INLINE PairTable<Value> pairs_ahead(int axis) const {
    return pair_tables[Forward][axis];
  }
  LIFTCORE_INLINE PairTable<Value> pairs_behind(int axis) const {
    return pair_tables[!Forward][axis];
  }
  LIFTCORE_INLINE V cost(Index label) const {
    __builtin_prefetch(next_costs + label * Lanes, 0, 2);
    return V::load(costs + label * Lanes);
  }
  LIFTCORE_INLINE V arrived(int axis, Index k) const { return V::load(behind[axis] + k * Lanes); }
  LIFTCORE_INLINE V returned(int axis, Index k) const { return V::load(ahead[axis] + k * Lanes); }
  LIFTCORE_INLINE V capacity_ahead(int axis, Index) const { return widest_ahead[axis]; }
  LIFTCORE_INLINE V capacity_behind(int axis, Index) const { return widest_behind[axis]; }

  LIFTCORE_INLINE void send(int axis, Index k, V message) const {
    // This loop touches no new memory, so it has time to fetch what comes next.
    if (axis == 0 || axis * Lanes * sizeof(Entry) >= 64) {
      __builtin_prefetch(next_current + (k * Axes + axis) * Lanes, 1, 2);
      if (Forward) __builtin_prefetch(next_previous + (k * Axes + axis) * Lanes, 0, 2);
    }
    if (axis == 1) {
      leaving[k] = Forward ? shift_up(message, message)[0] : message[0];
      message = Forward ? shift_up(V(entering[k]), message) : shift_down(message, V(entering[k]));
    }
    message.store(ahead[axis] + k * Lanes);
  }

  LIFTCORE_INLINE TileOutlet<Value, Lanes> outlet(int axis, Index labels) const {
    const int shift = axis != 1 ? 0 : Forward ? 1 : -1;
    const Entry *soon = next_current + axis * labels * Lanes,
                *before = Forward ? next_previous + axis * labels * Lanes : soon;
    return {ahead[axis], shift, entering, leaving, soon, before};
  }
};

// Likewise, under a truncated term.
template <class Node>
struct TruncatedNode : Node {
  static constexpr bool kTruncated = true;
  const typename Node::Real* truncation_share;

  LIFTCORE_INLINE auto truncation_ahead(int axis) const {
    return scale_down(this->widest_ahead[axis], truncation_share[axis]);
  }
  LIFTCORE_INLINE auto truncation_behind(int axis) const {
    return scale_down(this->widest_behind[axis], truncation_share[axis]);
  }
};

// Likewise, where the steps between the labels differ.
template <class Node>
struct UnevenNode : Node {
  const typename Node::Real* step_share;

  LIFTCORE_INLINE auto capacity_ahead(int axis, Index k) const {
    return scale_down(this->widest_ahead[axis], step_share[k]);
  }
  LIFTCORE_INLINE auto capacity_behind(int axis, Index k) const {
    return scale_down(this->widest_behind[axis], step_share[k]);
  }
};

template <class Value, class Entry, int Lanes, int Axes>
class Sweeper {
  using V = Pack<Value, Lanes>;
  using Real = StepShare<Value>;
  using Place = BandOrder::Place;

 public:
  using Bound = std::conditional_t<kTabulated<Value>, double, std::int64_t>;

  Sweeper(const Problem& problem, const Messages& messages, BandOrder& order)
      : problem_(problem),
        messages_(messages),
        bands_(problem, Lanes),
        levels_(message_length<Value>(problem)),
        look_ahead_(divide_up(48, problem.labels)),
        order_(order),
        envelopes_(order.team(), kTabulated<Value> ? table_scratch(levels_) : levels_ * Axes),
        discarded_(order.team(), levels_),
        band_bounds_(bands_.count),
        no_message_(levels_),
        step_share_(problem.labels) {
    for (Index k = 0; k + 1 < problem.labels; ++k)
      step_share_[k] = step_share<Value>(problem, messages.scale, k);
    for (int axis = 0; axis < Axes; ++axis) {
      truncation_share_[axis] = truncation_share<Value>(problem, messages.scale, axis);
      for (int from_first = 0; kTabulated<Value> && from_first < 2; ++from_first)
        pair_tables_[from_first][axis] =
            pair_table<Value>(problem, messages.pairs, messages.scale, axis, from_first);
    }
  }

  // Without a `bound` to write, it stops after the forward sweep.
  bool iterate(int momentum, Bound* bound, std::int32_t* labelling, Value tilt) {
    tilt_ = tilt;
    momentum_ = momentum;
    labelling_ = labelling;
    for (int axis = 0; axis < Axes; ++axis)
      std::swap(messages_.current[axis], messages_.previous[axis]);
    const auto sweep = [&](Index band, int worker) {
      order_.forward() ? sweep_band<true>(band, worker) : sweep_band<false>(band, worker);
    };
    if (!order_.sweep(true, sweep)) return false;
    if (!bound) return true;
    if (!order_.sweep(false, sweep)) return false;
    *bound = 0;
    for (const Bound part : band_bounds_) *bound += part;
    return true;
  }

 private:
  template <bool Forward>
  __attribute__((noinline)) void sweep_band(Index band, int worker) {
    const Place place = order_.place_of(band);
    Pack<Bound, Lanes> bound(0);
    V chosen(0);
    for (Index done = 0; done < bands_.steps; ++done) {
      if (done % BandOrder::kStepsPerReport == 0 && !order_.report_and_wait(place, done, worker))
        return;
      const Index step = Forward ? done : bands_.steps - 1 - done;
      const auto visit = [&](const auto& node) LIFTCORE_LAMBDA {
        if (!Forward && labelling_) chosen = label_tile(node, place, step, chosen);
        send(node, worker, [&](Pack<Bound, Lanes> dropped) LIFTCORE_LAMBDA {
          if (!Forward) bound = bound + dropped;
        });
      };
      auto node = node_at<Forward>(place, step, worker);
      if (Forward) apply_momentum(bands_.tile(band, step));
      if constexpr (kTabulated<Value>) {
        visit(node);
      } else {
        // The last kind of node serves any term. Rare cases take it, to save compile time.
        const TruncatedNode<decltype(node)> truncated{node, truncation_share_};
        const bool even = messages_.scale.even_steps;
        if (even && problem_.limit == kInfinite)
          visit(node);
        else if (sizeof(Value) == 4 && even)
          visit(truncated);
        else
          visit(UnevenNode<TruncatedNode<decltype(node)>>{truncated, step_share_.data()});
      }
    }
    order_.finish(band);
    band_bounds_[band] = sum_of_lanes(bound);
  }

  template <class Node, class Add>
  LIFTCORE_INLINE void send(const Node& node, int worker, Add add) {
    using Bounds = Pack<Bound, Lanes>;
    const auto widened = [](V dropped) LIFTCORE_LAMBDA {
      Value lanes[Lanes];
      dropped.store(lanes);
      return Bounds::load(lanes);
    };
    if constexpr (kTabulated<Value>) {
      const Bounds slack(rounding_error<double>(Axes * bands_.steps + bands_.count + Lanes));
      send_table_messages<Axes, Value>(node, levels_, problem_.penalty == kLipschitz,
                                       envelopes_.of(worker), [&](V dropped) LIFTCORE_LAMBDA {
                                         add(widened(dropped) - slack * widened(absolute(dropped)));
                                       });
    } else {
      add(widened(send_messages<Axes>(node, problem_.labels, envelopes_.of(worker))));
    }
  }

  Entry* edges(void* buffer, Index tile) const {
    return static_cast<Entry*>(buffer) + tile * levels_ * Lanes;
  }

  // The messages that cross the upper border of `band` at x; null off the grid.
  Value* crossing(Index band, Index x) const {
    if (x < 0 || x >= problem_.shape[0]) return nullptr;
    return static_cast<Value*>(messages_.handover) + (band * problem_.shape[0] + x) * levels_;
  }

  template <bool Forward>
  LIFTCORE_INLINE auto node_at(const Place& place, Index step, int worker) {
    const Index tile = bands_.tile(place.band, step);
    const Value* capacity = static_cast<Value*>(messages_.capacity) + tile * 2 * Axes * Lanes;
    TileNode<Value, Entry, Lanes, Axes, Forward> node;
    node.costs = static_cast<Value*>(messages_.cost) + tile * problem_.labels * Lanes;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const Index after = tile + bands_.edge_offset(axis);
      node.behind[axis] = edges(messages_.current[axis], Forward ? tile : after);
      node.ahead[axis] = edges(messages_.current[axis], Forward ? after : tile);
      node.widest_behind[axis] = V::load(capacity + (Forward ? axis : Axes + axis) * Lanes);
      node.widest_ahead[axis] = V::load(capacity + (Forward ? Axes + axis : axis) * Lanes);
    }
    node.pair_tables = pair_tables_;
    const Index band = place.band;
    node.entering = node.leaving = nullptr;
    if (place.band_behind)
      node.entering = Forward ? crossing(band, step) : crossing(band + 1, step - 1 - Lanes);
    if (place.band_ahead)
      node.leaving = Forward ? crossing(band + 1, step - Lanes) : crossing(band, step - 1);
    if (!node.entering) node.entering = no_message_.data();
    if (!node.leaving) node.leaving = discarded_.of(worker);
    const Index soon = tile + (Forward ? look_ahead_ : -look_ahead_);
    const int turn = step % Axes;
    const Index soon_edges = Forward ? soon + bands_.edge_offset(turn) : soon - (Axes - 1);
    node.next_costs = static_cast<Value*>(messages_.cost) + soon * problem_.labels * Lanes;
    node.next_current = edges(messages_.current[turn], soon_edges);
    node.next_previous = edges(messages_.previous[turn], soon_edges);
    return node;
  }

  LIFTCORE_INLINE void apply_momentum(Index tile) const {
    for (int axis = 0; axis < Axes; ++axis) {
      const Index after = tile + bands_.edge_offset(axis);
      extrapolate_messages<Value>(edges(messages_.previous[axis], after),
                                  edges(messages_.current[axis], after), levels_ * Lanes, momentum_,
                                  messages_.scale.limit);
    }
  }

  // Labels a tile in the backward sweep; `right` holds the labels of the tile before it.
  template <class Node>
  LIFTCORE_INLINE V label_tile(const Node& node, const Place& place, Index step, V right) const {
    V behind[Axes] = {right};
    std::int32_t labels[Lanes];
    if constexpr (Axes > 1)
      behind[1] = shift_down(right, V(order_.label_below(labelling_, place, step)));
    if constexpr (Axes > 2) {
      order_.read_labels_behind(labelling_, place, step, labels);
      behind[2] = V::load(labels);
    }
    V chosen;
    if constexpr (kTabulated<Value>)
      chosen = choose_table_label<Axes, Value>(node, levels_, problem_.penalty == kLipschitz,
                                               behind, V(tilt_));
    else
      chosen = choose_label<Axes>(node, problem_.labels, behind, V(tilt_));
    chosen.store(labels);
    order_.write_labels(labelling_, place, step, labels);
    return chosen;
  }

  const Problem problem_;
  Messages messages_;
  const Bands bands_;
  const Index levels_;
  const Index look_ahead_;  // in tiles, for prefetching
  BandOrder& order_;
  Scratch<V> envelopes_;
  Scratch<Value> discarded_;
  Zeros<Bound> band_bounds_;
  const Zeros<Value> no_message_;
  Zeros<Real> step_share_;  // each label step over the widest one
  Real truncation_share_[Axes];
  PairTable<Value> pair_tables_[2][Axes];
  Value tilt_ = 0;
  int momentum_ = 0;
  std::int32_t* labelling_ = nullptr;
};

}  // namespace

// One forward and one backward sweep for each entry of `momentum`. Writes each iteration's bound,
// in units and less the pixels' least costs, as int64 for TV and else as double. The last one also
// writes `labelling`, if that is not null, with `tilt` units added for each label upwards.
// `current` and `previous` change places in each iteration. If `bounds` is null, only the
// forward sweep runs.
LIFTCORE_CPU_KERNEL
pass_messages(const Problem& problem, const Messages& messages, const int* momentum,
              Index iterations, void* bounds, std::int32_t* labelling, double tilt,
              const Control& control) {
  BandOrder order(problem, messages.lanes, control);
  return with_message_types<kLanes>(
      problem, messages, [&](auto value, auto message, auto lanes, auto axes) {
        Sweeper<decltype(value), decltype(message), lanes.value, axes.value> sweeper(
            problem, messages, order);
        const auto bound = static_cast<typename decltype(sweeper)::Bound*>(bounds);
        for (Index i = 0; i < iterations; ++i)
          if (!sweeper.iterate(momentum[i], bound ? bound + i : nullptr,
                               i + 1 == iterations ? labelling : nullptr, tilt))
            return false;
        return true;
      });
}

}  // namespace liftcore
