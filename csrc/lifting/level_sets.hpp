// The primal-dual method for isotropic TV on the CPU: the buffers and the entry points.
#pragma once

#include "common/team.hpp"
#include "lifting/messages.hpp"
#include "lifting/level_set_bound.hpp"
#include "lifting/level_set_tiles.hpp"

namespace liftcore {

// Fills the costs and constants. With a `start`, also sets the columns to that labelling, and with
// `messages`, the flows to theirs.
bool load_surfaces(const Problem& problem, const Surfaces& surfaces, const std::int32_t* start,
                   const Messages* messages, const Control& control);

// Over-relaxed iterations and then a plain one, which leaves columns and flows feasible. `balance`
// lengthens the dual step and shortens the primal one.
bool step_surfaces(const Problem& problem, const Surfaces& surfaces, Index iterations,
                   double balance, const Control& control);

// Evaluates both sides in float64, thresholds the columns into `labelling`, and moves each window
// to the labels in use and those whose reduced cost undercuts them. A label leaves when it is worse
// by `margin` times the weights of the pixel's edges.
bool certify_surfaces(const Problem& problem, const Surfaces& surfaces, double threshold,
                      double margin, std::int32_t* labelling, SurfaceTotals& totals,
                      const Control& control);

// [l]: the step from label l - 1 to l, in the working units.
inline std::vector<double> label_steps(const Problem& problem, const Surfaces& surfaces) {
  std::vector<double> steps(problem.labels);
  for (Index l = 1; l < problem.labels; ++l) steps[l] = problem.step(l - 1) / surfaces.widest_step;
  return steps;
}

// Calls visit(Real, lanes, axes) with the type and constants that `surfaces` stands for.
template <int Lanes, class Visitor>
auto with_surface_types(const Problem& problem, const Surfaces& surfaces, Visitor visit) {
  const auto with_real = [&](auto lanes, auto axes) {
    return surfaces.real_bytes == 4 ? visit(float(), lanes, axes) : visit(double(), lanes, axes);
  };
  const auto with_lanes = [&](auto axes) {
    if constexpr (kHasSingleLanes)
      if (surfaces.lanes == 1) return with_real(Constant<1>(), axes);
    return with_real(Constant<Lanes>(), axes);
  };
  return problem.axes == 2 ? with_lanes(Constant<2>()) : with_lanes(Constant<3>());
}

}  // namespace liftcore
