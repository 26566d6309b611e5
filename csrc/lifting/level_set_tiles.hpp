// The memory layout and the working units of the primal-dual method, on the CPU and on the GPU.
#pragma once

#include "labelling/problem.hpp"

namespace liftcore {

// The labels, both ends included, among which a tile's pixels may move. Elsewhere v is 0 or 1 and
// has no gradient, so iterations skip those cells. A tile outside the mask has an empty window.
struct Window {
  std::int32_t lowest, highest;

  LIFTCORE_INLINE void widen(Index labels, Index label, Index margin) {
    lowest = minimum<Index>(lowest, maximum<Index>(label - margin, 0));
    highest = maximum<Index>(highest, minimum(label + margin, labels - 1));
  }
};

// A tile is `lanes` neighbouring pixels of a row. For each label it holds the fields below, and
// after the last label one more such record, of per-pixel constants.
enum Field { kCost, kColumn, kDual };         // kDual + axis
enum PixelConstant { kRadius, kTau, kGain };  // kGain + axis; tau is 0 for pixels outside

struct LevelSets {
  int lanes;
  int real_bytes;      // sizeof(Real)
  double unit;         // the energy that 1.0 stands for
  double widest_step;  // between two labels
  void* cells;         // Real [row][tile][label][field][lane]
  Window* windows;     // [row][tile]
};

// Their product stays finite in float32, and such a cost is as good as infinite.
constexpr double kLargestCost = 1e18, kLargestTau = 1e9;

// A warm start divides messages by the label steps. Below this, they are only rounding.
constexpr double kLeastWarmStep = 1e-6;

// Addresses, and the problem in the working units: the widest label step is 1, and so is the
// largest inverse spacing.
template <class Real, int Lanes, int Axes>
struct LevelSetTiles {
  static constexpr Index kRecord = (kDual + Axes) * Lanes;

  // Rounding must not raise a cost or a radius, and with it the bound.
  static constexpr double kShrink = shrink<Real>(2);

  Real* cells;
  Window* windows;
  Index labels, per_row, height, depth;
  double cost_scale, weight_scale;
  double inverse_spacing[Axes];

  LIFTCORE_INLINE LevelSetTiles(const Problem& problem, const LevelSets& level_sets)
      : cells(static_cast<Real*>(level_sets.cells)),
        windows(level_sets.windows),
        labels(problem.labels),
        per_row(divide_up(problem.shape[0], Lanes)),
        height(problem.shape[1]),
        depth(problem.shape[2]),
        cost_scale(kShrink / level_sets.unit) {
    double finest = 0;
    for (int axis = 0; axis < Axes; ++axis) finest = maximum(finest, problem.inverse_spacing[axis]);
    for (int axis = 0; axis < Axes; ++axis)
      inverse_spacing[axis] = problem.inverse_spacing[axis] / finest;
    weight_scale = level_sets.widest_step * finest / level_sets.unit;
  }

  LIFTCORE_INLINE Index rows() const { return height * depth; }
  LIFTCORE_INLINE Real* records(Index tile) const { return cells + tile * (labels + 1) * kRecord; }
  LIFTCORE_INLINE Real* constants(Index tile) const { return records(tile) + labels * kRecord; }

  // The tiles before and after along each axis; at a border, the tile itself.
  LIFTCORE_INLINE void neighbours(Index row, Index column, Index (&before)[Axes],
                                  Index (&after)[Axes]) const {
    const Index tile = row * per_row + column;
    const Index position[3] = {column, Axes == 2 ? row : row % height, row / height};
    const Index length[3] = {per_row, height, depth}, stride[3] = {1, per_row, per_row * height};
    for (int axis = 0; axis < Axes; ++axis) {
      before[axis] = position[axis] > 0 ? tile - stride[axis] : tile;
      after[axis] = position[axis] + 1 < length[axis] ? tile + stride[axis] : tile;
    }
  }

  // The labels between which the forward differences of a tile can be other than zero.
  LIFTCORE_INLINE Window gradient_window(Index tile, const Index (&after)[Axes]) const {
    Window all = windows[tile];
    if (all.lowest > all.highest) return all;
    for (int axis = 0; axis < Axes; ++axis) {
      all.lowest = minimum(all.lowest, windows[after[axis]].lowest);
      all.highest = maximum(all.highest, windows[after[axis]].highest);
    }
    return all;
  }

  // `excess` is a cost less the least one of its pixel.
  LIFTCORE_INLINE Real cost(double excess) const {
    return static_cast<Real>(minimum(excess * cost_scale, kLargestCost));
  }

  LIFTCORE_INLINE double radius(const Problem& problem, Index pixel) const {
    const double radius = problem.pixel_weight(pixel, 0) * weight_scale;
    return radius < 1e-15 ? 0 : radius;  // its square would leave float32's range
  }

  // Diagonal preconditioning: each step is the inverse of the sum over its row or column of the
  // weighted gradient operator.
  LIFTCORE_INLINE void load_constants(const Problem& problem, const Index (&at)[3],
                                      Real* constants) const {
    const Index pixel = problem.pixel(at);
    double incident = 1 / kLargestTau;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < Axes; ++axis) {
      const double ahead = problem.has_next(pixel, at[axis], axis) ? radius(problem, pixel) : 0;
      const Index before = pixel - problem.stride[axis];
      const double behind = at[axis] > 0 && problem.inside(before) ? radius(problem, before) : 0;
      incident += (ahead + behind) * inverse_spacing[axis];
      constants[(kGain + axis) * Lanes] = static_cast<Real>(ahead * inverse_spacing[axis] / 2);
    }
    constants[kRadius * Lanes] = static_cast<Real>(radius(problem, pixel) * kShrink);
    constants[kTau * Lanes] = static_cast<Real>(1 / incident);
  }
};

}  // namespace liftcore
