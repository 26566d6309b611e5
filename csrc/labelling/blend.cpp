#include "labelling/cell_kernels.hpp"

namespace liftcore {
namespace {

template <class Real>
bool blend_as(const Real* data, Real* mean, Index count, Real kept, const Control& control) {
  constexpr Index kPerJob = 1 << 17;
  const Index jobs = divide_up(count, kPerJob);
  return Team(control, jobs).run(jobs, [&](Index job, int) {
    const Real* __restrict from = data + job * kPerJob;
    Real* __restrict to = mean + job * kPerJob;
    const Index size = minimum(kPerJob, count - job * kPerJob);
    for (Index i = 0; i < size; ++i) to[i] = blended(from[i], to[i], kept);
  });
}

}  // namespace

bool blend_cells(const Cells& mean, const void* data, Index count, double kept,
                 const Control& control) {
  if (mean.real_bytes == 4)
    return blend_as<float>(static_cast<const float*>(data), static_cast<float*>(mean.data), count,
                           kept, control);
  return blend_as(static_cast<const double*>(data), static_cast<double*>(mean.data), count, kept,
                  control);
}

}  // namespace liftcore
