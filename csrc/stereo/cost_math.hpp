// The matching cost of two pixels, a whole number that fits a byte. Intensities run from 0 to about
// 255. See docs/theory/stereo.md.
#pragma once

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

struct GreyPair {
  const float* left;
  const float* right;
  Index height, width;
};

// Each part of the cost is a difference from 0 to 15, which is looked up in its row of the prices.
// The wide census has a row for each number of points that count, from 12 to 24.
enum Price { kCensusPrice, kColourPrice, kGradientPrice, kSmoothPrice, kWidePrice };
constexpr int kPricesInRow = 16, kFewestAlike = 12;

// Which disparity each label stands for. A pixel x of the own picture is x + direction * disparity
// in the other. Label u has the disparity lowest + (u + shift) % count.
struct Search {
  Index direction, lowest, count;
  // 1, or 2 if a label serves two by two pixels. It then has the mean cost of its diagonal, and
  // `shift` and `hint` have an entry for each block.
  Index block;
  const std::uint8_t* prices;
  int unseen_cost;             // of a match outside the other picture, or at its mask; none is more
  const std::int32_t* shift;   // for each pixel, below `count`; null for none
  const std::int32_t* hint;    // for each pixel, a likely disparity less `lowest`, or -1; or null
  const std::uint8_t* misses;  // what a disparity pays at `count` + its difference to the hint
  // [2][count]: with a shift, the highest disparity is next to the lowest. Those at the end that is
  // farther from the hint pay this, so that a plain area does not drift from one to the other.
  const std::uint8_t* far_ends;

  LIFTCORE_INLINE const std::uint8_t* far_end(Index hint) const {
    return far_ends + (2 * hint >= count) * count;
  }
};

// The column of a pixel's match at a whole disparity, or -1 if that is NaN or leaves the picture.
LIFTCORE_INLINE Index match_of(Index x, Index direction, float disparity, Index width) {
  const Index match = disparity == disparity ? x + direction * static_cast<Index>(disparity) : -1;
  return match >= 0 && match < width ? match : -1;
}

// `colours` has a third of red, green and blue in its bytes, and `gradients` has those of the grey
// and of the smoothed picture.
struct Features {
  std::uint32_t census, wide_census;
  std::uint32_t alike;  // the wide census's points that may lie on the pixel's own surface
  std::uint32_t colours, gradients;
};

enum FeatureWord { kCensus, kWideCensus, kAlike, kColours, kGradients, kFeatureWords };

constexpr int kWindowRadius = 4;
constexpr std::uint32_t kMasked = 1u << 31;  // in `census`

// Steep gradients differ more between two views, so their steps are wider. Neither of these has a
// product that a device could fuse with a sum, so all round alike.
LIFTCORE_INLINE std::uint32_t gradient_byte(float gradient, float steps_per_level) {
  const float steps = gradient * steps_per_level;
  return static_cast<std::int32_t>(127 * steps / (127 + std::fabs(steps)) + 128.5f);
}

LIFTCORE_INLINE std::uint32_t colour_bytes(float red, float green, float blue) {
  const auto third = [](float value) LIFTCORE_LAMBDA {
    return static_cast<std::int32_t>(clamp((value + 193.5f) * (1.0f / 3), 0.0f, 255.0f));
  };
  return third(red) | third(green) << 8 | third(blue) << 16;
}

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
  features.gradients = gradient_byte((grey(0, 1) - grey(0, -1)) / 2, 15 / 1.8f) |
                       gradient_byte((smooth(0, 1) - smooth(0, -1)) / 2, 15 / 1.2f) << 8;
  features.census = census, features.wide_census = wide, features.alike = alike;
}

LIFTCORE_INLINE int count_bits(std::uint32_t bits) {
#ifdef __CUDA_ARCH__
  return __popc(bits);
#else
  return __builtin_popcount(bits);
#endif
}

// Plain areas differ by this much from shading alone, in thirds of a level over all channels.
constexpr int kColourNoise = 3;

LIFTCORE_INLINE int wide_price_row(std::uint32_t alike) {
  return kWidePrice + maximum(count_bits(alike) - kFewestAlike, 0);
}

// fill_column() in cost.cpp gives the same for a register of disparities.
LIFTCORE_INLINE int matching_cost(const Search& search, const Features& own,
                                  const Features& other) {
  const auto price = [&](int row, int difference) LIFTCORE_LAMBDA {
    return search.prices[row * kPricesInRow + clamp(difference, 0, kPricesInRow - 1)];
  };
  const auto apart = [](std::uint32_t a, std::uint32_t b, int byte) LIFTCORE_LAMBDA {
    return absolute(int(a >> 8 * byte & 255) - int(b >> 8 * byte & 255));
  };
  int colour = -kColourNoise;
  LIFTCORE_UNROLL
  for (int channel = 0; channel < 3; ++channel)
    colour += apart(own.colours, other.colours, channel);
  const int wide = count_bits((own.wide_census ^ other.wide_census) & own.alike);
  const int cost = price(kCensusPrice, count_bits((own.census ^ other.census) & ~kMasked)) +
                   price(wide_price_row(own.alike), wide) + price(kColourPrice, colour) +
                   price(kGradientPrice, apart(own.gradients, other.gradients, 0)) +
                   price(kSmoothPrice, apart(own.gradients, other.gradients, 1));
  return other.census & kMasked ? search.unseen_cost : cost;
}

}  // namespace liftcore
