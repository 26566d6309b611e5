// Which rows of a grid are this process's own, where several share a problem. The others are copies
// of their neighbours' rows. All zeros stands for a whole problem.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

// Iterations can start on the rows that need no copy, while the copies are on their way.
enum Zone { kEverywhere, kInterior, kRim };

struct OwnRows {
  Index before, after;  // copied rows at each end
  Index lag;            // rows in a layer of the split axis
  Index origin;         // the first layer's place in the whole grid
  Zone zone;
  int pair;  // on a GPU, the pair of passes that a launch belongs to

  LIFTCORE_INLINE bool has(Index row, Index rows) const {
    return row >= before && row < rows - after;
  }

  // The first pass of a pair reads the layer before, and the second the layer after. So the
  // interior shrinks by a layer for each pair, and leaves its edge just as the rim will need it.
  LIFTCORE_INLINE bool steps(Index row, Index rows, Index pair, bool second) const {
    const bool interior = (!before || row >= before + (pair + 1) * lag) &&
                          (!after || row < rows - after - (pair + second) * lag);
    return zone == kEverywhere || interior == (zone == kInterior);
  }
};

}  // namespace liftcore
