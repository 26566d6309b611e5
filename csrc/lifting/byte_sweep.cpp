// The sweeps of TRW-S in bytes, with the SIMD lanes across the labels. The scheme and its bound are
// those of message_math.hpp. With the discounts d that have arrived, a pixel's two edges ahead get
//
//   h_x = (cost - d_x - d_y) / 2 + split,   h_y = cost - d_x - d_y - h_x,
//
// which add up exactly, whatever the split is. An edge then sends the discount
//
//   d(b) = max(0, max over a of (min h + jump - h(a) - step * |a - b|)),
//
// so that h(a) + term(a, b) + d(b) >= min h + jump. The right sides add up to the bound.
// See docs/theory/trws.md.
#include "lifting/byte_messages.hpp"

namespace liftcore {
namespace {

// A band's rows run one pixel behind each other, so that their work overlaps in the processor.
constexpr Index kBandRows = 4, kStepsPerReport = 32;

// The first keeps the heights positive, and the second keeps the padding out of reach.
constexpr int kCostBias = 2048, kPaddingCost = 20000;

// Up to this many registers of labels, the loops have fixed lengths. The portable build does
// without, and compiles sooner.
constexpr int kMostRegisters = kRegisterBytes < 32 ? 0 : 4;

constexpr Index kBytesAhead = 512;  // for prefetching

// Zeros lie between the messages, so that a load may start a few labels off either end.
constexpr Index kGapBytes = kByteLanes;

// Writes each label's discount, or that of a label `Away` off less `price` if that is more.
// `source` gives them by the register.
template <int Away, class Source>
LIFTCORE_INLINE void spread(Source source, Index stride, Bytes price, Byte* message) {
  Bytes own = source(0), from_below = byte_window<kByteLanes - Away>(Bytes{}, own);
  const auto finish = [&](Index k, Bytes above) LIFTCORE_LAMBDA {
    const Bytes nearby = larger(from_below, byte_window<Away>(own, above));
    store_lanes(message + k, larger(own, excess(nearby, price)));
    from_below = byte_window<kByteLanes - Away>(own, above), own = above;
  };
  LIFTCORE_UNROLL
  for (Index k = kByteLanes; k < stride; k += kByteLanes) finish(k - kByteLanes, source(k));
  finish(stride - kByteLanes, Bytes{});
}

// A message's discounts spread in two stages, which keep different units of the processor busy. The
// sender shifts registers, and doubles the reach with each pass, up to `away - 1`. The receiver
// loads them `away` and twice `away` labels off, in as many `taps`.
struct Spreading {
  explicit Spreading(int reach) {
    while (3 * away <= reach) away *= 2;
    taps = reach / away;
  }

  int away = 1, taps;
};

class ByteSweeper {
 public:
  ByteSweeper(const ByteMessages& messages, const Control& control)
      : messages_(messages),
        bands_(divide_up(messages.height, kBandRows)),
        team_(control, minimum(bands_, 1 + messages.width * messages.height / 8000)),
        progress_(bands_),
        spreading_(messages.reach),
        along_y_(messages.width * (messages.stride + kGapBytes) + kGapBytes),
        along_x_(team_, kBandRows * (messages.stride + kGapBytes) + kGapBytes),
        heights_(team_, kBandRows * 4 * messages.stride / kByteLanes),
        last_costs_(team_, messages.stride),
        biases_(messages.stride),
        distances_(2 * messages.stride + 2) {
    for (Index label = 0; label < messages.stride; ++label)
      biases_[label - label % kByteLanes + label % kByteLanes / 2 + label % 2 * kByteLanes / 2] =
          label < messages.labels ? kCostBias : kPaddingCost;
    for (Index k = 0; k < 2 * messages.stride; ++k)
      distances_[k % 2 * (messages.stride + 1) + k / 2] =
          minimum<Index>(absolute(k - messages.stride), messages.reach + 1);
  }

  template <bool Forward>
  bool sweep(int momentum, std::int32_t* labelling, std::int64_t& bound) {
    momentum_ = momentum, labelling_ = labelling, bound_ = 0;
    const bool extra = Forward ? momentum > 0 : labelling != nullptr;
    const bool finished = team_.run(bands_, [&](Index band, int worker) {
      extra ? sweep_any_band<Forward, true>(band, worker)
            : sweep_any_band<Forward, false>(band, worker);
    });
    bound = bound_;
    return finished;
  }

