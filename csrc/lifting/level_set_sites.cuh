// Where a GPU thread of the primal-dual method works.
//
// A tile is 8 pixels wide: a field of it fills a 32-byte memory sector, so four tiles with
// different windows can share a warp and waste no bandwidth. A block of 128 threads takes a patch
// of 32 by 4 pixels, so that most neighbours are found in its cache.
#pragma once

#include "labelling/columns.cuh"
#include "lifting/level_set_math.hpp"
#include "lifting/level_set_tiles.hpp"

namespace liftcore {

using Real = std::conditional_t<LIFTCORE_REAL_BYTES == 4, float, double>;
constexpr int kLanes = 8, kPatchRows = 4;
using Tiles = LevelSetTiles<Real, kLanes, kAxes>;
constexpr int kRecord = Tiles::kRecord;

struct Site {
  Index at[3];

  LIFTCORE_DEVICE Site(const Tiles& tiles, Index x, Index row)
      : at{x, kAxes == 2 ? row : row % tiles.height, kAxes == 2 ? 0 : row / tiles.height} {}

  LIFTCORE_DEVICE Index row(const Tiles& tiles) const { return at[2] * tiles.height + at[1]; }
  LIFTCORE_DEVICE Index tile(const Tiles& tiles) const {
    return row(tiles) * tiles.per_row + at[0] / kLanes;
  }

  // Of the pixel's first number among the cells.
  LIFTCORE_DEVICE Index offset(const Tiles& tiles) const {
    return tile(tiles) * (tiles.labels + 1) * kRecord + at[0] % kLanes;
  }

  // At a border, the site itself.
  LIFTCORE_DEVICE Site moved(const Problem& problem, int axis, int by) const {
    Site other = *this;
    other.at[axis] = minimum(maximum<Index>(at[axis] + by, 0), problem.shape[axis] - 1);
    return other;
  }

  LIFTCORE_DEVICE Window gradient_window(const Tiles& tiles) const {
    Index before[kAxes], after[kAxes];
    tiles.neighbours(row(tiles), at[0] / kLanes, before, after);
    return tiles.gradient_window(tile(tiles), after);
  }
};

// Calls visit(site, whether it is a pixel of the problem), equally often in all threads of a block.
template <class Visitor>
LIFTCORE_DEVICE void for_each_site(const Problem& problem, const Tiles& tiles, Visitor visit) {
  const Index across = divide_up(problem.shape[0], kWarp);
  for (Index patch = blockIdx.x; patch < across * divide_up(tiles.rows(), kPatchRows);
       patch += gridDim.x) {
    const Index row = patch / across * kPatchRows + threadIdx.x / kWarp;
    const Site site(tiles, patch % across * kWarp + threadIdx.x % kWarp, row);
    visit(site, row < tiles.rows() && problem.contains(site.at));
  }
}

}  // namespace liftcore
