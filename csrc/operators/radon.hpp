// The geometry and the buffers of a parallel-beam scan.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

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
};

}  // namespace liftcore
