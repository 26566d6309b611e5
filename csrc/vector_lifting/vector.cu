// The kernels of vector-valued lifting. A warp takes a pixel, with its lanes across the labels, so
// lines and tables are read coalesced. It then strides on, and keeps its scratch memory in cache.
// Variants: AXES=2,3
#include <type_traits>

#include "common/warp_lanes.cuh"
// After the lanes, which they use.
#include "vector_lifting/certificate_math.hpp"
#include "vector_lifting/message_math.hpp"

namespace liftcore {

constexpr int kGridAxes = LIFTCORE_AXES;

struct Warp {
  const VectorProblem& problem;
  const VectorState& state;
  const Index number = thread_index() / kWarp, count = thread_count() / kWarp;
  const VectorScratch scratch{
      problem, static_cast<char*>(state.scratch) + number * VectorScratch(problem, nullptr).size};

  LIFTCORE_DEVICE Index skew_of(Index row) const {
    return row % problem.shape[1] + row / problem.shape[1] + problem.own.origin;
  }

  template <class Visitor>
  LIFTCORE_DEVICE void visit_at(Index x, Index row, Visitor visit) const {
    const Index pixel = row * problem.shape[0] + x;
    const Index colour = (x + skew_of(row)) % state.period;
    if (problem.inside(pixel)) visit(RelaxedSite{{problem, state, scratch, pixel, colour}});
    __syncwarp();
  }

  template <class Visitor>
  LIFTCORE_DEVICE void for_each_pixel(Visitor visit) const {
    for (Index pixel = number; pixel < problem.pixels; pixel += count)
      visit_at(pixel % problem.shape[0], pixel / problem.shape[0], visit);
  }

  template <class Visitor>
  LIFTCORE_DEVICE void for_each_of_colour(Index colour, Visitor visit) const {
    const Index period = state.period, per_row = divide_up(problem.shape[0], period);
    for (Index item = number; item < problem.pixels / problem.shape[0] * per_row; item += count) {
      const Index row = item / per_row, skew = skew_of(row);
      const Index x = (colour + period - skew % period) % period + item % per_row * period;
      if (x < problem.shape[0]) visit_at(x, row, visit);
    }
  }

  template <class Visitor>
  LIFTCORE_DEVICE void add_up(Visitor visit) const {
    VectorSums sums{};
    for_each_pixel([&](const RelaxedSite& site) {
      if (problem.owns(site.pixel / problem.shape[0])) visit(site, sums);
    });
    if (Floats::leader()) state.sums[number] = sums;
  }
};

using Site = const RelaxedSite&;

LIFTCORE_KERNEL(128)
vector_send(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_of_colour(step.colour,
                                          [&](Site site) { send_messages(site, step); });
}

LIFTCORE_KERNEL(128)
vector_choose(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_of_colour(step.colour,
                                          [&](Site site) { choose_labels(site, step); });
}

LIFTCORE_KERNEL(128)
vector_certify_messages(VectorProblem problem, VectorState state, VectorStep) {
  Warp{problem, state}.add_up([&](Site site, VectorSums& sums) { certify_messages(site, sums); });
}

LIFTCORE_KERNEL(128)
vector_start_duals(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { start_duals(site, step); });
}

LIFTCORE_KERNEL(128)
vector_start_columns(VectorProblem problem, VectorState state, VectorStep) {
  Warp{problem, state}.for_each_pixel([&](Site site) { start_columns(site); });
}

LIFTCORE_KERNEL(128)
vector_step_columns(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { step_columns<kGridAxes>(site, step); });
}

LIFTCORE_KERNEL(128)
vector_measure_excess(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { measure_excess<kGridAxes>(site, step); });
}

LIFTCORE_KERNEL(128)
vector_step_radii(VectorProblem problem, VectorState state, VectorStep step) {
  const Warp warp{problem, state};
  for (Index pixel = warp.number * kWarp; pixel < problem.pixels; pixel += warp.count * kWarp)
    step_radii(problem, state, warp.scratch, pixel, minimum<Index>(problem.pixels - pixel, kWarp),
               step);
}

LIFTCORE_KERNEL(128)
vector_step_duals(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { step_duals<kGridAxes>(site, step); });
}

LIFTCORE_KERNEL(128)
vector_settle(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { settle_columns(site, step); });
}

LIFTCORE_KERNEL(128)
vector_certify(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.add_up(
      [&](Site site, VectorSums& sums) { certify_relaxation(site, step, sums); });
}

LIFTCORE_KERNEL(128)
vector_round(VectorProblem problem, VectorState state, VectorStep step) {
  Warp{problem, state}.for_each_pixel([&](Site site) { round_columns(site, step); });
}

}  // namespace liftcore
