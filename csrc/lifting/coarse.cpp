// Goes to a grid of half the size and back, on the CPU: see solvers/lifting/coarse_start.py.
#include "common/pack.hpp"
#include "lifting/coarse_math.hpp"
#include "lifting/messages.hpp"

namespace liftcore {

LIFTCORE_CPU_KERNEL
pool_problem(const Problem& problem, const MessageScale& scale, const CoarseProblem& coarse,
             const Control& control) {
  const Index width = coarse.shape[0], rows = coarse.shape[1] * coarse.shape[2];
  Team team(control, useful_threads(problem));
  team.claim_pages(coarse.cost, width * rows * problem.labels * sizeof(float));
  return team.run(rows, [&](Index row, int) {
    with_cost(problem, [&](auto cost) {
      for (Index x = 0; x < width; ++x) pool_block(problem, cost, scale, coarse, row * width + x);
    });
  });
}

// Gives each edge the 16-bit message of its block's edge, within its own capacity. Half a coarse
// tile lies under a fine one: one for the even lanes, and the same or the one before for the odd.
LIFTCORE_CPU_KERNEL
spread_messages(const Problem& problem, const Messages& messages, const Problem& coarse_problem,
                const Messages& coarse, const Control& control) {
  using V = Pack<std::int32_t, kLanes>;
  const Bands bands(problem, kLanes), coarse_bands(coarse_problem, kLanes);
  const Index size = (problem.labels - 1) * kLanes;
  return Team(control, useful_threads(problem)).run(bands.count, [&](Index band, int) {
    const Index in_plane = band % bands.per_plane, half = in_plane % 2 * (kLanes / 2);
    const Index coarse_band = band / bands.per_plane / 2 * coarse_bands.per_plane + in_plane / 2;
    for (Index step = 1; step + 1 < bands.steps; ++step)
      for (int axis = 0; axis < problem.axes; ++axis) {
        const auto source = [&](int lane) {
          const Index coarse_step =
              minimum(((step - 1 - lane) >> 1) + 1 + half, coarse_bands.steps - 1);
          const Index tile =
              coarse_bands.tile(coarse_band, coarse_step) + coarse_bands.edge_offset(axis);
          return static_cast<const std::int16_t*>(coarse.current[axis]) + tile * size + half;
        };
        const Index tile = bands.tile(band, step);
        const V most = V::load(static_cast<const std::int32_t*>(messages.capacity) +
                               ((2 * tile + 1) * problem.axes + axis) * kLanes);
        auto* const out = static_cast<std::int16_t*>(messages.current[axis]) +
                          (tile + bands.edge_offset(axis)) * size;
        const std::int16_t *even = source(0), *odd = source(1);
        for (Index k = 0; k < size; k += kLanes)
          clamp(V::interleaved(even + k, odd + k), V(0) - most, most).store(out + k);
      }
  });
}

}  // namespace liftcore