 private:
  // A pixel, and the buffers of its visit.
  struct Site {
    Index x, y, pixel;
    Byte* messages[2];  // along x and y: those that have arrived, and then those that it sends
    Words* heights;     // [register][axis][even, odd]
  };

  template <bool Forward, bool Extra, int Registers = kMostRegisters>
  void sweep_any_band(Index band, int worker) {
    if constexpr (Registers > 0)
      if (messages_.stride != Registers * kByteLanes)
        return sweep_any_band<Forward, Extra, Registers - 1>(band, worker);
    sweep_band<Forward, Extra, Registers>(band, worker);
  }

  // `Extra` is the momentum in a forward sweep, and the rounding in a backward one. `Registers` is
  // 0 for any number.
  template <bool Forward, bool Extra, int Registers>
  __attribute__((noinline)) void sweep_band(Index band, int worker) {
    ByteMessages m = messages_;
    if (Registers) m.stride = Registers * kByteLanes;
    const Index top = band * kBandRows, rows = minimum(kBandRows, m.height - top);
    const Index pitch = m.stride + kGapBytes, words = 4 * m.stride / kByteLanes;
    const Spreading spreading = spreading_;
    Byte *const along_x = along_x_.of(worker) + kGapBytes,
                *const along_y = along_y_.data() + kGapBytes,
                *const last_costs = last_costs_.of(worker);
    Words* const heights = heights_.of(worker);
    std::memset(along_x - kGapBytes, 0, kBandRows * pitch + kGapBytes);
    std::int64_t bound = 0;
    for (Index step = 0, steps = m.width + rows - 1; step < steps; ++step) {
      if (step % kStepsPerReport == 0) {
        progress_[band].done.store(step - rows + 1, std::memory_order_release);
        const Index needed = minimum(step + kStepsPerReport, m.width);
        if (band > 0 && !team_.wait_for(progress_[band - 1].done, needed, worker)) return;
      }
      const auto for_rows = [&](auto work) LIFTCORE_LAMBDA {
        for (Index row = maximum<Index>(step + 1 - m.width, 0); row < minimum(rows, step + 1);
             ++row) {
          const Index x = Forward ? step - row : m.width - 1 - step + row;
          const Index y = Forward ? top + row : m.height - 1 - top - row;
          work(Site{x,
                    y,
                    y * m.width + x,
                    {along_x + row * pitch, along_y + x * pitch},
                    heights + row * words},
               row);
        }
      };
      if (!Forward && Extra)
        for_rows([&](const Site& site, Index) LIFTCORE_LAMBDA {
          labelling_[site.pixel] =
              best_label(m, site.x, site.y, costs_at(m, site.pixel, last_costs));
        });
      Words least[kBandRows][2];
      for_rows([&](const Site& site, Index row) LIFTCORE_LAMBDA {
        share_out<Forward, Extra>(m, spreading, site, costs_at(m, site.pixel, last_costs),
                                  least[row]);
      });
      for_rows([&](const Site& site, Index row) LIFTCORE_LAMBDA {
        const int dropped = send<Forward>(m, spreading, site, least[row]);
        if (!Forward && (!m.mask || m.mask[site.pixel])) bound += dropped;
      });
    }
    progress_[band].done.store(m.width, std::memory_order_release);
    bound_ += bound;
  }

  // The last pixels' costs are copied, as a register would reach past their end.
  static LIFTCORE_INLINE const Byte* costs_at(const ByteMessages& m, Index pixel, Byte* copy) {
    const Byte* const cost = m.cost + pixel * m.labels;
    if (__builtin_expect((m.width * m.height - pixel) * m.labels >= m.stride, 1)) return cost;
    return static_cast<Byte*>(std::memcpy(copy, cost, m.labels));
  }

  // The edge to the next pixel along an axis, or else to the one before.
  static LIFTCORE_INLINE const Byte* edge_of(const ByteMessages& m, Index pixel, int axis,
                                             bool next) {
    return edges_at(m, next ? pixel : pixel - (axis ? m.width : 1)) + axis;
  }

