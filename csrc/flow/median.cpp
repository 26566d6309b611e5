// A weighted median of a flow, which moves its edges onto those of the picture.
#include <algorithm>
#include <limits>

#include "common/team.hpp"

namespace liftcore {

// Where it is `wanted`, writes the median of the flows nearby into `filtered`. They are weighted by
// their `trust`, their nearness, and the likeness of their colours. At most 11 by 11 are taken.
LIFTCORE_CPU_KERNEL
median_of_flow(const float* flow, const float* colours, const float* trust,
               const std::uint8_t* wanted, Index height, Index width, int radius, int stride,
               float* filtered, const Control& control) {
  constexpr int kMost = 128;
  const Index plane = height * width;
  float nearness[kMost] = {};
  int down[kMost], across[kMost], count = 0;
  for (int dy = -radius; dy <= radius; dy += stride)
    for (int dx = -radius; dx <= radius && count < kMost; dx += stride, ++count) {
      down[count] = dy, across[count] = dx;
      nearness[count] = std::exp((dy * dy + dx * dx) / (-2.0f * radius * radius));
    }
  const int padded = divide_up(count, 16) * 16;
  Team team(control, 1 + plane / 20000);
  return team.run(height, [&](Index y, int) {
    float weights[kMost] = {}, unlike[kMost] = {}, values[2][kMost] = {};
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel) {
      if (!wanted[pixel]) continue;
      for (int i = 0; i < count; ++i) {
        const Index other = std::clamp<Index>(y + down[i], 0, height - 1) * width +
                            std::clamp<Index>(x + across[i], 0, width - 1);
        const float *a = colours + pixel, *b = colours + other;
        unlike[i] = std::fabs(a[0] - b[0]) + std::fabs(a[plane] - b[plane]) +
                    std::fabs(a[2 * plane] - b[2 * plane]);
        weights[i] = trust[other], values[0][i] = flow[other], values[1][i] = flow[plane + other];
      }
      for (int i = 0; i < padded; ++i) {
        float power =
            1 / (1 + minimum(unlike[i], 600.0f) * (1.0f / 320));  // about exp(-unlike / 20)
        power *= power, power *= power, power *= power;
        weights[i] *= nearness[i] * power * power;
      }
      float total = 0;
      for (int i = 0; i < count; ++i) total += weights[i];
      for (int axis = 0; axis < 2; ++axis) {
        float median = std::numeric_limits<float>::max();
        for (int first = 0; first < padded; first += 16) {
          float below[16] = {};
          LIFTCORE_FOR (int j = 0; j < count; ++j) {
            const float value = values[axis][j], weight = weights[j];
#pragma GCC unroll 1  // unrolled, it would not be vectorised
            for (int i = 0; i < 16; ++i) below[i] += value <= values[axis][first + i] ? weight : 0;
          }
          for (int i = 0; i < minimum(16, count - first); ++i)
            median = minimum(median, 2 * below[i] >= total ? values[axis][first + i] : median);
        }
        filtered[axis * plane + pixel] = median;
      }
    }
  });
}

}  // namespace liftcore
