// Two surfaces' vertices, in blocks within which each is compared with each.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// See Features in liftcore/meshes/similarity.py.
struct ComparedSide {
  const float *values, *along, *across;  // [vertex][dimension]
  const Index* vertices;                 // [entry], block after block
  const Index* first;                    // [block + 1] into the entries
  Index* partner;                        // [entry] the most alike one's place in the other's block
  float* cost;                           // [entry] how unlike that one is
};

struct Comparison {
  ComparedSide source, target;
  Index blocks, value_dimensions, frame_dimensions;
  const float* extra;  // null, or a further cost [source's place][target's place] in every block
  double turn_weight;
};

}  // namespace liftcore
