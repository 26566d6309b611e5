// Sublabel lifting on the CPU: the entry points beside those of labelling/cell_kernels.hpp.
#pragma once

#include "common/team.hpp"
#include "labelling/relaxation_math.hpp"

namespace liftcore {

// Some whole rows of a sampled cost, to be turned into hulls for tiles of `lanes` pixels.
struct Strip {
  Index rows, width, samples, intervals;
  int lanes, real_bytes;
  const double* excess;     // [row][x][sample], less each pixel's least; 0 outside the mask
  const double* positions;  // [sample] label values
  const Index* ends;        // [intervals + 1] the samples that bound the intervals
  double unit, ceiling;
  std::uint8_t* is_corner;  // like `excess`
  Index* counts;            // [row][tile][interval] the most corners in any lane
};

// Fills `is_corner` and `counts`.
bool find_corners(const Strip& strip, const Control& control);

// Writes the hulls one after the other. `starts` is like `counts`, and holds their running sum.
bool write_corners(const Strip& strip, const Index* starts, void* corners, const Control& control);

// Replaces forbidden values of `candidate`, at worst by those of `known`, and returns its energy
// less the pixels' least costs. It cannot be stopped.
double value_energy(const Problem& problem, const Cells& cells, int cost_kind, double* candidate,
                    const double* known, int threads);

}  // namespace liftcore
