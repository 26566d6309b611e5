// The product of two meshes: its triangles, their costs and their constraints, none of them stored.
//
// A column of the linear programme pairs a triangle of each mesh, corner by corner, and at most one
// of the two is degenerate. Its rows are the product's three edges, and the faces that it covers.
// See docs/theory/shape-matching.md.
#pragma once

#include <limits>

#include "common/rounding.hpp"
#include "common/scalar.hpp"

namespace liftcore {

// Side k runs from corner k to the next. An edge e is 2 e one way and 2 e + 1 the other, and the
// side that stays at vertex v is 2 * edges + v.
struct Triangle {
  std::int32_t vertex[3], side[3];
  std::int32_t face;  // -1 if it is degenerate
  std::int32_t padding;
  double square[3];  // of the sides' lengths
  double area;
};

struct Mesh {
  Index vertices, edges, faces;
  const Triangle* triangles;    // by their first corner, and the degenerate ones first
  const std::int32_t* first;    // [vertex + 1] into `triangles`
  const std::int32_t* proper;   // [vertex] the first of them that is not degenerate
  const std::int32_t* of_face;  // [face] one of its three rotations
};

// Rows are numbered: the source's faces, the target's, one that is never used, and the edges.
struct Product {
  Mesh source, target;
  const double* dissimilarity;  // [source vertex][target vertex], not negative
  const float* duals;           // [row]
  double stiffness;

  LIFTCORE_INLINE Index no_row() const { return source.faces + target.faces; }

  // Twice the row of an edge of the product, plus 1 if it runs against it.
  LIFTCORE_INLINE Index signed_row(Index own, Index other) const {
    const Index moving = 2 * target.edges, across = moving + target.vertices, first = no_row() + 1;
    if (own < 2 * source.edges)
      return 2 * (first + (own >> 1) * across + (other ^ (own & (other < moving)))) + (own & 1);
    return 2 * (first + source.edges * across + (own - 2 * source.edges) * target.edges) + other;
  }

  // Groups of columns: a source face with the target's triangles that start at one vertex; and
  // then the source's degenerate triangles that start at one vertex with a target face.
  LIFTCORE_INLINE Index source_groups() const { return source.faces * target.vertices; }
  LIFTCORE_INLINE Index groups() const { return source_groups() + source.vertices * target.faces; }
};

// A column that is in play.
struct Column {
  double cost, reduced;
  std::int32_t source[3], target[3];  // vertices
  std::int64_t rows[5];               // as in Programme::entries
  std::int64_t key;                   // group * kGroupSize + its place there
};

[[maybe_unused]] constexpr Index kGroupSize = 1 << 20;

LIFTCORE_INLINE double heron(const double (&a)[3], const double (&b)[3]) {
  return (a[0] + a[1] + a[2]) * (b[0] + b[1] + b[2]) -
         2 * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]);
}

// area * trace(strain^2) / 8, with both taken in the mean of the two metrics. That mean is not
// degenerate, and it keeps the strain's eigenvalues within -2 and 2.
LIFTCORE_INLINE double membrane(const Triangle& a, const Triangle& b) {
  double mean[3], change[3];
  LIFTCORE_UNROLL
  for (int k = 0; k < 3; ++k)
    mean[k] = (a.square[k] + b.square[k]) / 2, change[k] = b.square[k] - a.square[k];
  const double size = maximum(heron(mean, mean), 1e-100), trace = 2 * heron(mean, change) / size;
  return std::sqrt(size) / 32 * clamp(trace * trace - 2 * heron(change, change) / size, 0.0, 8.0);
}

LIFTCORE_INLINE double vertex_cost(const Product& product, const Triangle& a, const Triangle& b) {
  double sum = 0;
  LIFTCORE_UNROLL
  for (int k = 0; k < 3; ++k)
    sum += product.dissimilarity[a.vertex[k] * product.target.vertices + b.vertex[k]];
  return sum * (a.area + b.area) * (1.0 / 3);
}

// What the duals of a column's rows pay for it.
LIFTCORE_INLINE double paid(const Product& product, const Triangle& a, const Triangle& b) {
  double sum = product.duals[a.face < 0 ? product.no_row() : a.face];
  sum += product.duals[b.face < 0 ? product.no_row() : product.source.faces + b.face];
  LIFTCORE_UNROLL
  for (int k = 0; k < 3; ++k) {
    const Index row = product.signed_row(a.side[k], b.side[k]);
    sum += product.duals[row >> 1] * float(1 - 2 * (row & 1));
  }
  return sum;
}

// Calls visit(source triangle, target triangle) for each column of a group.
template <class Visitor>
LIFTCORE_INLINE void for_each_column(const Product& product, Index group, Visitor visit) {
  const Mesh &source = product.source, &target = product.target;
  if (group < product.source_groups()) {
    const unsigned face = unsigned(group) / unsigned(target.vertices);
    const Index vertex = group - face * target.vertices;
    const Triangle a = source.triangles[source.of_face[face]];
    for (int t = target.first[vertex]; t < target.first[vertex + 1]; ++t)
      visit(a, target.triangles[t]);
  } else {
    const unsigned rest = group - product.source_groups(), vertex = rest / unsigned(target.faces);
    const Triangle b = target.triangles[target.of_face[rest - vertex * target.faces]];
    for (int t = source.first[vertex]; t < source.proper[vertex]; ++t)
      visit(source.triangles[t], b);
  }
}

LIFTCORE_INLINE float rounded_down(double cost) {
  return static_cast<float>(minimum(cost, 1e30) * shrink<float>(cost > 0 ? 1.7 : -1.7) - 1e-37);
}

// The least reduced cost in a group, rounded down. Above `enough`, any lower bound may stand for
// it.
LIFTCORE_INLINE float least_reduced_cost(const Product& product, Index group, double enough) {
  double least = std::numeric_limits<double>::infinity();
  for_each_column(product, group, [&](const Triangle& a, const Triangle& b) LIFTCORE_LAMBDA {
    const double linear = vertex_cost(product, a, b) - paid(product, a, b);
    if (linear < least)
      least = minimum(least, linear + (linear > enough ? 0 : product.stiffness * membrane(a, b)));
  });
  return rounded_down(least);
}

}  // namespace liftcore