  // Takes the discounts that have arrived. Writes the heights h of the two edges ahead, and their
  // `least`.
  template <bool Forward, bool Extra>
  LIFTCORE_INLINE void share_out(const ByteMessages& m, Spreading spreading, const Site& site,
                                 const Byte* cost, Words* least) const {
    const Index stride = m.stride, first = site.pixel * stride, away = spreading.away;
    const Byte* const splits =
        Forward
            ? m.start +
                  ((site.y >> m.start_shift) * m.start_width + (site.x >> m.start_shift)) * stride
            : m.splits + first;
    const Words scale = words_of(m.cost_scale), momentum = words_of(momentum_);
    const std::int16_t* const biases = biases_.data();
    Bytes prices[2] = {};
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 2; ++axis)
      if (spreading.taps)
        prices[axis] =
            bytes_of(minimum<int>(edge_of(m, site.pixel, axis, !Forward)[kStepX] * away, 255));
    const auto received = [&](int axis, Index k) LIFTCORE_LAMBDA {
      const Byte* const own = site.messages[axis] + k;
      const auto around = [&](Index off) LIFTCORE_LAMBDA {
        return larger(load_lanes(own - off), load_lanes(own + off));
      };
      if (spreading.taps == 0) return load_lanes(own);
      Bytes nearby = around(away);
      if (spreading.taps > 1) nearby = larger(nearby, excess(around(2 * away), prices[axis]));
      return larger(load_lanes(own), excess(nearby, prices[axis]));
    };
    const Index soon = Forward ? kBytesAhead : -kBytesAhead;
    Words lowest[2] = {words_of(0x7fff), words_of(0x7fff)};
    LIFTCORE_UNROLL_TWICE
    for (Index k = 0; k < stride; k += kByteLanes) {
      __builtin_prefetch(cost + k + soon), __builtin_prefetch(m.splits + first + k + soon, 1);
      const Bytes own = load_lanes(cost + k), split = load_lanes(splits + k);
      const Bytes from_x = received(0, k), from_y = received(1, k);
      const Bytes before = Forward && Extra ? load_lanes(m.previous + first + k) : split;
      const auto share = [&](auto half, int odd) LIFTCORE_LAMBDA {
        const Words bias = load_lanes<Words>(biases + k + odd * kByteLanes / 2);
        const Words total = half(own) * scale + bias - half(from_x) - half(from_y);
        Words for_x = (total >> 1) + half(split);
        if (Forward && Extra) for_x += ((half(split) - half(before)) * momentum + 16) >> 5;
        Words* const kept = site.heights + k / (kByteLanes / 4) + odd;
        lowest[0] = smaller(lowest[0], kept[0] = for_x);
        lowest[1] = smaller(lowest[1], kept[2] = total - for_x);
      };
      share([](Bytes a) LIFTCORE_LAMBDA { return even_bytes(a); }, 0);
      share([](Bytes a) LIFTCORE_LAMBDA { return odd_bytes(a); }, 1);
      // This rounds upwards as the halving above rounds downwards, so no edge is favoured.
      store_lanes(m.splits + first + k, ~mean_of(~from_x, from_y));
      if (Forward && m.previous) {
        __builtin_prefetch(m.previous + first + k + soon, 1);
        store_lanes(m.previous + first + k, split);
      }
      if (m.arrived) {
        __builtin_prefetch(m.arrived + first + k + soon, 1);
        store_lanes(m.arrived + first + k, Forward ? mean_of(from_x, from_y) : from_y);
      }
    }
    least[0] = least_word(lowest[0]), least[1] = least_word(lowest[1]);
  }

  // Writes the discounts for the next pixels. Returns what they add to the bound.
  template <bool Forward>
  static LIFTCORE_INLINE int send(const ByteMessages& m, Spreading spreading, const Site& site,
                                  const Words* least) {
    int dropped = -kCostBias;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 2; ++axis) {
      const Byte* const edge = edge_of(m, site.pixel, axis, Forward);
      const Words ceiling = least[axis] + words_of(edge[kJumpX]);
      dropped += ceiling[0];
      Byte* const message = site.messages[axis];
      const auto discounts = [&](Index k) LIFTCORE_LAMBDA {
        const Words* const kept = site.heights + k / (kByteLanes / 4) + 2 * axis;
        return joined_bytes(excess(ceiling, kept[0]), excess(ceiling, kept[1]));
      };
      if (spreading.away == 1) {
        LIFTCORE_UNROLL
        for (Index k = 0; k < m.stride; k += kByteLanes) store_lanes(message + k, discounts(k));
        continue;
      }
      const auto written = [&](Index k) LIFTCORE_LAMBDA { return load_lanes(message + k); };
      const Bytes step = bytes_of(edge[kStepX]), two_steps = saturated_sum(step, step);
      spread<1>(discounts, m.stride, step, message);
      if (spreading.away > 2) spread<2>(written, m.stride, two_steps, message);
      if (spreading.away > 4)
        spread<4>(written, m.stride, saturated_sum(two_steps, two_steps), message);
    }
    return dropped;
  }

