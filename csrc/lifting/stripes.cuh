// The order and the memory layout of message passing on the GPU.
//
// The CPU's sweep offers only one anti-diagonal at a time: a few hundred pixels. But any order of
// the pixels gives a true bound that never falls. Here a pixel's colour is (x + y + z + 1) mod
// period, and a sweep takes the colours in turn. Pixels of one colour share no edge, so every
// period-th anti-diagonal is updated at once, and news still travels `period` pixels in a sweep.
// With a period beyond the grid's size this is exactly the CPU's order.
#pragma once

#include "labelling/columns.cuh"
#include "lifting/message_units.hpp"

namespace liftcore {

// A pixel's arrays are found by its column, which is its colour and its slot. A stripe is `period`
// anti-diagonals, and a slot is one row of a stripe. Stripes that never meet the same row share
// their slots. After the last colour, a column of zeros stands for the edges that leave the grid.
struct Stripes {
  MessageScale scale;
  Index period;
  Index per_row;      // stripes that meet one row
  Index per_colour;   // slots
  int lanes;          // that share a pixel: a power of two
  int run, parts;     // a column holds its labels as [place in the run][part]
  void* cost;         // Value [column][label]
  void* capacity;     // Value [axis][column], of the edge to the next pixel
  void* step_share;   // StepShare [label], and then the truncation's share for each axis
  void* current[3];   // Entry [column of the edge's first pixel][label]
  void* previous[3];  // `current` as it was one iteration earlier
  const void* pairs;  // Value: see pair_table()

  LIFTCORE_DEVICE Index zero_column() const { return period * per_colour; }
  LIFTCORE_DEVICE Index columns() const { return zero_column() + 1; }
  LIFTCORE_DEVICE Index start_of(Index column) const { return column * (run * parts); }
  LIFTCORE_DEVICE int place_of(int label) const { return label % run * parts + label / run; }

  LIFTCORE_DEVICE Index colour_of(const Index (&at)[3]) const {
    return (at[0] + at[1] + at[2] + 1) % period;
  }

  LIFTCORE_DEVICE Index column_of(const Problem& problem, const Index (&at)[3]) const {
    const Index stripe = (at[0] + at[1] + at[2] + 1) / period % per_row;
    return colour_of(at) * per_colour + stripe * problem.rows() + at[2] * problem.shape[1] + at[1];
  }
};

// The pixels of one slot, of which each colour has at most one.
class Slot {
 public:
  LIFTCORE_DEVICE Slot(const Problem& problem, const Stripes& stripes, Index number)
      : number_(number) {
    const Index row = number % problem.rows(), span = stripes.per_row * stripes.period;
    y_ = kAxes < 3 ? row : row % problem.shape[1], z_ = kAxes < 3 ? 0 : row / problem.shape[1];
    x_ = (number / problem.rows() * stripes.period + span - 1 - (y_ + z_) % span) % span;
  }

  // Returns the pixel's index, or -1 if there is none.
  LIFTCORE_DEVICE Index locate(const Problem& problem, const Stripes& stripes, Index colour,
                               Index (&at)[3]) const {
    const Index span = stripes.per_row * stripes.period;
    at[0] = x_ + colour - (x_ + colour < span ? 0 : span), at[1] = y_, at[2] = z_;
    return number_ < stripes.per_colour && problem.contains(at) ? problem.pixel(at) : -1;
  }

  LIFTCORE_DEVICE Index column(const Stripes& stripes, Index colour) const {
    return colour * stripes.per_colour + number_;
  }

  // Of the pixel before this colour's along an axis, which must exist.
  LIFTCORE_DEVICE Index column_before(const Problem& problem, const Stripes& stripes, Index colour,
                                      int axis) const {
    Index slot = number_ - (axis == 2 ? problem.shape[1] : axis);
    if (colour > 0) return (colour - 1) * stripes.per_colour + slot;
    slot -= problem.rows();
    return (stripes.period - 1) * stripes.per_colour + slot + (slot < 0 ? stripes.per_colour : 0);
  }

 private:
  Index number_, x_, y_, z_;
};

}  // namespace liftcore
