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

LIFTCORE_KERNEL(128)
diffusion_turn(Diffusion system, double factor) { diffuse<kTurn>(system, factor); }

LIFTCORE_KERNEL(128)
diffusion_find_flux(Diffusion system, double factor) { diffuse<kFindFlux>(system, factor); }

LIFTCORE_KERNEL(128)
diffusion_multiply(Diffusion system, double factor) { diffuse<kMultiply>(system, factor); }

LIFTCORE_KERNEL(128)
diffusion_advance(Diffusion system, double factor) { diffuse<kAdvance>(system, factor); }

}  // namespace liftcore
