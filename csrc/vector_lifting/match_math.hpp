// The cost of matching a pixel with one of another picture, in 8 bits.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

constexpr int kMatchFeatures = 16;

// Features are [feature][y][x], followed by 64 bytes that may be read. They are whole numbers, so
// all devices find the same costs. The labels are the offsets along y and x, from -radius to
// radius.
struct Matches {
  const std::uint8_t *first, *second;
  Index height, width, radius_y, radius_x;
  int most_each;    // of one feature's difference
  int out_of_view;  // the cost of leaving the picture
};

// The part of a pixel's row of labels that stays in the picture.
struct MatchRow {
  int begin, end;
  const std::uint8_t *own, *first_match;  // the features of the pixel, and of label `begin`
  Index plane;
  std::uint8_t most_each;

  LIFTCORE_INLINE MatchRow(const Matches& matches, Index y, Index x, Index row)
      : own(matches.first + y * matches.width + x),
        plane(matches.height * matches.width),
        most_each(matches.most_each) {
    const Index count = 2 * matches.radius_x + 1;
    y += row - matches.radius_y, x -= matches.radius_x;
    begin = clamp<Index>(-x, 0, count);
    end = y < 0 || y >= matches.height ? begin : clamp<Index>(matches.width - x, begin, count);
    first_match = matches.second + (end > begin ? y * matches.width + x + begin : 0);
  }

  // `load` reads one byte, or a vector of them for neighbouring labels.
  template <class Load>
  LIFTCORE_INLINE auto costs_from(int label, Load load) const {
    using Bytes = decltype(load(first_match));
    const Bytes zero{}, most = zero + most_each;
    Bytes sum{};
    LIFTCORE_UNROLL
    for (int feature = 0; feature < kMatchFeatures; ++feature) {
      const Bytes a = zero + own[feature * plane],
                  b = load(first_match + feature * plane + label - begin);
      const Bytes apart = minimum<Bytes>(maximum(a, b) - minimum(a, b), most);
      sum = minimum<Bytes>(sum, ~apart) + apart;  // saturates
    }
    return sum;
  }
};

LIFTCORE_INLINE int match_cost(const Matches& matches, Index pixel, Index row, int label) {
  const MatchRow line(matches, pixel / matches.width, pixel % matches.width, row);
  if (label < line.begin || label >= line.end) return matches.out_of_view;
  return line.costs_from(label, [](const std::uint8_t* at) LIFTCORE_LAMBDA { return *at; });
}

#ifndef LIFTCORE_GPU

// Writes a row of costs, and up to `Width` bytes after it.
template <int Width>
LIFTCORE_INLINE void write_match_row(const Matches& matches, Index y, Index x, Index row,
                                     std::uint8_t* costs) {
  typedef std::uint8_t Bytes __attribute__((vector_size(Width)));
  const MatchRow line(matches, y, x, row);
  const auto load = [](const std::uint8_t* at) LIFTCORE_LAMBDA {
    Bytes bytes;
    __builtin_memcpy(&bytes, at, Width);
    return bytes;
  };
  for (int label = 0; label < line.begin; ++label) costs[label] = matches.out_of_view;
  for (int label = line.begin; label < line.end; label += Width) {
    const Bytes found = line.costs_from(label, load);
    __builtin_memcpy(costs + label, &found, Width);
  }
  for (int label = line.end; label <= 2 * matches.radius_x; ++label)
    costs[label] = matches.out_of_view;
}

#endif

}  // namespace liftcore
