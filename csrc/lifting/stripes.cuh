// The order and the memory layout of message passing on the GPU.
//
// The CPU's sweep offers only one anti-diagonal at a time: a few hundred pixels. But any order of
// the pixels gives a true bound that never falls. Here a pixel's colour is (x + y + z + 1) mod
// period, and a sweep takes the colours in turn. Pixels of one colour share no edge, so a launch
// updates every period-th anti-diagonal at once, and news still travels `period` pixels in a sweep.
// With a period beyond the grid's size this is exactly the CPU's order.
#pragma once

#include "labelling/columns.cuh"
#include "lifting/message_units.hpp"

namespace liftcore {

// A pixel's arrays are found by its column. The columns of one colour lie side by side, and a warp
// of zero columns after the last colour stands for the edges that leave the grid.
struct Stripes {
  MessageScale scale;
  Index period;
  Index per_row;      // columns of one colour in one row
  Index per_colour;   // a multiple of kWarp
  void* cost;         // Value, interleaved [column][label]
  void* capacity;     // Value [axis][column], of the edge to the next pixel
  void* step_share;   // StepShare [label], and then the truncation's share for each axis
  void* current[3];   // Entry, interleaved [column of the edge's first pixel][level]
  void* previous[3];  // `current` as it was one iteration earlier
  const void* pairs;  // Value: see pair_table()

  LIFTCORE_DEVICE Index columns() const { return period * per_colour + kWarp; }
  LIFTCORE_DEVICE Index zero_column() const { return period * per_colour + threadIdx.x % kWarp; }
  LIFTCORE_DEVICE Index colour_of(const Index (&at)[3]) const {
    return (at[0] + at[1] + at[2] + 1) % period;
  }

  LIFTCORE_DEVICE Index column_of(const Problem& problem, const Index (&at)[3]) const {
    return colour_of(at) * per_colour + (at[2] * problem.shape[1] + at[1]) * per_row +
           at[0] / period;
  }

  // Finds the pixel of a colour's `slot`-th column. Returns its index, or -1 if it has none.
  LIFTCORE_DEVICE Index locate(const Problem& problem, Index colour, Index slot,
                               Index (&at)[3]) const {
    const Index row = slot / per_row;
    at[1] = kAxes < 3 ? row : row % problem.shape[1];
    at[2] = kAxes < 3 ? 0 : row / problem.shape[1];
    at[0] = slot % per_row * period + (colour + period - 1 - (at[1] + at[2]) % period) % period;
    return row < problem.rows() && problem.contains(at) ? problem.pixel(at) : -1;
  }
};

}  // namespace liftcore
