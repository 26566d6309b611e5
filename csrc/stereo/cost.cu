// The stereo matching cost on the GPU.
#include "common/gpu.cuh"
#include "stereo/cost_math.hpp"

namespace liftcore {

// A block takes 32 by 8 pixels, whose census windows overlap, and keeps their grey values at hand.
LIFTCORE_KERNEL(256)
find_features(Picture picture, Features* features) {
  constexpr int kWidth = 32, kHeight = 8, kPitch = kWidth + 2 * kCensusRadius;
  __shared__ float grey[(kHeight + 2 * kCensusRadius) * kPitch];
  const Index across = divide_up(picture.width, kWidth);
  const Index left = blockIdx.x % across * kWidth, top = blockIdx.x / across * kHeight;
  for (int i = threadIdx.x; i < (kHeight + 2 * kCensusRadius) * kPitch; i += blockDim.x)
    grey[i] = picture.grey(top + i / kPitch - kCensusRadius, left + i % kPitch - kCensusRadius);
  __syncthreads();

  const int column = threadIdx.x % kWidth, row = threadIdx.x / kWidth;
  const Index x = left + column, y = top + row;
  if (x >= picture.width || y >= picture.height) return;
  const float* centre = grey + (row + kCensusRadius) * kPitch + column + kCensusRadius;
  features[y * picture.width + x] = {
      picture.at(0, y, x), picture.at(1, y, x), picture.at(2, y, x), (centre[1] - centre[-1]) / 2,
      census_of([&](int dy, int dx) { return centre[dy * kPitch + dx]; })};
}

// Writes cost[y][x][d - lowest]. A block takes 64 pixels of a row, and their disparities 64 at a
// time. Neighbouring threads write neighbouring disparities.
LIFTCORE_KERNEL(256)
fill_stereo_cost(const Features* left, const Features* right, Index width, Index lowest,
                 Index count, float* cost) {
  constexpr int kSpan = 64;
  __shared__ Features own[kSpan], other[2 * kSpan];  // five words each, so no bank conflicts
  const Index across = divide_up(width, kSpan);
  const Index row = blockIdx.x / across * width, first = blockIdx.x % across * kSpan;
  const int pixels = minimum<Index>(kSpan, width - first), thread = threadIdx.x;
  if (thread < pixels) own[thread] = left[row + first + thread];
  for (Index begin = 0; begin < count; begin += kSpan) {
    const int labels = minimum<Index>(kSpan, count - begin);
    const Index origin = first - (lowest + begin + kSpan);  // the x of other[0]
    const auto in_view = [&](int i) { return origin + i >= 0 && origin + i < width; };
    if (thread < 2 * kSpan && in_view(thread)) other[thread] = right[row + origin + thread];
    __syncthreads();
    for (int cell = thread; cell < pixels * labels; cell += blockDim.x) {
      const int x = cell / labels, k = cell % labels, seen = x + kSpan - k;
      cost[(row + first + x) * count + begin + k] =
          in_view(seen) ? matching_cost(own[x], other[seen]) : kOutOfViewCost;
    }
    __syncthreads();
  }
}

// Writes around[below, at, above][pixel]: the costs beside each pixel's label, clamped to the
// range.
LIFTCORE_KERNEL(256)
gather_costs(const float* cost, const std::int32_t* labelling, Index pixels, Index count,
             float* around) {
  const Index pixel = thread_index();
  for (int by = -1; pixel < pixels && by <= 1; ++by)
    around[(by + 1) * pixels + pixel] =
        cost[pixel * count + minimum<Index>(maximum(labelling[pixel] + by, 0), count - 1)];
}

}  // namespace liftcore
