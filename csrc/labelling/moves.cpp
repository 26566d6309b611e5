// The moves of moves.hpp on a grid.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include "labelling/moves.hpp"

#include "labelling/energy_math.hpp"

namespace liftcore {
namespace {

class GridNodes {
 public:
  explicit GridNodes(const Problem& problem) : problem_(problem), arcs_(problem.pixels()) {
    for (Index row = 0; row < problem.rows(); ++row) {
      Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
      for (; at[0] < problem.shape[0]; ++at[0]) {
        const Index pixel = problem.pixel(at);
        for (int axis = 0; axis < problem.axes && problem.inside(pixel); ++axis)
          if (problem.has_next(pixel, at[axis], axis))
            arcs_[pixel] |= 1 << 2 * axis, arcs_[pixel + problem.stride[axis]] |= 2 << 2 * axis;
      }
    }
  }

  Index count() const { return problem_.pixels(); }
  Index labels() const { return problem_.labels; }
  bool inside(Index pixel) const { return problem_.inside(pixel); }
  double cost(Index pixel, std::int32_t label) const { return cost_at(problem_, pixel, label); }

  void prefetch(Index pixel, std::int32_t label) const {
    with_cost(problem_,
              [&](auto cost) { __builtin_prefetch(cost + pixel * problem_.labels + label); });
  }

  template <class Visitor>
  LIFTCORE_INLINE void for_edges(Index pixel, Visitor visit) const {
    for (unsigned arcs = arcs_[pixel]; arcs; arcs &= arcs - 1) {
      const int arc = __builtin_ctz(arcs), axis = arc / 2;
      const Index other = pixel + (arc % 2 ? -problem_.stride[axis] : problem_.stride[axis]);
      visit(other, [&](std::int32_t own, std::int32_t theirs) {
        return arc % 2 ? pair_term(problem_, other, axis, theirs, own)
                       : pair_term(problem_, pixel, axis, own, theirs);
      });
    }
  }

 private:
  const Problem problem_;
  // For each pixel, the bit 2 * axis if it has a next one along that axis, and the next bit if it
  // has one before.
  std::vector<std::uint8_t> arcs_;
};

}  // namespace

// Fuses `labelling`, whose energy is finite, with `other`. Then each label expands from the pixels
// at which they differed, over about `budget` pixels in all.
LIFTCORE_CPU_KERNEL
improve_by_cuts(const Problem& problem, std::int32_t* labelling, const std::int32_t* other,
                Index budget, const Control& control) {
  return Moves<GridNodes>(GridNodes(problem), labelling, control).run(other, budget);
}

// Makes the moves from `first` to before `end` over the whole grid, in parts of `largest` pixels.
// Move l lets the label l expand. The two after the last label let each pixel step up, or down.
LIFTCORE_CPU_KERNEL
expand_labels(const Problem& problem, std::int32_t* labelling, Index first, Index end,
              Index largest, const Control& control) {
  return Moves<GridNodes>(GridNodes(problem), labelling, control).expand(first, end, largest);
}

// Writes the best labelling with two labels, and a bound on its energy above the least costs. No
// cost or term counts for more than `most`.
LIFTCORE_CPU_KERNEL
cut_two_labels(const Problem& problem, double most, std::int32_t* labelling, double* bound,
               const Control& control) {
  return cut_exactly(GridNodes(problem), most, labelling, *bound, control);
}

}  // namespace liftcore
