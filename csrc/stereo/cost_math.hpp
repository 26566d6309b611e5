// The matching cost of two pixels. Intensities run from 0 to about 255.
// See docs/theory/stereo.md.
#pragma once

#include <limits>

#include "common/scalar.hpp"

namespace liftcore {

// Planes [y][x]: red, green, blue, their mean, and that mean smoothed.
struct Picture {
  const float* planes;
  const std::uint8_t* known;  // null if no pixel is masked
  Index height, width;

  LIFTCORE_INLINE const float* row(int plane, Index y) const {
    return planes + (plane * height + minimum(maximum<Index>(y, 0), height - 1)) * width;
  }

  // Repeats the border.
  LIFTCORE_INLINE float at(int plane, Index y, Index x) const {
    return row(plane, y)[minimum(maximum<Index>(x, 0), width - 1)];
  }
};

enum Plane { kRed, kGreen, kBlue, kGrey, kSmooth };

// Which disparity each label stands for. A pixel x of the own picture is x + direction * disparity
// in the other. Label u has the disparity lowest + (u + shift) % labels, and is forbidden if that
// is not among the first `count`.
struct Search {
  Index direction, lowest, count, labels;
  const std::int32_t* shift;  // for each pixel, below `labels`; null for none
  const float* hint;          // for each pixel, a likely disparity or NaN; null for none
  float hint_cost, hint_slope;

  LIFTCORE_INLINE float against_hint(float disparity, float likely) const {
    return likely == likely ? minimum(std::fabs(disparity - likely) * hint_slope, hint_cost) : 0;
  }
};

struct Features {
  float red, green, blue, gradient, smooth_gradient;
  std::uint32_t census, wide_census;
  std::uint32_t alike;  // the wide census's points that may lie on the pixel's own surface
};

constexpr int kWindowRadius = 4;
constexpr std::uint32_t kMasked = 1u << 31;  // in `census`

// `grey(dy, dx)` and `smooth(dy, dx)` are the values at an offset from the pixel.
template <class Grey, class Smooth>
LIFTCORE_INLINE void describe_window(Grey grey, Smooth smooth, Features& features) {
  // Equal values must compare the same way whatever rounding the image's scaling left in them.
  const float centre = grey(0, 0), below = centre - 1e-3f, smooth_below = smooth(0, 0) - 1e-3f;
  std::uint32_t census = 0, wide = 0, alike = 0;
  LIFTCORE_UNROLL
  for (int dy = -2; dy <= 2; ++dy) {
    LIFTCORE_UNROLL
    for (int dx = -2; dx <= 2; ++dx) {
      if (dy == 0 && dx == 0) continue;
      census = 2 * census + (grey(dy, dx) < below);
      wide = 2 * wide + (smooth(2 * dy, 2 * dx) < smooth_below);
      alike = 2 * alike + (std::fabs(grey(2 * dy, 2 * dx) - centre) < 16.01f);
    }
  }
  features.gradient = (grey(0, 1) - grey(0, -1)) / 2;
  features.smooth_gradient = (smooth(0, 1) - smooth(0, -1)) / 2;
  features.census = census, features.wide_census = wide, features.alike = alike;
}

// Without a population-count instruction, so that it vectorises everywhere.
LIFTCORE_INLINE std::int32_t count_bits(std::uint32_t bits) {
  bits -= bits >> 1 & 0x55555555;
  bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
  bits = (bits + (bits >> 4)) & 0x0f0f0f0f;
  bits += bits >> 8;
  return static_cast<std::int32_t>((bits + (bits >> 16)) & 0x3f);
}

// The most that each part of the cost can be.
constexpr float kCensusShare = 0.72f, kWideShare = 0.48f, kColourShare = 0.33f,
                kGradientShare = 0.41f, kSmoothShare = 0.26f;

// Plain areas differ by this much from shading alone, summed over the channels.
constexpr float kColourNoise = 9;

// A disparity that leaves the other picture, or meets its mask, costs as much as the worst match.
constexpr float kUnseenCost = 2.2f;

[[maybe_unused]] constexpr float kForbiddenCost = std::numeric_limits<float>::infinity();

// The price of one bit of a pixel's wide census.
LIFTCORE_INLINE float wide_bit_cost(const Features& own) {
  return kWideShare / (0.54f * maximum(count_bits(own.alike), 12));
}

LIFTCORE_INLINE float matching_cost(const Features& own, float wide_bit, const Features& other) {
  const float census = static_cast<float>(count_bits(own.census ^ other.census));
  const float wide =
      static_cast<float>(count_bits((own.wide_census ^ other.wide_census) & own.alike));
  const float colour = std::fabs(own.red - other.red) + std::fabs(own.green - other.green) +
                       std::fabs(own.blue - other.blue);
  const float gradient = std::fabs(own.gradient - other.gradient);
  const float smooth = std::fabs(own.smooth_gradient - other.smooth_gradient);
  const float cost =
      minimum(census * (kCensusShare / 13), kCensusShare) + minimum(wide * wide_bit, kWideShare) +
      minimum(maximum(colour - kColourNoise, 0.0f) * (kColourShare / 45), kColourShare) +
      minimum(gradient * (kGradientShare / 1.8f), kGradientShare) +
      minimum(smooth * (kSmoothShare / 1.2f), kSmoothShare);
  return other.census & kMasked ? kUnseenCost : cost;
}

}  // namespace liftcore