  // The label that pays least, given the labels behind and the discounts from ahead.
  LIFTCORE_INLINE int best_label(const ByteMessages& m, Index x, Index y, const Byte* cost) const {
    const Index pixel = y * m.width + x;
    const Byte *edge = edges_at(m, pixel), *arrived = m.arrived + pixel * m.stride;
    const std::int32_t behind[] = {x + 1 < m.width ? labelling_[pixel + 1] : 0,
                                   y + 1 < m.height ? labelling_[pixel + m.width] : 0};
    const auto distances = [&](int axis, int odd) LIFTCORE_LAMBDA {
      const Index origin = m.stride - behind[axis] + odd;
      return distances_.data() + (origin & 1) * (m.stride + 1) + (origin >> 1);
    };
    const std::int16_t* const apart[2][2] = {{distances(0, 0), distances(0, 1)},
                                             {distances(1, 0), distances(1, 1)}};
    const Words steps[] = {words_of(edge[kStepX]), words_of(edge[kStepY])};
    const Words jumps[] = {words_of(edge[kJumpX]), words_of(edge[kJumpY])};
    const Words upwards = words_of(-m.ties_upwards);
    Words best = words_of(0x7fff), chosen{}, labels = even_bytes(byte_lanes());
    LIFTCORE_UNROLL_TWICE
    for (Index k = 0; k < m.stride; k += kByteLanes, labels += kByteLanes) {
      const auto score = [&](auto half, int odd) LIFTCORE_LAMBDA {
        Words sum = half(load_lanes(cost + k)) * words_of(m.cost_scale) +
                    load_lanes<Words>(biases_.data() + k + odd * kByteLanes / 2) -
                    2 * half(load_lanes(arrived + k));
        LIFTCORE_UNROLL
        for (int axis = 0; axis < 2; ++axis)
          sum += smaller(load_lanes<Words>(apart[axis][odd] + (k >> 1)) * steps[axis], jumps[axis]);
        return sum;
      };
      const Words even = score([](Bytes a) LIFTCORE_LAMBDA { return even_bytes(a); }, 0);
      const Words odd = score([](Bytes a) LIFTCORE_LAMBDA { return odd_bytes(a); }, 1);
      // Later labels are higher, so the larger of the two is the one that has won.
      chosen =
          larger(chosen, (labels - (odd + upwards < even)) & (smaller(even, odd) + upwards < best));
      best = smaller(best, smaller(even, odd));
    }
    const Words turned = upwards & 0x7fff;
    return (least_word(best == least_word(best) ? chosen ^ turned : words_of(0x7fff)) ^ turned)[0];
  }

  const ByteMessages messages_;
  const Index bands_;
  Team team_;
  Zeros<Progress> progress_;
  const Spreading spreading_;
  Zeros<Byte> along_y_;    // each column's latest message
  Scratch<Byte> along_x_;  // and each row's
  Scratch<Words> heights_;
  Scratch<Byte> last_costs_;
  Zeros<std::int16_t> biases_;     // [register][even, odd][word]
  Zeros<std::int16_t> distances_;  // [even, odd][word], from the label `stride`
  int momentum_ = 0;
  std::int32_t* labelling_ = nullptr;
  std::atomic<std::int64_t> bound_{0};
};

}  // namespace

// Faults in a buffer's pages on all threads.
LIFTCORE_CPU_KERNEL
claim_bytes(std::uint8_t* bytes, Index count, const Control& control) {
  Team(control, 1 + (count >> 22)).claim_pages(bytes, count);
  return true;
}

// `momentum` is in 32nds.
LIFTCORE_CPU_KERNEL
sweep_bytes_forward(const ByteMessages& messages, int momentum, const Control& control) {
  std::int64_t unused;
  return ByteSweeper(messages, control).sweep<true>(momentum, nullptr, unused);
}

// Writes the bound in units, and `labelling` unless that is null.
LIFTCORE_CPU_KERNEL
sweep_bytes_backward(const ByteMessages& messages, std::int32_t* labelling, std::int64_t* bound,
                     const Control& control) {
  return ByteSweeper(messages, control).sweep<false>(0, labelling, *bound);
}

}  // namespace liftcore
