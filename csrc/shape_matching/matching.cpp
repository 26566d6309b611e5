// Pricing, column listing and Halpern steps on the CPU.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include "common/team.hpp"
#include "shape_matching/halpern_math.hpp"
#include "shape_matching/product_math.hpp"

namespace liftcore {

// Writes least_reduced_cost() for each group at which `least` is at most `near`.
LIFTCORE_CPU_KERNEL
price_groups(const Product& shared, double enough, double near, float* least,
             const Control& control) {
  constexpr Index kPerJob = 2048;
  const Index groups = shared.groups(), jobs = divide_up(groups, kPerJob);
  return Team(control, jobs).run(jobs, [&](Index job, int) {
    const Product product = shared;
    for (Index group = job * kPerJob; group < minimum((job + 1) * kPerJob, groups); ++group)
      if (least[group] <= near) least[group] = least_reduced_cost(product, group, enough);
  });
}

// Lists the columns of some groups whose reduced cost is at most the group's limit, in their order.
// `found` counts them all, also those for which there is no `room`.
LIFTCORE_CPU_KERNEL
list_columns(const Product& product, const Index* groups, const double* limits, Index count,
             Column* columns, Index room, Index* found, const Control&) {
  Index listed = 0;
  for (Index i = 0; i < count; ++i) {
    Index key = groups[i] * kGroupSize - 1;
    for_each_column(product, groups[i], [&](const Triangle& a, const Triangle& b) {
      ++key;
      const double cost = vertex_cost(product, a, b) + product.stiffness * membrane(a, b);
      Column column{cost, cost - paid(product, a, b), {}, {}, {}, key};
      if (!(column.reduced <= limits[i] && cost < 1e30)) return;
      for (int k = 0; k < 3; ++k) {
        column.source[k] = a.vertex[k], column.target[k] = b.vertex[k];
        column.rows[k] = product.signed_row(a.side[k], b.side[k]);
      }
      column.rows[3] = 2 * (a.face < 0 ? product.no_row() : a.face);
      column.rows[4] = 2 * (b.face < 0 ? product.no_row() : product.source.faces + b.face);
      if (listed < room) columns[listed] = column;
      ++listed;
    });
  }
  *found = listed;
  return true;
}

// Iterates from the anchor. The last step is plain.
LIFTCORE_CPU_KERNEL
step_matching(const Programme& shared, Index count, double step_ratio, const Control& control) {
  // Each share of the columns has sums of its own, which the rows must then gather.
  constexpr Index kMostShares = 8, kLeastColumns = 4000;
  Team team(control, minimum(1 + shared.columns / kLeastColumns, kMostShares));
  const Index shares = team.size();
  Scratch<std::int64_t> sums(team, shared.rows);
  for (Index i = 0; i < count; ++i) {
    const HalpernStep step = halpern_step(step_ratio, i, i + 1 == count);
    const auto step_columns = [&](Index share, int) {
      const Programme lp = shared;
      std::int64_t* const own = sums.of(share);
      for (Index j = lp.columns * share / shares, end = lp.columns * (share + 1) / shares; j < end;
           ++j)
        step_column(lp, j, step, [own](Index row, std::int64_t amount) { own[row] += amount; });
    };
    const auto step_rows = [&](Index share, int) {
      const Programme lp = shared;
      const Index begin = lp.rows * share / shares, end = lp.rows * (share + 1) / shares;
      std::int64_t* __restrict const total = sums.of(share);
      for (Index other = 0; other < shares; ++other) {
        std::int64_t* __restrict const part = sums.of(other);
        // Clearing only what is set keeps most cache lines with the core that adds to them.
        for (Index row = begin; other != share && row < end; ++row)
          if (part[row]) total[row] += part[row], part[row] = 0;
      }
      for (Index row = begin; row < end; ++row) step_row(lp, row, step, total[row]), total[row] = 0;
    };
    if (!team.run(shares, step_columns) || !team.run(shares, step_rows)) return false;
  }
  return true;
}

}  // namespace liftcore
