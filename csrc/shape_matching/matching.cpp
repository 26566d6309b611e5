// Pricing, column listing and Halpern steps on the CPU.
#include "common/team.hpp"
#include "shape_matching/halpern_math.hpp"
#include "shape_matching/product_math.hpp"

namespace liftcore {

namespace {

// A source triangle, with its rows of the vertex costs and of the duals looked up once.
class SourceRows {
 public:
  SourceRows() = default;

  SourceRows(const Product& product, const Triangle& a)
      : area_(a.area), face_dual_(product.duals[a.face < 0 ? product.no_row() : a.face]) {
    for (int k = 0; k < 3; ++k) {
      costs_[k] = product.dissimilarity + a.vertex[k] * product.target.vertices;
      const Index first = product.signed_row(a.side[k], 0);
      const bool stays = a.side[k] >= 2 * product.source.edges;
      flip_[k] = first & 1, shift_[k] = stays, duals_[k] = product.duals + (first >> 1) - flip_[k];
      sign_[k][0] = flip_[k] ? -1 : 1, sign_[k][1] = flip_[k] || stays ? -1 : 1;
    }
  }

  // vertex_cost() - paid(). Only a degenerate triangle has a side that stays.
  template <bool Degenerate>
  LIFTCORE_INLINE double linear_cost(const Product& product, const Triangle& b) const {
    double cost = 0, sum = face_dual_;
    sum += product.duals[b.face < 0 ? product.no_row() : product.source.faces + b.face];
    LIFTCORE_UNROLL
    for (int k = 0; k < 3; ++k) {
      const int side = b.side[k];
      cost += costs_[k][b.vertex[k]];
      sum += Degenerate
                 ? duals_[k][(side ^ flip_[k]) >> shift_[k]] * sign_[k][side & 1]
                 : duals_[k][side ^ (flip_[k] & (side < 2 * product.target.edges))] * sign_[k][0];
    }
    return cost * (area_ + b.area) * (1.0 / 3) - sum;
  }

