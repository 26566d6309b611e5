// The matching cost of two pixels. Intensities run from 0 to about 255.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// Three colour planes, each [y][x].
struct Picture {
  const float* planes;
  Index height, width;

  LIFTCORE_INLINE float at(int channel, Index y, Index x) const {
    return planes[(channel * height + y) * width + x];
  }

  // Repeats the border.
  LIFTCORE_INLINE float grey(Index y, Index x) const {
    y = minimum(maximum<Index>(y, 0), height - 1);
    x = minimum(maximum<Index>(x, 0), width - 1);
    return (at(0, y, x) + at(1, y, x) + at(2, y, x)) * (1.0f / 3);
  }
};

struct Features {
  float red, green, blue, gradient;
  std::uint32_t census;
};

constexpr int kCensusRadius = 2;

// `grey(dy, dx)` is the grey value at an offset from the pixel.
template <class Grey>
LIFTCORE_INLINE std::uint32_t census_of(Grey grey) {
  // Equal values must compare the same way whatever rounding the image's scaling left in them.
  const float centre = grey(0, 0) - 1e-3f;
  std::uint32_t bits = 0;
  LIFTCORE_UNROLL
  for (int dy = -kCensusRadius; dy <= kCensusRadius; ++dy) {
    LIFTCORE_UNROLL
    for (int dx = -kCensusRadius; dx <= kCensusRadius; ++dx)
      bits = 2 * bits + (grey(dy, dx) < centre);
  }
  return bits;
}

// Without a population-count instruction, so that it vectorises everywhere.
LIFTCORE_INLINE std::int32_t count_bits(std::uint32_t bits) {
  bits -= bits >> 1 & 0x55555555;
  bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
  bits = (bits + (bits >> 4)) & 0x0f0f0f0f;
  bits += bits >> 8;
  return static_cast<std::int32_t>((bits + (bits >> 16)) & 0x3f);
}

constexpr float kCensusShare = 1.0f, kColourShare = 0.5f, kGradientShare = 0.7f;

// A disparity that leaves the other picture costs as much as the worst match.
constexpr float kOutOfViewCost = kCensusShare + kColourShare + kGradientShare;

LIFTCORE_INLINE float matching_cost(const Features& a, const Features& b) {
  const float census = static_cast<float>(count_bits(a.census ^ b.census));
  const float colour =
      std::fabs(a.red - b.red) + std::fabs(a.green - b.green) + std::fabs(a.blue - b.blue);
  const float gradient = std::fabs(a.gradient - b.gradient);
  return minimum(census * (kCensusShare / 10), kCensusShare) +
         minimum(colour * (kColourShare / 45), kColourShare) +
         minimum(gradient * (kGradientShare / 4), kGradientShare);
}

}  // namespace liftcore
