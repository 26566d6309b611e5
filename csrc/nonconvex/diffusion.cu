// The kernels of conjugate gradients. Each warp writes its own sum.
#include "common/warp_lanes.cuh"
// After the lanes, which it uses.
#include "nonconvex/diffusion_math.hpp"

namespace liftcore {

template <int Pass>
LIFTCORE_DEVICE void diffuse(const Diffusion& system, double factor) {
  const Index warp = thread_index() / kWarp;
  double sum = 0;
  for (Index i = warp * kWarp; i < system.length; i += thread_count())
    sum += diffusion_pass<Pass>(system, i, factor);
  if (Pass < kMultiply) return;
  sum = lane_total<double>(sum);
  if (Doubles::leader()) system.sums[warp] = sum;
}

// The scalars of the iteration stay on the device. Once it has `ended`, the passes change nothing.
struct Progress {
  double size, enough;  // of the preconditioned residual's square
  double turn, step;
  double iterations, ended;
};

LIFTCORE_KERNEL(128)
diffusion_turn(Diffusion system, const double* progress) {
  diffuse<kTurn>(system, reinterpret_cast<const Progress*>(progress)->turn);
}

LIFTCORE_KERNEL(128)
diffusion_find_flux(Diffusion system) { diffuse<kFindFlux>(system, 0); }

LIFTCORE_KERNEL(128)
diffusion_multiply(Diffusion system) { diffuse<kMultiply>(system, 0); }

LIFTCORE_KERNEL(128)
diffusion_advance(Diffusion system, const double* progress) {
  diffuse<kAdvance>(system, reinterpret_cast<const Progress*>(progress)->step);
}

// Adds up the warps' sums of the last pass, in one block, and finds the factor of the next.
LIFTCORE_KERNEL(256)
diffusion_steer(Diffusion system, double* scalars, Index warps, int advanced) {
  const double sum = reduce_array(system.sums, warps, Add());
  if (threadIdx.x > 0) return;
  Progress& progress = *reinterpret_cast<Progress*>(scalars);
  if (!progress.ended && advanced) {
    progress.turn = sum / progress.size;
    progress.size = sum, progress.iterations += 1;
  }
  if (progress.size <= progress.enough || !(advanced || sum > 0)) progress.ended = 1;
  if (progress.ended)
    progress.turn = progress.step = 0;
  else if (!advanced)
    progress.step = progress.size / sum;
}

}  // namespace liftcore
