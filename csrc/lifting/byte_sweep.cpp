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

// Up to this many registers of labels, a message is made without leaving them. The portable build
// does without, and compiles sooner.
constexpr int kMostRegisters = kRegisterBytes < 32 ? 0 : 6;

constexpr Index kBytesAhead = 512;  // for prefetching

// Gives each label the discounts of those `Away` labels off, less `price`.
template <int Away>
LIFTCORE_INLINE void spread(Bytes* discounts, Index registers, Bytes price) {
  Bytes own = discounts[0], from_below = byte_window<kByteLanes - Away>(Bytes{}, own);
  LIFTCORE_UNROLL
  for (Index i = 0; i < registers; ++i) {
    const Bytes above = i + 1 < registers ? discounts[i + 1] : Bytes{};
    discounts[i] = larger(own, excess(larger(from_below, byte_window<Away>(own, above)), price));
    from_below = byte_window<kByteLanes - Away>(own, above), own = above;
  }
}

// Each pass doubles the reach, up to 15.
template <int Away = 1>
LIFTCORE_INLINE void spread_within(int reach, Bytes* discounts, Index registers, Bytes price) {
  if (reach < Away) return;
  spread<Away>(discounts, registers, price);
  if constexpr (Away < 8)
    spread_within<2 * Away>(reach, discounts, registers, saturated_sum(price, price));
}

class ByteSweeper {
 public:
  ByteSweeper(const ByteMessages& messages, const Control& control)
      : messages_(messages),
        bands_(divide_up(messages.height, kBandRows)),
        team_(control, minimum(bands_, 1 + messages.width * messages.height / 8000)),
        progress_(bands_),
        along_y_(messages.width * messages.stride),
        scratch_(team_, (kBandRows + 5) * messages.stride),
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
    Byte* const scratch = scratch_.of(worker);
    Byte* const along_x = scratch + 5 * m.stride;
    std::memset(along_x, 0, kBandRows * m.stride);
    std::int64_t bound = 0;
    for (Index step = 0, steps = m.width + rows - 1; step < steps; ++step) {
      if (step % kStepsPerReport == 0) {
        progress_[band].done.store(step - rows + 1, std::memory_order_release);
        const Index needed = minimum(step + kStepsPerReport, m.width);
        if (band > 0 && !team_.wait_for(progress_[band - 1].done, needed, worker)) return;
      }
      const auto for_rows = [&](auto work) LIFTCORE_LAMBDA {
        for (Index row = maximum<Index>(step + 1 - m.width, 0); row < minimum(rows, step + 1);
             ++row)
          work(Forward ? step - row : m.width - 1 - step + row,
               Forward ? top + row : m.height - 1 - top - row, row);
      };
      if (!Forward && Extra)
        for_rows([&](Index x, Index y, Index) LIFTCORE_LAMBDA {
          labelling_[y * m.width + x] = best_label(m, x, y, costs_at(m, y * m.width + x, scratch));
        });
      for_rows([&](Index x, Index y, Index row) LIFTCORE_LAMBDA {
        bound += visit<Forward, Extra, Registers>(m, x, y, along_x + row * m.stride, scratch);
      });
    }
    progress_[band].done.store(m.width, std::memory_order_release);
    bound_ += bound;
  }

  // The last pixels' costs are copied, as a register would reach past their end.
  static LIFTCORE_INLINE const Byte* costs_at(const ByteMessages& m, Index pixel, Byte* scratch) {
    const Byte* const cost = m.cost + pixel * m.labels;
    if ((m.width * m.height - pixel) * m.labels >= m.stride) return cost;
    return static_cast<Byte*>(std::memcpy(scratch + 4 * m.stride, cost, m.labels));
  }

  // Replaces the discounts that have arrived by those for the next pixels. Returns what they add to
  // the bound.
  template <bool Forward, bool Extra, int Registers>
  LIFTCORE_INLINE int visit(const ByteMessages& m, Index x, Index y, Byte* along_x,
                            Byte* scratch) const {
    const Index pixel = y * m.width + x, stride = m.stride, first = pixel * stride;
    const Byte* const cost = costs_at(m, pixel, scratch);
    Byte* const along_y = along_y_.data() + x * stride;
    const Byte* const splits =
        Forward ? m.start + ((y >> m.start_shift) * m.start_width + (x >> m.start_shift)) * stride
                : m.splits + first;
    const Words scale = words_of(m.cost_scale), momentum = words_of(momentum_);
    const std::int16_t* const biases = biases_.data();
    const Index soon = Forward ? kBytesAhead : -kBytesAhead;
    Words least[2] = {words_of(0x7fff), words_of(0x7fff)};
    LIFTCORE_UNROLL_TWICE
    for (Index k = 0; k < stride; k += kByteLanes) {
      __builtin_prefetch(cost + k + soon), __builtin_prefetch(m.splits + first + k + soon, 1);
      const Bytes own = load_lanes(cost + k), split = load_lanes(splits + k);
      const Bytes from_x = load_lanes(along_x + k), from_y = load_lanes(along_y + k);
      const Bytes before = Forward && Extra ? load_lanes(m.previous + first + k) : split;
      const auto share = [&](auto half, int odd) LIFTCORE_LAMBDA {
        const Words bias = load_lanes<Words>(biases + k + odd * kByteLanes / 2);
        const Words total = half(own) * scale + bias - half(from_x) - half(from_y);
        Words for_x = (total >> 1) + half(split);
        if (Forward && Extra) for_x += ((half(split) - half(before)) * momentum + 16) >> 5;
        Words* const kept = reinterpret_cast<Words*>(scratch + 4 * k) + odd;
        least[0] = smaller(least[0], kept[0] = for_x);
        least[1] = smaller(least[1], kept[2] = total - for_x);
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

    int dropped = -kCostBias;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 2; ++axis) {
      const Byte* edge = edges_at(m, Forward ? pixel : pixel - (axis ? m.width : 1));
      const Words ceiling = least_word(least[axis]) + words_of(edge[kJumpX + axis]);
      const Bytes step = bytes_of(edge[kStepX + axis]);
      Byte* const message = axis ? along_y : along_x;
      Bytes held[Registers + 1];
      Bytes* const discounts = Registers ? held : reinterpret_cast<Bytes*>(message);
      const Index registers = Registers ? Registers : stride / kByteLanes;
      LIFTCORE_UNROLL
      for (Index i = 0; i < registers; ++i) {
        const Words* const kept = reinterpret_cast<Words*>(scratch) + 4 * i + 2 * axis;
        discounts[i] = joined_bytes(excess(ceiling, kept[0]), excess(ceiling, kept[1]));
      }
      spread_within(m.reach, discounts, registers, step);
      LIFTCORE_UNROLL
      for (Index i = 0; i < Registers; ++i) store_lanes(message + i * kByteLanes, held[i]);
      dropped += ceiling[0];
    }
    return Forward || (m.mask && !m.mask[pixel]) ? 0 : dropped;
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
  Zeros<Byte> along_y_;    // each column's latest message
  Scratch<Byte> scratch_;  // two heights in words, a pixel's costs, and each row's latest message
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
