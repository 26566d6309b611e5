// The passes of conjugate gradients on the CPU. Each writes its sum to the first of `sums`.
#include <numeric>

#include "common/lanes.hpp"
#include "common/team.hpp"
// After the lanes, which it uses.
#include "nonconvex/diffusion_math.hpp"

namespace liftcore {
namespace {

constexpr Index kValuesPerJob = 1 << 14;

template <int Pass>
double diffuse_part(const Diffusion system, Index first, Index end, double factor) {
  Doubles::V sum(0);
  for (Index i = first; i < end; i += Doubles::kWidth)
    sum = sum + diffusion_pass<Pass>(system, i, factor);
  return lane_total<double>(sum);
}

template <int Pass>
bool diffuse(const Diffusion& system, double factor, const Control& control) {
  Zeros<double> sums(divide_up(system.length, kValuesPerJob));
  const bool done = Team(control, sums.size()).run(sums.size(), [&](Index job, int) {
    const Index first = job * kValuesPerJob, end = minimum(first + kValuesPerJob, system.length);
    sums[job] = diffuse_part<Pass>(system, first, end, factor);
  });
  system.sums[0] = std::accumulate(sums.begin(), sums.end(), 0.0);
  return done;
}

}  // namespace

LIFTCORE_CPU_KERNEL
diffusion_turn(const Diffusion& system, double factor, const Control& control) {
  return diffuse<kTurn>(system, factor, control);
}

LIFTCORE_CPU_KERNEL
diffusion_find_flux(const Diffusion& system, double factor, const Control& control) {
  return diffuse<kFindFlux>(system, factor, control);
}

LIFTCORE_CPU_KERNEL
diffusion_multiply(const Diffusion& system, double factor, const Control& control) {
  return diffuse<kMultiply>(system, factor, control);
}

LIFTCORE_CPU_KERNEL
diffusion_advance(const Diffusion& system, double factor, const Control& control) {
  return diffuse<kAdvance>(system, factor, control);
}

}  // namespace liftcore
