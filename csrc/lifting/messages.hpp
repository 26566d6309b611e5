// Message passing for anisotropic terms on the CPU: the layout of the buffers.
#pragma once

#include "common/team.hpp"
#include "lifting/message_units.hpp"

namespace liftcore {

// A pixel needs the new messages of its neighbours to the left and above, so the pixels of an
// anti-diagonal are independent. Rows are grouped into bands of `lanes` rows, and a tile is one
// anti-diagonal of a band: lane j of step t is the pixel x = t - 1 - j, y = band * lanes + j. The
// lanes thus never meet within a tile, and any number of labels fills the SIMD registers.
struct Bands {
  int lanes;
  Index per_plane, count, steps;

  Bands(const Problem& problem, int lanes)
      : lanes(lanes),
        per_plane(divide_up(problem.shape[1], lanes)),
        count(per_plane * problem.shape[2]),
        steps(problem.shape[0] + lanes + 1) {}

  Index tile(Index band, Index step) const { return band * (steps + 1) + step; }
  Index tiles() const { return tile(count, 0); }

  // The edges before a tile share its index; those after it lie this much further on.
  Index edge_offset(int axis) const { return axis < 2 ? 1 : tile(per_plane, 0); }
};

// For TV, Value is int32 for 2- and 4-byte messages, and int64 for 8-byte messages. For the other
// terms, Value and Entry are float or double.
struct Messages {
  int lanes;  // kLanes, or 1 for grids too thin to fill them
  MessageScale scale;
  void* cost;         // Value [tile][label][lane]
  void* capacity;     // Value [tile][before, after][axis][lane]
  void* current[3];   // Entry [edge tile][level][lane of the receiving pixel]
  void* previous[3];  // `current` as it was one iteration earlier
  void* handover;     // Value [band][x][level]: messages on their way to the next band
  const void* pairs;  // Value: see pair_table()
};

// Calls visit(Value, Entry, lanes, axes) with the types and constants that `messages` stands for.
template <int Lanes, class Visitor>
auto with_message_types(const Problem& problem, const Messages& messages, Visitor visit) {
  const auto with_types = [&](auto lanes, auto axes) {
    if (problem.penalty != kTotalVariation)
      return messages.scale.entry_bytes == 4 ? visit(float(), float(), lanes, axes)
                                             : visit(double(), double(), lanes, axes);
    if (messages.scale.entry_bytes == 2) return visit(std::int32_t(), std::int16_t(), lanes, axes);
    if (messages.scale.entry_bytes == 4) return visit(std::int32_t(), std::int32_t(), lanes, axes);
    return visit(std::int64_t(), std::int64_t(), lanes, axes);
  };
  const auto with_lanes = [&](auto axes) {
    if constexpr (kHasSingleLanes)
      if (messages.lanes == 1) return with_types(Constant<1>(), axes);
    return with_types(Constant<Lanes>(), axes);
  };
  if constexpr (kHasSingleLanes)
    if (problem.axes == 1) return with_types(Constant<1>(), Constant<1>());
  return problem.axes == 2 ? with_lanes(Constant<2>()) : with_lanes(Constant<3>());
}

}  // namespace liftcore
