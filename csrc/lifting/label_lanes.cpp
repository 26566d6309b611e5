// The sweeps of TRW-S with the lanes across the labels on the CPU.
#include "common/pack.hpp"
#include "common/team.hpp"
#include "lifting/label_lanes_math.hpp"

namespace liftcore {
namespace {

using Shorts = Pack<Short, kCandidates>;

// The first label with the least value.
LIFTCORE_INLINE int best_of(Shorts values) {
#ifdef __AVX2__
  const __m256i all = (__m256i)values.part[0];
  const __m128i halves =
      _mm_min_epi16(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1));
  const __m128i sign = _mm_set1_epi16(-0x8000);  // the search is among unsigned numbers
  const __m128i least = _mm_minpos_epu16(halves ^ sign) ^ sign;
  return __builtin_ctz(
             _mm256_movemask_epi8(_mm256_cmpeq_epi16(all, _mm256_broadcastw_epi16(least)))) /
         2;
#else
  int best = 1 << 30;
  for (int k = 0; k < kCandidates; ++k)
    best = minimum(best, (values[k] + 0x8000) * kCandidates + k);
  return best % kCandidates;
#endif
}

// Returns the constants that its messages have dropped.
template <bool Forward>
LIFTCORE_INLINE int visit(const Problem& problem, const LabelLanes& lanes, Index x, Index y) {
  const auto read = [](const Short* numbers) LIFTCORE_LAMBDA { return Shorts::load(numbers); };
  const auto node = candidate_node<Shorts>(problem, lanes, x, y, Forward, read);
  if (!Forward && lanes.labelling) lanes.labelling[node.edges.node] = best_of(node.score());
  Shorts heights[2];
  node.find_heights(Forward, heights,
                    [](Short* to, Shorts kept) LIFTCORE_LAMBDA { kept.store(to); });
  int dropped = 0;
  LIFTCORE_UNROLL
  for (int way = 0; way < 2; ++way) {
    const Short least = heights[way][best_of(heights[way])];
    dropped += least;
    if (node.edges.ahead[way] < 0) continue;
    alignas(32) Short above[kCandidates];
    (heights[way] - Shorts(least)).store(above);
    asm("" : "+m"(above));  // to broadcast from memory is quicker than from a register
    node.message(way, above).store(lanes.current + node.start_of(way, node.edges.ahead[way]));
  }
  return dropped;
}

}  // namespace

// One iteration. Threads take a band of rows each and follow each other, so their number changes
// nothing.
LIFTCORE_CPU_KERNEL
sweep_label_lanes(const Problem& given, const LabelLanes& given_lanes, const Control& control) {
  constexpr Index kRun = 128, kBand = 8;
  const Index width = given.shape[0], height = given.shape[1];
  std::atomic<std::int64_t> bound{0};
  Team team(control, 1 + height * width / 20000);
  for (const bool forward : {true, false}) {
    Zeros<Progress> progress(divide_up(height, kBand));
    const auto sweep_band = [&](Index band, int worker) {
      const Problem problem = given;
      const LabelLanes lanes = given_lanes;
      std::int64_t dropped = 0;
      for (Index begin = 0; begin < width; begin += kRun) {
        const Index end = minimum(begin + kRun, width);
        if (band > 0 && !team.wait_for(progress[band - 1].done, end, worker)) return;
        for (Index y = band * kBand; y < minimum((band + 1) * kBand, height); ++y)
          if (forward)
            for (Index x = begin; x < end; ++x) visit<true>(problem, lanes, x, y);
          else
            for (Index x = begin; x < end; ++x)
              dropped += visit<false>(problem, lanes, width - 1 - x, height - 1 - y);
        progress[band].done.store(end, std::memory_order_release);
      }
      bound += dropped;
    };
    if (!team.run(progress.size(), sweep_band)) return false;
  }
  *given_lanes.bound += bound;
  return true;
}

}  // namespace liftcore
