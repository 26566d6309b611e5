// The primal-dual method for isotropic TV on the CPU: what its kernels share.
#pragma once

#include "common/team.hpp"
#include "lifting/level_set_bound.hpp"
#include "lifting/level_set_tiles.hpp"
#include "lifting/messages.hpp"

namespace liftcore {

// [l]: the step from label l - 1 to l, in the working units.
struct LabelSteps : Zeros<double> {
  LabelSteps(const Problem& problem, const LevelSets& level_sets) : Zeros(problem.labels) {
    for (Index l = 1; l < problem.labels; ++l)
      (*this)[l] = problem.step(l - 1) / level_sets.widest_step;
  }
};

// Calls visit(Real, lanes, axes) with the type and constants that `level_sets` stands for.
template <int Lanes, class Visitor>
auto with_level_set_types(const Problem& problem, const LevelSets& level_sets, Visitor visit) {
  const auto with_real = [&](auto lanes, auto axes) {
    return level_sets.real_bytes == 4 ? visit(float(), lanes, axes) : visit(double(), lanes, axes);
  };
  const auto with_lanes = [&](auto axes) {
    if constexpr (kHasSingleLanes)
      if (level_sets.lanes == 1) return with_real(Constant<1>(), axes);
    return with_real(Constant<Lanes>(), axes);
  };
  return problem.axes == 2 ? with_lanes(Constant<2>()) : with_lanes(Constant<3>());
}

}  // namespace liftcore
