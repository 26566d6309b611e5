// Runs a Model of relaxation_math.hpp on the GPU. The including file defines LIFTCORE_MODEL_TYPE.
//
// A tile is a warp wide, so each slot is one coalesced access. A block takes a patch of 4 rows, so
// that most neighbours are found in its cache.
#pragma once

#include <type_traits>

#include "common/gpu.cuh"
#include "labelling/relaxation_math.hpp"

namespace liftcore {

using Real = std::conditional_t<LIFTCORE_REAL_BYTES == 4, float, double>;
constexpr int kGridAxes = LIFTCORE_AXES, kPatchRows = 4;
using Model = LIFTCORE_MODEL_TYPE<Real, kGridAxes>;
using Row = TileRow<Real, kWarp, kGridAxes>;

struct Place {
  Index row, column;
  int lane;

  LIFTCORE_DEVICE explicit Place(const Problem& problem) : lane(threadIdx.x % kWarp) {
    const unsigned tiles = divide_up(problem.shape[0], kWarp);
    row = Index(blockIdx.x / tiles) * kPatchRows + threadIdx.x / kWarp;
    column = blockIdx.x % tiles;
  }

  LIFTCORE_DEVICE bool on_grid(const Problem& problem) const {
    return row < problem.rows() && column * kWarp + lane < problem.shape[0];
  }
  LIFTCORE_DEVICE bool steps(const Problem& problem, bool second) const {
    return on_grid(problem) && problem.own.steps(row, problem.rows(), problem.own.pair, second);
  }
};

// One pixel, stored as Real and computed on as Scalar.
template <class Scalar>
class PixelSite {
 public:
  using V = Scalar;
  static constexpr int kAxes = kGridAxes, kStride = kWarp;

  LIFTCORE_DEVICE PixelSite(const Problem& problem, const Iterates& iterates, const Place& place)
      : row_(problem, iterates, place.row),
        place_(place),
        own_(row_.own + place.column * row_.tile_size + place.lane) {
    const Index x = place.column * kWarp + place.lane, hop = row_.tile_size - (kWarp - 1);
    row_.ahead[0] = x + 1 == problem.shape[0] ? 0 : place.lane + 1 < kWarp ? 1 : hop;
    row_.behind[0] = x == 0 ? 0 : place.lane > 0 ? -1 : -hop;
  }

  LIFTCORE_DEVICE Index tile() const { return row_.first_tile + place_.column; }
  LIFTCORE_DEVICE V read(const Real* lanes) const { return __ldg(lanes + place_.lane); }
  LIFTCORE_DEVICE V get(Index slot) const { return own_[slot * kWarp]; }
  LIFTCORE_DEVICE void set(Index slot, V value) const { own_[slot * kWarp] = value; }

  LIFTCORE_DEVICE V next(int axis, Index slot) const {
    return own_[row_.ahead[axis] + slot * kWarp];
  }
  LIFTCORE_DEVICE V previous(int axis, Index slot) const {
    return own_[row_.behind[axis] + slot * kWarp];
  }

  LIFTCORE_DEVICE V edge_weight(int axis) const {
    return read(row_.edge_weight + place_.column * Row::kWeightTile + axis * kWarp);
  }
  LIFTCORE_DEVICE V weight_before(int axis) const {
    const Real* lanes =
        row_.weight_before[axis] + place_.column * row_.weight_stride[axis] + axis * kWarp;
    if (axis > 0) return read(lanes);
    return read(lanes + (place_.lane > 0 ? Row::kWeightTile : kWarp) - 1);
  }

  LIFTCORE_DEVICE Record<Real, kWarp> record() const { return {own_, tile(), place_.lane}; }

 private:
  Row row_;
  Place place_;
  Real* own_;
};

// This thread's pixel, or -1 if that is outside.
LIFTCORE_DEVICE Index pixel_at(const Problem& problem, const Place& place) {
  if (!place.on_grid(problem)) return -1;
  const Index pixel = problem.pixel({place.column * kWarp + place.lane,
                                     place.row % problem.shape[1], place.row / problem.shape[1]});
  return problem.inside(pixel) ? pixel : -1;
}

LIFTCORE_KERNEL(256)
widen_iterates(const float* narrower, Real* data, Index count) {
  if (thread_index() < count) data[thread_index()] = narrower[thread_index()];
}

LIFTCORE_KERNEL(256)
blend_iterates(Iterates iterates, const Real* data, Index count, double kept) {
  Real* const mean = static_cast<Real*>(iterates.data);
  if (const Index i = thread_index(); i < count) mean[i] = blended(data[i], mean[i], Real(kept));
}

LIFTCORE_KERNEL(128)
load_iterates(Problem problem, Iterates iterates, const Model::Answer* start) {
  const Place place(problem);
  if (const Index pixel = pixel_at(problem, place); pixel >= 0)
    Model(problem, iterates)
        .load(problem, pixel, PixelSite<Real>(problem, iterates, place).record(), start);
}

LIFTCORE_KERNEL(128)
step_columns(Problem problem, Iterates iterates, double step_ratio, double relaxation, int part,
             int parts) {
  if (const Place place(problem); place.steps(problem, false))
    Model(problem, iterates)
        .step_columns(PixelSite<Real>(problem, iterates, place),
                      {Real(step_ratio), Real(relaxation), part, parts});
}

LIFTCORE_KERNEL(128)
step_duals(Problem problem, Iterates iterates, double step_ratio, double relaxation, int part,
           int parts) {
  if (const Place place(problem); place.steps(problem, true))
    Model(problem, iterates)
        .step_duals(PixelSite<Real>(problem, iterates, place),
                    {Real(step_ratio), Real(relaxation), part, parts});
}

LIFTCORE_KERNEL(128)
settle_iterates(Problem problem, Iterates iterates) {
  if (const Place place(problem); place.on_grid(problem))
    Model(problem, iterates).settle(PixelSite<Real>(problem, iterates, place));
}

// Writes each block's sums.
LIFTCORE_KERNEL(128)
certify_iterates(Problem problem, Iterates iterates, RelaxationSums<double>* parts) {
  RelaxationSums<double> sums{};
  if (const Place place(problem); place.on_grid(problem) && problem.owns(place.row))
    sums = Model(problem, iterates).certify(PixelSite<double>(problem, iterates, place));
  sums = reduce_block(sums, Add());
  if (threadIdx.x == 0) parts[blockIdx.x] = sums;
}

LIFTCORE_KERNEL(256)
finish_iterates(const RelaxationSums<double>* parts, Index count, RelaxationSums<double>* total) {
  const RelaxationSums<double> sums = reduce_array(parts, count, Add());
  if (threadIdx.x == 0) *total = sums;
}

LIFTCORE_KERNEL(128)
round_iterates(Problem problem, Iterates iterates, double threshold, Model::Answer* answer) {
  const Place place(problem);
  if (const Index pixel = pixel_at(problem, place); pixel >= 0)
    answer[pixel] = Model(problem, iterates)
                        .round(PixelSite<Real>(problem, iterates, place).record(), threshold);
}

}  // namespace liftcore
