// A tree of bounding boxes over the faces of a mesh.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// Node i halves its part of `order` among nodes 2 i + 1 and 2 i + 2, down to `leaf_faces`.
struct BoxTree {
  const double* places;  // [vertex][dimension]
  const int* corners;    // [face][3]
  int* order;            // of the faces
  double* boxes;         // [node][lower, upper][dimension]
  Index faces, dimensions, leaf_faces;

  const double* corner(Index face, int k) const {
    return places + corners[3 * face + k] * dimensions;
  }
  double* lower(Index node) const { return boxes + 2 * node * dimensions; }
  double* upper(Index node) const { return lower(node) + dimensions; }
};

}  // namespace liftcore