 private:
  const double* costs_[3];
  const float* duals_[3];
  double area_, face_dual_;
  int flip_[3], shift_[3];
  float sign_[3][2];
};

// least_reduced_cost() of the columns from `first` to `end`. Most groups need no membrane term.
template <class Linear, class Membrane>
LIFTCORE_INLINE float least_of(int first, int end, double enough, double* linear, Linear linear_at,
                               Membrane membrane_at) {
  double least = std::numeric_limits<double>::infinity();
  for (int t = first; t < end; ++t) least = minimum(linear[t - first] = linear_at(t), least);
  if (least > enough) return rounded_down(least);
  least = std::numeric_limits<double>::infinity();
  for (int t = first; t < end; ++t)
    if (const double cost = linear[t - first]; cost < least)
      least = minimum(least, cost + (cost > enough ? 0 : membrane_at(t)));
  return rounded_down(least);
}

Index most_triangles_at_a_vertex(const Mesh& mesh) {
  int most = 0;
  for (Index v = 0; v < mesh.vertices; ++v) most = maximum(most, mesh.first[v + 1] - mesh.first[v]);
  return most;
}

}  // namespace

// Writes least_reduced_cost() for each group at which `least` is at most `near`.
LIFTCORE_CPU_KERNEL
price_groups(const Product& shared, double enough, double near, float* least,
             const Control& control) {
  const Index jobs = shared.source.faces + shared.source.vertices;
  const Index most =
      maximum(most_triangles_at_a_vertex(shared.source), most_triangles_at_a_vertex(shared.target));
  Team team(control, divide_up(shared.groups(), 2048));
  Scratch<double> linear(team, most);
  Scratch<SourceRows> resolved(team, most);
  return team.run(jobs, [&](Index job, int worker) {
    const Product product = shared;
    const Mesh &source = product.source, &target = product.target;
    if (job < source.faces) {
      const Triangle a = source.triangles[source.of_face[job]];
      const SourceRows rows(product, a);
      float* const own = least + job * target.vertices;
      for (Index v = 0; v < target.vertices; ++v)
        if (own[v] <= near)
          own[v] = least_of(
              target.first[v], target.first[v + 1], enough, linear.of(worker),
              [&](int t) { return rows.linear_cost<false>(product, target.triangles[t]); },
              [&](int t) { return product.stiffness * membrane(a, target.triangles[t]); });
      return;
    }
    const Index vertex = job - source.faces;
    const Triangle* const a = source.triangles + source.first[vertex];
    const int count = source.proper[vertex] - source.first[vertex];
    SourceRows* const rows = resolved.of(worker);
    for (int t = 0; t < count; ++t) rows[t] = SourceRows(product, a[t]);
    float* const own = least + product.source_groups() + vertex * target.faces;
    for (Index face = 0; face < target.faces; ++face)
      if (own[face] <= near) {
        const Triangle b = target.triangles[target.of_face[face]];
        own[face] = least_of(
            0, count, enough, linear.of(worker),
            [&](int t) { return rows[t].linear_cost<true>(product, b); },
            [&](int t) { return product.stiffness * membrane(a[t], b); });
      }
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
      const double linear = vertex_cost(product, a, b), earned = paid(product, a, b);
      if (linear - earned > limits[i]) return;
      const double cost = linear + product.stiffness * membrane(a, b);
      Column column{cost, cost - earned, {}, {}, {}, key};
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

namespace {

// `signed_duals` holds each dual and its negative, as Programme::entries numbers them.
void step_columns(const Programme lp, HalpernStep step, Index begin, Index end,
                  const float* signed_duals, double* sums) {
  // In separate loops the second vectorises, and none has a branch that is hard to predict.
  constexpr Index kAtOnce = 512;
  for (; begin < end; begin += kAtOnce) {
    const Index count = minimum(kAtOnce, end - begin);
    float values[kAtOnce];
    Index moving[kAtOnce], listed = 0;
    for (Index j = 0; j < count; ++j)
      values[j] = reduced_cost(lp, begin + j, [=](int entry) { return signed_duals[entry]; });
    for (Index j = 0; j < count; ++j) values[j] = step_primal(lp, begin + j, step, values[j]);
    for (Index j = 0; j < count; ++j) moving[listed] = j, listed += std::fabs(values[j]) >= 1;
    for (Index i = 0; i < listed; ++i)
      add_to_rows(lp, begin + moving[i], static_cast<std::int64_t>(values[moving[i]]),
                  [sums](Index row, std::int64_t amount) { sums[row] += amount; });
  }
}

// The sums are whole numbers in float64, as SSE2 and AVX2 cannot convert 64-bit integers.
void step_rows(const Programme lp, HalpernStep step, Index begin, Index end, double wanted,
               float* __restrict signed_duals, double* __restrict sums) {
  for (Index row = begin; row < end; ++row) {
    const float dual = stepped_dual(lp, row, step, wanted, sums[row]);
    lp.dual[row] = signed_duals[2 * row] = dual, signed_duals[2 * row + 1] = -dual, sums[row] = 0;
  }
}

}  // namespace

// Iterates from the anchor. The last step is plain.
LIFTCORE_CPU_KERNEL
step_matching(const Programme& lp, Index count, double step_ratio, const Control& control) {
  // Each share of the columns has sums of its own, which the rows must then gather.
  constexpr Index kMostShares = 8, kLeastColumns = 4000;
  Team team(control, minimum(1 + lp.columns / kLeastColumns, kMostShares));
  const Index shares = team.size();
  Scratch<double> sums(team, lp.rows);
  const Zeros<float> signed_duals(2 * lp.rows);
  for (Index row = 0; row < lp.rows; ++row)
    signed_duals[2 * row] = lp.dual[row], signed_duals[2 * row + 1] = -lp.dual[row];
  for (Index i = 0; i < count; ++i) {
    const HalpernStep step = halpern_step(step_ratio, i, i + 1 == count);
    const auto columns = [&](Index share, int) {
      step_columns(lp, step, lp.columns * share / shares, lp.columns * (share + 1) / shares,
                   signed_duals.data(), sums.of(share));
    };
    const auto rows = [&](Index share, int) {
      const Index begin = lp.rows * share / shares, end = lp.rows * (share + 1) / shares;
      double* __restrict const total = sums.of(share);
      for (Index other = 0; other < shares; ++other) {
        double* __restrict const part = sums.of(other);
        // Clearing only what is set keeps most cache lines with the core that adds to them.
        for (Index row = begin; other != share && row < end; ++row)
          if (part[row]) total[row] += part[row], part[row] = 0;
      }
      const Index covered = clamp(lp.covered_rows, begin, end);
      step_rows(lp, step, begin, covered, kFixedPoint, signed_duals.data(), total);
      step_rows(lp, step, covered, end, 0, signed_duals.data(), total);
    };
    if (!team.run(shares, columns) || !team.run(shares, rows)) return false;
  }
  return true;
}

}  // namespace liftcore
