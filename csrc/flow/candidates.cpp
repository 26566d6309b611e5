// The sweeps of TRW-S over candidate motions on the CPU.
#include "common/pack.hpp"
#include "common/team.hpp"
#include "flow/candidate_math.hpp"

namespace liftcore {
namespace {

using Shorts = Pack<Short, kCandidates>;

// The first candidate with the least value.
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

LIFTCORE_INLINE void visit(const CandidateProblem& problem, Index y, Index x, bool forward) {
  const auto read = [](const Short* numbers) LIFTCORE_LAMBDA { return Shorts::load(numbers); };
  const CandidateNode<Shorts, decltype(read)> node(problem, y, x, forward, read);
  if (!forward) {
    Shorts paid, score;
    node.price(paid, score);
    problem.totals[node.pixel()] = paid[problem.chosen[node.pixel()] = best_of(score)];
  }
  Shorts heights[2];
  node.find_heights(heights);
  int dropped = 0;
  LIFTCORE_UNROLL
  for (int axis = 0; axis < 2; ++axis) {
    const Short least = heights[axis][best_of(heights[axis])];
    dropped += least;
    if (node.ahead(axis) < 0) continue;
    alignas(32) Short above[kCandidates];
    (heights[axis] - Shorts(least)).store(above);
    asm("" : "+m"(above));  // to broadcast from memory is quicker than from a register
    node.envelope(axis, above).store(node.message(axis, node.ahead(axis)));
  }
  problem.totals[problem.height * problem.width + node.pixel()] = dropped;
}

}  // namespace

// One iteration. Threads take a band of rows each and follow each other, so their number changes
// nothing.
LIFTCORE_CPU_KERNEL
sweep_candidates(const CandidateProblem& given, const Control& control) {
  constexpr Index kRun = 128, kBand = 8;
  const CandidateProblem problem = given;
  const Index height = problem.height, width = problem.width;
  Team team(control, 1 + height * width / 20000);
  for (const bool forward : {true, false}) {
    Zeros<Progress> progress(divide_up(height, kBand));
    const auto sweep_band = [&](Index band, int worker) {
      for (Index begin = 0; begin < width; begin += kRun) {
        const Index end = minimum(begin + kRun, width);
        if (band > 0 && !team.wait_for(progress[band - 1].done, end, worker)) return;
        for (Index y = band * kBand; y < minimum((band + 1) * kBand, height); ++y)
          for (Index x = begin; x < end; ++x)
            visit(problem, forward ? y : height - 1 - y, forward ? x : width - 1 - x, forward);
        progress[band].done.store(end, std::memory_order_release);
      }
    };
    if (!team.run(progress.size(), sweep_band)) return false;
  }
  return true;
}

}  // namespace liftcore
