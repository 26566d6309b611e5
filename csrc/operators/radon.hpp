// The geometry and the buffers of a parallel-beam scan.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// How a view crosses the image: by rows or by columns, and the detector's way per pixel.
struct Crossing {
  void* image;
  Index lines, length;
  double along, across;
};

// Every line is filled up to a multiple of 16, and has `margin` zeros at each end, which must be at
// least four registers.
struct Projections {
  int real_bytes;
  Index slices, height, width, detectors, views, margin;
  double center;        // the detector position of the rotation axis
  const double* waves;  // [view][cos, sin]
  void* rows;           // Real [slice][y][x]
  void* columns;        // Real [slice][x][y]: the same image, for `project` only
  void* sinogram;       // Real [slice][view][detector]

  template <class Real>
  LIFTCORE_INLINE Real* line(void* lines, Index number, Index length) const {
    return static_cast<Real*>(lines) + number * (divide_up(length, 16) * 16 + 2 * margin) + margin;
  }

  LIFTCORE_INLINE Crossing crossing(Index view) const {
    const double per_x = waves[2 * view], per_y = -waves[2 * view + 1];
    if (absolute(per_x) >= absolute(per_y)) return {rows, height, width, per_x, per_y};
    return {columns, width, height, per_y, per_x};
  }
};

}  // namespace liftcore
