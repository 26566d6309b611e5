// The kernels of shape matching.
#include "common/gpu.cuh"
#include "shape_matching/halpern_math.hpp"
#include "shape_matching/product_math.hpp"

namespace liftcore {

LIFTCORE_KERNEL(256)
scatter_duals(const Index* rows, const float* values, Index count, float* duals) {
  if (const Index i = thread_index(); i < count) duals[rows[i]] = values[i];
}

// The threads of a warp share their source triangles, and so read the same few rows of duals.
LIFTCORE_KERNEL(128)
price_groups(Product product, double enough, double near, float* least) {
  if (const Index group = thread_index(); group < product.groups() && least[group] <= near)
    least[group] = least_reduced_cost(product, group, enough);
}

LIFTCORE_KERNEL(256)
step_matching_columns(Programme lp, double step_ratio, Index iteration, int last,
                      std::int64_t* sums) {
  const Index column = thread_index();
  if (column >= lp.columns) return;
  const float reduced = reduced_cost(lp, column, [&](std::int32_t entry) {
    return lp.dual[entry >> 1] * float(1 - 2 * (entry & 1));
  });
  const HalpernStep step = halpern_step(step_ratio, iteration, last);
  if (const auto amount = static_cast<std::int64_t>(step_primal(lp, column, step, reduced)))
    add_to_rows(lp, column, amount,
                [sums](Index row, std::int64_t part) { add_atomically(sums + row, part); });
}

LIFTCORE_KERNEL(256)
step_matching_rows(Programme lp, double step_ratio, Index iteration, int last, std::int64_t* sums) {
  if (const Index row = thread_index(); row < lp.rows) {
    const std::int64_t wanted = row < lp.covered_rows ? kFixedPoint : 0;
    lp.dual[row] =
        stepped_dual(lp, row, halpern_step(step_ratio, iteration, last), wanted, sums[row]);
    sums[row] = 0;
  }
}

}  // namespace liftcore
