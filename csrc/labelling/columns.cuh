// Reading the user's cost volume on the GPU.
#pragma once

#include "common/gpu.cuh"
#include "labelling/problem.hpp"

namespace liftcore {

constexpr int kAxes = LIFTCORE_AXES;

// Calls use(label, cost) for the labels of this thread's pixel, in order; -1 stands for no pixel.
// A pixel's costs lie side by side, so the warp reads them together and transposes them in shared
// memory. All threads of a block of 64 must call it.
template <class Use>
LIFTCORE_DEVICE void read_column(const Problem& problem, Index pixel, Use use) {
  constexpr int kThreads = 64;
  __shared__ double tile[kThreads][kWarp + 1];  // padded against bank conflicts
  __shared__ Index pixels[kThreads];
  const int lane = threadIdx.x % kWarp, first_row = threadIdx.x - lane;
  pixels[threadIdx.x] = pixel;
  for (Index begin = 0; begin < problem.labels; begin += kWarp) {
    const int width = minimum<Index>(kWarp, problem.labels - begin);
    __syncwarp();
    for (int cell = lane; cell < kWarp * width; cell += kWarp) {
      const int row = first_row + cell / width, k = cell % width;
      if (pixels[row] >= 0) tile[row][k] = cost_at(problem, pixels[row], begin + k);
    }
    __syncwarp();
    for (int k = 0; pixel >= 0 && k < width; ++k) use(begin + k, tile[threadIdx.x][k]);
  }
}

}  // namespace liftcore
