// TRW-S in bytes, for a Potts or truncated linear term on an image: the buffers.
#pragma once

#include "common/byte_lanes.hpp"
#include "common/team.hpp"
#include "lifting/message_units.hpp"

namespace liftcore {

// A message is held as each label's discount on the edge's full jump, from 0 to that jump. The next
// pixel or row uses it at once, so only a row of them exists. All that the next sweep needs of the
// two messages to a pixel is half their difference, the split, which says how the pixel's belief is
// shared between its row and its column. So one byte a cell holds the whole state.
struct ByteMessages {
  Index width, height, labels;
  Index stride;              // between the pixels of all buffers but the cost: whole registers
  const std::uint8_t* cost;  // [pixel][label]
  int cost_scale;            // the units that a cost of 1 stands for
  int reach;                 // labels that lie farther apart pay the full jump
  const std::uint8_t* mask;  // null if every pixel is inside
  std::uint8_t* edges;       // [pixel][ByteEdge], to the next pixels; after a spare row of zeros
  std::uint8_t* splits;      // 127 + half of (the discount along x - that along y)
  std::uint8_t* previous;    // the splits that the last forward sweep found; null to keep none
  // Null, or for a rounding: a forward sweep writes the mean of the two discounts that arrive. A
  // backward sweep reads that, and leaves the discount that arrives along y. It may be `previous`.
  std::uint8_t* arrived;
  int ties_upwards;  // 1 if a rounding takes the highest of equal labels, and 0 for the lowest
  // Where a forward sweep finds its splits: at the pixel (x, y) >> start_shift of this image.
  const std::uint8_t* start;
  Index start_width;
  int start_shift;
};

enum ByteEdge { kStepX, kStepY, kJumpX, kJumpY, kEdgeBytes };

LIFTCORE_INLINE Byte* edges_at(const ByteMessages& messages, Index pixel) {
  return messages.edges + (messages.width + pixel) * kEdgeBytes;
}

}  // namespace liftcore
