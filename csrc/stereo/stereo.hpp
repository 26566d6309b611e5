// The stereo task on the CPU. left(x, y) matches right(x - d, y), and a larger d is nearer.
// Each function returns false if it was stopped.
#pragma once

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {

struct DisparityRange {
  Index lowest, count;
};

// Writes cost[y][x][d - lowest].
bool fill_stereo_cost(const Picture& left, const Picture& right, DisparityRange range, float* cost,
                      const Control& control);

// Makes `disparity` dense and smooth within surfaces. Pixels that are not `trusted` get new values;
// `right_disparity`, the other view's answer, tells which values they cannot have.
bool refine_disparity(const Picture& left, DisparityRange range, const std::uint8_t* trusted,
                      const std::int32_t* right_disparity, float* disparity,
                      const Control& control);

}  // namespace liftcore
