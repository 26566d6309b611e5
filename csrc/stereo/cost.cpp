// The stereo cost volume on the CPU.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

// The features of one row, as separate arrays so that loops over them vectorise.
class FeatureRow {
 public:
  static Index floats(Index width) { return 5 * width + (2 * kCensusRadius + 1) * padded(width); }

  FeatureRow(const Picture& picture, Index y, bool reversed, float* memory)
      : width_(picture.width),
        values_(memory),
        census_(reinterpret_cast<std::uint32_t*>(memory + 4 * width_)) {
    const Index width = width_, pitch = padded(width);
    float* grey = memory + 5 * width + kCensusRadius * pitch + kCensusRadius;
    for (int dy = -kCensusRadius; dy <= kCensusRadius; ++dy)
      for (Index x = -kCensusRadius; x < width + kCensusRadius; ++x)
        grey[dy * pitch + x] = picture.grey(y + dy, x);
    for (int channel = 0; channel < 3; ++channel)
      for (Index x = 0; x < width; ++x) values_[channel * width + x] = picture.at(channel, y, x);
    for (Index x = 0; x < width; ++x) values_[3 * width + x] = (grey[x + 1] - grey[x - 1]) / 2;
    for (Index x = 0; x < width; ++x)
      census_[x] = census_of([&](int dy, int dx) { return grey[dy * pitch + x + dx]; });
    if (!reversed) return;
    for (int field = 0; field < 4; ++field)
      std::reverse(values_ + field * width, values_ + (field + 1) * width);
    std::reverse(census_, census_ + width);
  }

  LIFTCORE_INLINE Features operator[](Index x) const {
    return {values_[x], values_[width_ + x], values_[2 * width_ + x], values_[3 * width_ + x],
            census_[x]};
  }

 private:
  static Index padded(Index width) { return width + 2 * kCensusRadius; }

  Index width_;
  float* values_;
  std::uint32_t* census_;
};

void fill_column(const Features here, const FeatureRow reversed_right, Index first, Index width,
                 Index count, float* __restrict cost) {
  const Index begin = std::clamp<Index>(-first, 0, count),
              end = std::clamp(width - first, begin, count);
  std::fill(cost, cost + begin, kOutOfViewCost);
  for (Index k = begin; k < end; ++k) cost[k] = matching_cost(here, reversed_right[first + k]);
  std::fill(cost + end, cost + count, kOutOfViewCost);
}

}  // namespace

// Writes cost[y][x][d - lowest], for left(x, y) matching right(x - d, y).
LIFTCORE_CPU_KERNEL
fill_stereo_cost(const Picture& left, const Picture& right, Index lowest, Index count, float* cost,
                 const Control& control) {
  const Index width = left.width, row_floats = FeatureRow::floats(width);
  Team team(control, left.height);
  Scratch<float> memory(team, 2 * row_floats);
  team.claim_pages(cost, left.height * width * count * sizeof(float));
  return team.run(left.height, [&](Index y, int worker) {
    // Reversed, the right row runs the same way as the disparities.
    const FeatureRow left_row(left, y, false, memory.of(worker));
    const FeatureRow right_row(right, y, true, memory.of(worker) + row_floats);
    for (Index x = 0; x < width; ++x)
      fill_column(left_row[x], right_row, width - 1 - x + lowest, width, count,
                  cost + (y * width + x) * count);
  });
}

}  // namespace liftcore
