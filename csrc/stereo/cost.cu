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

// Writes cost[y][x][label]. A block of threads takes 64 pixels of a row, and their disparities 64
// at a time. Neighbouring threads write neighbouring disparities.
LIFTCORE_KERNEL(256)
fill_stereo_cost(const Features* own_features, const Features* other_features, Index height,
                 Index width, Search search, std::uint8_t* cost) {
  constexpr int kSpan = 64;
  // For each row of the search's blocks. Five words each, so no bank conflicts.
  __shared__ Features own[2][kSpan], other[2][2 * kSpan];
  const Index across = divide_up(width, kSpan), y = blockIdx.x / across,
              first = blockIdx.x % across * kSpan;
  const int pixels = minimum<Index>(kSpan, width - first), side = search.block;
  const int direction = search.direction, lead = direction < 0 ? kSpan : 0;
  const int part = threadIdx.x / (2 * kSpan), slot = threadIdx.x % (2 * kSpan);
  const Index row = minimum(y * side + part, height - 1) * width;
  if (part < side && slot < pixels) own[part][slot] = own_features[row + first + slot];
  for (Index begin = 0; begin < search.count; begin += kSpan) {
    const int labels = minimum<Index>(kSpan, search.count - begin);
    const Index origin = first + direction * (search.lowest + begin) - lead;  // the x of other[0]
    const auto in_view = [&](int i) { return origin + i >= 0 && origin + i < width; };
    if (part < side && in_view(slot)) other[part][slot] = other_features[row + origin + slot];
    __syncthreads();
    for (int cell = threadIdx.x; cell < divide_up(pixels, side) * labels; cell += blockDim.x) {
      const int x = cell / labels * side, k = cell % labels;
      const auto cost_at = [&](int diagonal) {
        const int column = minimum(x + diagonal, pixels - 1), seen = column + lead + direction * k;
        return in_view(seen) ? matching_cost(search, own[diagonal][column], other[diagonal][seen])
                             : search.unseen_cost;
      };
      const Index pixel = y * divide_up(width, side) + (first + x) / side, index = begin + k;
      const Index hint = search.hint ? search.hint[pixel] : -1;
      int value = side > 1 ? (cost_at(0) + cost_at(1) + 1) / 2 : cost_at(0);
      value += search.far_end(hint)[index];
      if (hint >= 0) value += search.misses[search.count + index - hint];
      const Index label = index - (search.shift ? search.shift[pixel] : 0);
      cost[pixel * search.count + (label < 0 ? label + search.count : label)] = value;
    }
    __syncthreads();
  }
}

}  // namespace liftcore
