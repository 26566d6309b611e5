// Direct correlation with a small kernel.
#include "common/lanes.hpp"
#include "common/team.hpp"

namespace liftcore {
namespace {

template <class Real>
bool filter_as(const Real* in, Real* out, Index count, const Index* offsets, const Real* weights,
               Index taps, const Control& control) {
  using L = Lanes<Real>;
  // Enough sums at a time to hide the latency of their additions.
  constexpr Index kSums = 8, kRun = kSums * L::kWidth, kPerJob = 1 << 15;
  const Index jobs = divide_up(count, kPerJob);
  return Team(control, jobs).run(jobs, [=](Index job, int) {
    const Index end = minimum((job + 1) * kPerJob, count);
    Index i = job * kPerJob;
    for (; i + kRun <= end; i += kRun) {
      typename L::V sums[kSums] = {};
      for (Index tap = 0; tap < taps; ++tap) {
        LIFTCORE_UNROLL
        for (Index k = 0; k < kSums; ++k)
          sums[k] = sums[k] +
                    typename L::V(weights[tap]) * L::load(in + i + offsets[tap] + k * L::kWidth);
      }
      LIFTCORE_UNROLL
      for (Index k = 0; k < kSums; ++k) L::store(out + i + k * L::kWidth, sums[k]);
    }
    for (; i < end; ++i) {
      out[i] = 0;
      for (Index tap = 0; tap < taps; ++tap) out[i] += weights[tap] * in[i + offsets[tap]];
    }
  });
}

}  // namespace

// out[i] is the sum of weights[tap] * in[i + offsets[tap]].
LIFTCORE_CPU_KERNEL
filter_flat(const void* in, void* out, Index count, const Index* offsets, const void* weights,
            Index taps, int real_bytes, const Control& control) {
  const auto as = [&](auto real) {
    using Real = decltype(real);
    return filter_as(static_cast<const Real*>(in), static_cast<Real*>(out), count, offsets,
                     static_cast<const Real*>(weights), taps, control);
  };
  return real_bytes == 4 ? as(float()) : as(double());
}

}  // namespace liftcore
