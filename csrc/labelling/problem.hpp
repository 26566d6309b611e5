// The labelling problem as the user gave it, in the user's memory layout and units.
#pragma once

#include <limits>

#include "common/own_rows.hpp"
#include "common/rounding.hpp"

namespace liftcore {

enum CostType { kFloat32, kFloat64, kUint16, kUint8 };
enum Penalty { kTotalVariation, kQuadratic, kHuber, kLipschitz, kTable, kCandidateDistance };

// The labels of a problem whose pixels have their own candidates.
[[maybe_unused]] constexpr int kCandidates = 16;

[[maybe_unused]] constexpr double kInfinite = std::numeric_limits<double>::infinity();

// Axes are numbered x = 0, y = 1, z = 2. Any of the user's axes can play any of these parts,
// through `stride`; axes from `axes` on have length one.
struct Problem {
  int axes;
  Index shape[3];
  Index stride[3];  // in pixels
  Index labels;
  const double* values;  // of the labels, increasing
  const void* cost;      // [pixel][label]; null where strips hold the costs in turn
  CostType cost_type;
  const double* least;       // each pixel's least cost; null if it is found anew each time
  const std::uint8_t* mask;  // null if every pixel is inside
  const double* weight[3];   // or the Lipschitz bound
  Index weight_stride[3];    // 0 for one number, 1 for a value per pixel
  double inverse_spacing[3];
  Penalty penalty;
  double epsilon;       // of a Huber term
  double limit;         // steeper slopes cost no more under TV or a quadratic term; may be infinite
  const double* table;  // [label][label of the next pixel], not negative
  const std::int16_t* candidates;  // [pixel][coordinate][label]: the vectors that labels stand for
  OwnRows own;

  LIFTCORE_INLINE Index pixels() const { return shape[0] * shape[1] * shape[2]; }
  LIFTCORE_INLINE Index rows() const { return shape[1] * shape[2]; }
  LIFTCORE_INLINE bool owns(Index row) const { return own.has(row, rows()); }

  LIFTCORE_INLINE Index pixel(const Index (&at)[3]) const {
    return at[0] * stride[0] + at[1] * stride[1] + at[2] * stride[2];
  }

  LIFTCORE_INLINE Index position(Index pixel, int axis) const {
    return pixel / stride[axis] % shape[axis];
  }

  LIFTCORE_INLINE double step(Index level) const { return values[level + 1] - values[level]; }

  LIFTCORE_INLINE bool inside(Index pixel) const { return !mask || mask[pixel]; }

  // Whether `at` is a pixel of the problem. Only x and y may lie off the grid.
  LIFTCORE_INLINE bool contains(const Index (&at)[3]) const {
    return at[0] >= 0 && at[0] < shape[0] && at[1] < shape[1] && inside(pixel(at));
  }

  // Whether a pixel that is inside, at `position` along `axis`, has a next one along that axis.
  LIFTCORE_INLINE bool has_next(Index pixel, Index position, int axis) const {
    return position + 1 < shape[axis] && inside(pixel + stride[axis]);
  }

  LIFTCORE_INLINE double pixel_weight(Index pixel, int axis) const {
    return weight[axis][pixel * weight_stride[axis]];
  }

  // The price of a unit difference between a pixel that is inside and the next one along `axis`.
  LIFTCORE_INLINE double edge_weight(Index pixel, Index position, int axis) const {
    return has_next(pixel, position, axis) ? pixel_weight(pixel, axis) * inverse_spacing[axis] : 0;
  }
};

// Calls visit(cost) with the volume's real type.
template <class AnyProblem, class Visitor>
LIFTCORE_INLINE auto with_cost(const AnyProblem& problem, Visitor visit) {
  if (problem.cost_type == kFloat32) return visit(static_cast<const float*>(problem.cost));
  if (problem.cost_type == kFloat64) return visit(static_cast<const double*>(problem.cost));
  if (problem.cost_type == kUint16) return visit(static_cast<const std::uint16_t*>(problem.cost));
  return visit(static_cast<const std::uint8_t*>(problem.cost));
}

LIFTCORE_INLINE double cost_at(const Problem& problem, Index pixel, Index label) {
  return with_cost(problem,
                   [&](auto cost) -> double { return cost[pixel * problem.labels + label]; });
}

// A cost less the least one of its pixel.
template <class Cost>
LIFTCORE_INLINE double excess_at(const Problem& problem, const Cost* cost, Index pixel,
                                 Index label) {
  const Cost* column = cost + pixel * problem.labels;
  if (problem.least) return column[label] - problem.least[pixel];
  Cost least = column[0];
  for (Index other = 1; other < problem.labels; ++other) least = minimum(least, column[other]);
  return column[label] - static_cast<double>(least);
}

LIFTCORE_INLINE double excess_at(const Problem& problem, Index pixel, Index label) {
  return with_cost(problem, [&](auto cost) { return excess_at(problem, cost, pixel, label); });
}

template <class Visitor>
auto with_axes(const Problem& problem, Visitor visit) {
  if (problem.axes == 1) return visit(Constant<1>());
  return problem.axes == 2 ? visit(Constant<2>()) : visit(Constant<3>());
}

// Tiles of one pixel gain nothing from wide registers, so only the portable build compiles them.
#ifdef __AVX2__
[[maybe_unused]] constexpr bool kHasSingleLanes = false;
#else
[[maybe_unused]] constexpr bool kHasSingleLanes = true;
#endif

// Small problems are done sooner than a thread starts.
inline Index useful_threads(const Problem& problem) {
  return 1 + problem.pixels() * problem.labels / 100000;
}

}  // namespace liftcore
