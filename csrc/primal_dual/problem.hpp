// A convex restoration problem for the primal-dual method, in working units.
//
// The energy is a fit at each pixel, plus TV, Huber or TGV. With an operator, the fit is
// left to the caller. Between two passes that either replaces the image in `exchange`, or leaves a
// target there to which a quadratic term attracts the image.
#pragma once

#include "common/coupling.hpp"
#include "common/pdhg_step.hpp"

namespace liftcore {

enum Fit { kThroughOperator, kSquares, kDistances, kPoisson };

// Rows of `pitch` numbers. What is the same everywhere has strides of 0.
struct PixelField {
  const void* working;  // Real
  const double* exact;
  Index row_stride, channel_stride;
};

// A chain counts as a grid of one row. Rows are padded with pixels that have no edges along x.
struct Restoration {
  int real_bytes, axes, channels;
  int second_order, isotropic, bounded;
  Coupling coupling;
  Fit fit;
  Index shape[3], pitch;
  double inverse_spacing[3];
  double epsilon;       // of a Huber term, or 0
  double attraction;    // to the target in `exchange`, or 0
  void* state;          // Real [row][channel][slot][pitch], with a margin at each end
  const void* x_edges;  // Real [-1 .. pitch): 1 where a pixel has a next one along x
  PixelField weight[3], second_weight, data, confidence, lower, upper;
  const double* hull;  // [channel][2]: some optimum lies in this range
  void* exchange;      // Real [channel][row][x]
  double* divergence;  // likewise, or null
  void* scratch;       // on a GPU, for each warp
  double* sums;        // RestorationSums for each row on the CPU, and for each warp on a GPU

  LIFTCORE_INLINE int directions() const { return axes; }
  LIFTCORE_INLINE Index rows() const { return shape[1] * shape[2]; }

  // Of one lane's array, in doubles.
  LIFTCORE_INLINE int scratch_size() const { return 10 * channels + 32; }
};

// A channel's slots: the image u and its extrapolation, the dual p, and for TGV the slopes w, their
// extrapolation, and the symmetric stress q.
struct Slots {
  int axes;

  static constexpr int kImage = 0, kImageAhead = 1, kDual = 2;
  LIFTCORE_INLINE constexpr int slope(int a) const { return kDual + axes + a; }
  LIFTCORE_INLINE constexpr int slope_ahead(int a) const { return kDual + 2 * axes + a; }
  LIFTCORE_INLINE constexpr int stress(int a, int b) const {
    return kDual + 3 * axes + (a == b ? a : axes + a + b - 1);
  }
  LIFTCORE_INLINE constexpr int count(bool second_order) const {
    return kDual + axes + (second_order ? 2 * axes + axes * (axes + 1) / 2 : 0);
  }
};

struct RestorationSums {
  double fit, term;
  double conjugate;  // of the term, at the duals
  double slack;      // term + conjugate, less the duals' product with what they measure
  double bound;      // without the conjugate
  double size;       // of the numbers that the bound was added up from
  double overshoot;  // the most by which a dual is beyond its limit, as a share of that
};

}  // namespace liftcore
