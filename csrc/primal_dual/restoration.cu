// The kernels of the primal-dual method. A warp takes 32 neighbouring pixels of a row, and then
// strides on.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include <type_traits>

#include "common/warp_lanes.cuh"
// After the lanes, which it uses.
#include "primal_dual/certificate_math.hpp"

namespace liftcore {

using Real = std::conditional_t<LIFTCORE_REAL_BYTES == 4, float, double>;
constexpr int kGridAxes = LIFTCORE_AXES;

// Calls visit(row, x, the warp's scratch memory).
template <class T, class Visitor>
LIFTCORE_DEVICE void for_each_run(const Restoration& problem, Visitor visit) {
  const Index runs = divide_up(problem.shape[0], kWarp), warp = thread_index() / kWarp;
  double* scratch = static_cast<double*>(problem.scratch) + warp * problem.scratch_size() * kWarp;
  for (Index run = warp; run < runs * problem.rows(); run += thread_count() / kWarp)
    visit(Row<Real, T, kGridAxes>(problem, run / runs), run % runs * kWarp,
          reinterpret_cast<T*>(scratch));
}

LIFTCORE_KERNEL(128)
restore_primal(Restoration problem, PdhgStep step, int propose) {
  for_each_run<Real>(problem, [&](const auto& row, Index x, Real*) {
    for (int c = 0; c < problem.channels; ++c)
      problem.second_order ? step_primal<Real, kGridAxes, true>(row, c, x, step, propose)
                           : step_primal<Real, kGridAxes, false>(row, c, x, step, propose);
  });
}

LIFTCORE_KERNEL(128)
restore_dual(Restoration problem, PdhgStep step) {
  for_each_run<Real>(problem, [&](const auto& row, Index x, Real* scratch) {
    problem.second_order ? step_dual<Real, kGridAxes, true>(row, x, step, scratch, problem)
                         : step_dual<Real, kGridAxes, false>(row, x, step, scratch, problem);
  });
}

LIFTCORE_KERNEL(128)
restore_certify(Restoration problem) {
  Certificate<Real, kGridAxes> certificate;
  for_each_run<double>(problem, [&](const auto& row, Index x, double* scratch) {
    certificate.add(row, x, scratch);
  });
  const RestorationSums sums = certificate.total();
  if (Doubles::leader())
    reinterpret_cast<RestorationSums*>(problem.sums)[thread_index() / kWarp] = sums;
}

}  // namespace liftcore
