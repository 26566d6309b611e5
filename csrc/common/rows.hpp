// A grid whose lanes run along its rows. Arrays are [row][plane][pitch], with rows of zeros around
// each slice and a gap after each line, so that a stencil needs no tests at the borders.
#pragma once

#include "common/blocks.hpp"

namespace liftcore {

constexpr int kRowSums = 8;

struct RowGrid {
  int axes, real_bytes;  // a chain counts as a grid of one row
  Index shape[3], pitch;
  double inverse_spacing[3];
  const float* inside;  // one plane: 1 at the pixels that take part
  Index scratch_size;   // of one lane's array, in doubles
  double* scratch;      // on a GPU, for each warp
  double* sums;         // kRowSums for each row on the CPU, and for each warp on a GPU

  LIFTCORE_INLINE Index rows() const { return shape[1] * shape[2]; }

  // Memory cannot hold 2^32 rows, and a 64-bit division takes as long as a short row.
  LIFTCORE_INLINE Index z_of(Index row) const { return unsigned(row) / unsigned(shape[1]); }
  LIFTCORE_INLINE Index y_of(Index row) const { return unsigned(row) % unsigned(shape[1]); }

  // Counts the rows of zeros too.
  LIFTCORE_INLINE Index stored_row(Index row) const {
    return 2 + row + z_of(row) + (axes == 3) * (shape[1] + 1);
  }

  LIFTCORE_INLINE Index stride(int axis, Index planes) const {
    return axis == 0 ? 1 : planes * pitch * (axis == 1 ? 1 : shape[1] + 1);
  }

  template <class T>
  LIFTCORE_INLINE T* at(T* array, Index stored, Index planes, Index x) const {
    return array + stored * planes * pitch + x;
  }
};

// The last one is a maximum.
struct RowSums {
  Doubles::V of[kRowSums];

  LIFTCORE_INLINE RowSums() {
    LIFTCORE_UNROLL
    for (int i = 0; i < kRowSums; ++i) of[i] = Doubles::V(0);
  }
  LIFTCORE_INLINE void add(int which, Doubles::V value) { of[which] = of[which] + value; }
  LIFTCORE_INLINE void raise(Doubles::V value) {
    of[kRowSums - 1] = maximum(of[kRowSums - 1], value);
  }

  LIFTCORE_INLINE void write(double* to) const {
    LIFTCORE_UNROLL
    for (int i = 0; i < kRowSums; ++i) {
      const double total =
          i + 1 < kRowSums ? lane_total<double>(of[i]) : greatest_lane<double>(of[i]);
      if (Doubles::leader()) to[i] = total;
    }
  }
};

}  // namespace liftcore
