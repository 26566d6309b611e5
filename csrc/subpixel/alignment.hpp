// The arguments of align_pictures(). The symbols are those of docs/theory/subpixel.md.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// All arrays are planes of [y][x].
struct Alignment {
  Index height, width;
  int components;  // 1 for a disparity, which points to the left, and 2 for a flow along y and x
  const float *first, *second;  // grey
  const std::uint8_t* trusted;  // only these pixels are matched
  float* field;
  float* work;  // 10 planes for a disparity, and 16 for a flow

  int warps;
  bool wide_windows;                 // for a flow without edges
  double stiffness;                  // lambda
  double jump;                       // J, in pixels
  double contrast;                   // the step of grey that halves the stiffness
  double noise;                      // sigma, in grey levels
  double doubt_along, doubt_across;  // tau for the gradient along x and along y, in pixels
  double anchor, untrusted_anchor;   // epsilon
  double longest_step;               // of one warp, in pixels
};

}  // namespace liftcore
