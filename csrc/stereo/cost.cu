// The stereo matching cost on the GPU.
#include "common/gpu.cuh"
#include "stereo/cost_math.hpp"

namespace liftcore {

// A block takes 32 by 8 pixels, whose windows overlap, and keeps their grey values at hand.
LIFTCORE_KERNEL(256)
find_features(Picture picture, Features* features) {
  constexpr int kWidth = 32, kHeight = 8, kPitch = kWidth + 2 * kWindowRadius,
                kPlane = (kHeight + 2 * kWindowRadius) * kPitch;
  __shared__ float greys[2 * kPlane];
  const Index across = divide_up(picture.width, kWidth);
  const Index left = blockIdx.x % across * kWidth, top = blockIdx.x / across * kHeight;
  for (int i = threadIdx.x; i < 2 * kPlane; i += blockDim.x)
    greys[i] = picture.at(kGrey + i / kPlane, top + i % kPlane / kPitch - kWindowRadius,
                          left + i % kPitch - kWindowRadius);
  __syncthreads();

  const int column = threadIdx.x % kWidth, row = threadIdx.x / kWidth;
  const Index x = left + column, y = top + row, pixel = y * picture.width + x;
  if (x >= picture.width || y >= picture.height) return;
  const float* centre = greys + (row + kWindowRadius) * kPitch + column + kWindowRadius;
  Features found;
  found.colours =
      colour_bytes(picture.at(kRed, y, x), picture.at(kGreen, y, x), picture.at(kBlue, y, x));
  describe_window([&](int dy, int dx) { return centre[dy * kPitch + dx]; },
                  [&](int dy, int dx) { return centre[kPlane + dy * kPitch + dx]; }, found);
  if (picture.known && !picture.known[pixel]) found.census |= kMasked;
  features[pixel] = found;
}

// Writes cost[y][x][label]. A block takes 64 pixels of a row, and their disparities 64 at a time.
// Neighbouring threads write neighbouring disparities.
LIFTCORE_KERNEL(256)
fill_stereo_cost(const Features* own_features, const Features* other_features, Index width,
                 Search search, std::uint8_t* cost) {
  constexpr int kSpan = 64;
  __shared__ Features own[kSpan], other[2 * kSpan];  // five words each, so no bank conflicts
  const Index across = divide_up(width, kSpan);
  const Index row = blockIdx.x / across * width, first = blockIdx.x % across * kSpan;
  const int pixels = minimum<Index>(kSpan, width - first), thread = threadIdx.x;
  const int direction = search.direction, lead = direction < 0 ? kSpan : 0;
  if (thread < pixels) own[thread] = own_features[row + first + thread];
  for (Index begin = 0; begin < search.labels; begin += kSpan) {
    const int labels = minimum<Index>(kSpan, search.labels - begin);
    const Index origin = first + direction * (search.lowest + begin) - lead;  // the x of other[0]
    const auto in_view = [&](int i) { return origin + i >= 0 && origin + i < width; };
    if (thread < 2 * kSpan && in_view(thread))
      other[thread] = other_features[row + origin + thread];
    __syncthreads();
    for (int cell = thread; cell < pixels * labels; cell += blockDim.x) {
      const int x = cell / labels, k = cell % labels, seen = x + lead + direction * k;
      const Index pixel = row + first + x, index = begin + k;
      int value = in_view(seen) ? matching_cost(search, own[x], other[seen]) : search.unseen_cost;
      if (search.hint && search.hint[pixel] >= 0)
        value += search.misses[search.count + index - search.hint[pixel]];
      const Index label = index - (search.shift ? search.shift[pixel] : 0);
      cost[pixel * search.labels + (label < 0 ? label + search.labels : label)] =
          index < search.count ? value : kSpareCost;
    }
    __syncthreads();
  }
}

}  // namespace liftcore
