// The arguments of refine_flow().
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// All arrays are planes of [y][x].
struct Refinement {
  Index height, width, channels;
  const float *first, *second;
  const float* stiffness;      // [y or x]: of the edge to the next pixel, and 0 where there is none
  const std::uint8_t* hidden;  // these pixels only follow their neighbours
  float* flow;                 // [y or x]
  float* work;                 // 23 + 4 * channels planes
  int warps, reweightings, sweeps;
};

}  // namespace liftcore
