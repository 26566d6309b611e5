// The buffers and the units of the sweep over all samples.
#pragma once

#include "sublabel/cells.hpp"

namespace liftcore {

// Costs, places and slopes are rounded down to whole numbers. A unit of cost is a unit of slope
// times a unit of place, and both of those stay below 2^23.
struct SampleSweep {
  double per_unit, per_weight;
  double steepest;       // no slope is more
  const double* places;  // [sample]
  double limits[3];      // for each axis, the most places that an edge pays for
  // What each axis but the first gets above an even share, between the knots linearly.
  Index knot_count;
  const Index* knots;
  const double* shares;        // [sample] how far it lies on the way to the next knot
  const std::int16_t* splits;  // [pixel][axis - 1][knot]
  double split_unit;
  double* messages;  // [the pixels of a row, and in a volume then those of a plane][sample]
};

}  // namespace liftcore
