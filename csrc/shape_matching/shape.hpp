// Shape matching on the CPU. All that take a Control return false if they were stopped.
#pragma once

#include "common/team.hpp"
#include "shape_matching/product_math.hpp"
#include "shape_matching/halpern_math.hpp"

namespace liftcore {

// Writes least_reduced_cost() for each group at which `least` is at most `near`.
bool price_groups(const Product& product, double enough, double near, float* least,
                  const Control& control);

struct Column {
  double cost, reduced;
  std::int32_t source[3], target[3];  // vertices
  std::int64_t rows[5];               // as in Programme::entries
  std::int64_t key;                   // group * kGroupSize + its place there
};

constexpr Index kGroupSize = 1 << 20;

// The columns of some groups whose reduced cost is at most the group's limit, in their order.
std::vector<Column> list_columns(const Product& product, const Index* groups, const double* limits,
                                 Index count);

// Takes the iterations from `first` on, counted from the anchor. With `finish`, the last is plain.
bool iterate(const Programme& lp, Index first, Index count, double balance, bool finish,
             const Control& control);

// Collapses edges of a closed manifold onto one of their ends, until `faces` are left or none can
// go without changing the topology. Marks the faces that went with -1, and writes the vertex that
// each one joined, or itself.
bool decimate(const double* points, Index vertices, std::int32_t* corners, Index face_count,
              Index faces, std::int32_t* joined, const Control& control);

}  // namespace liftcore
