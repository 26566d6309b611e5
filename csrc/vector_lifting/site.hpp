// One pixel of a VectorProblem, with its buffers: what all passes start from.
#pragma once

#include "vector_lifting/tables.hpp"

namespace liftcore {

struct VectorSite {
  const VectorProblem& problem;
  const VectorState& state;
  const VectorScratch& scratch;
  const Index pixel;
  const Index colour;  // see VectorState::period

  LIFTCORE_INLINE Table table() const { return {problem, scratch, pixel}; }
  LIFTCORE_INLINE std::int32_t* labels_at(Index at) const {
    return state.labels + at * problem.channels;
  }

  LIFTCORE_INLINE float* plane(int index, int channel, Index at) const {
    return state.planes + (index * problem.pixels + at) * problem.line + problem.first[channel];
  }

  // An edge's messages and duals are kept at its lower pixel.
  struct Edge {
    int axis;
    Index home, neighbour;
    float weight;
    bool later;  // whether a forward sweep comes to the neighbour after this pixel
  };

  // Edges are numbered below 2 * axes; those that do not exist have no weight.
  LIFTCORE_INLINE Edge edge(int number) const {
    const int axis = number / 2;
    const Index stride = problem.stride[axis];
    if (number % 2)
      return {axis, pixel - stride, pixel - stride, problem.weight_behind(pixel, axis),
              colour == 0};
    return {axis, pixel, pixel + stride, problem.weight_ahead(pixel, axis),
            colour + 1 < state.period};
  }

  // Shifts each channel of the exact line to a least value of 0, and rounds it into the belief.
  // Returns the sum of the shifts.
  LIFTCORE_OUTLINED double round_exact_line() const {
    using V = Doubles::V;
    double shifts = 0;
    LIFTCORE_FOR (int i = 0; i < problem.channels; ++i) {
      const int at = problem.padded_first[i], labels = problem.labels(i);
      V lowest(kInfinite);
      for_each_block<double>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
        const V value = Doubles::load(scratch.exact_line + at + l);
        lowest = minimum(lowest, padded_with(kInfinite, left, value));
      });
      const double least = least_lane<double>(lowest);
      for_each_block<double>(problem.padded_first[i + 1] - at, [&](int l, int) LIFTCORE_LAMBDA {
        const V value = Doubles::load(scratch.exact_line + at + l) - V(least);
        Doubles::store(scratch.belief + at + l,
                       padded_with<double>(kFar, labels - l, minimum(value, V(kFar))));
      });
      shifts += least;
    }
    return shifts;
  }

  // Returns a bound on the least cost plus exact line. The search adds up float32 numbers that are
  // not negative, so a few roundings of its result cover its error.
  LIFTCORE_INLINE double proven_least(int* tuple, float* its_cost, VectorSums& sums) const {
    const double shift = round_exact_line();
    const double least = table().cheapest(scratch.belief, tuple, its_cost);
    sums.size += least + absolute(shift);
    return shift + least * shrink<float>(problem.channels / 2.0 + 3) - 1e-30;
  }

  LIFTCORE_INLINE int* spare_tuple() const { return reinterpret_cast<int*>(scratch.radii); }
};

}  // namespace liftcore
