// The best labelling so far, on the CPU.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <algorithm>
#include <deque>
#include <numeric>
#include <utility>
#include <vector>

#include "common/team.hpp"
#include "vector_lifting/energy_math.hpp"

namespace liftcore {
namespace {

// Calls visit(energies, pixel). Bands that run at the same time never touch.
template <class Visitor>
bool for_each_pixel(const VectorEnergy& energy, const std::int32_t* labels, const Control& control,
                    Visitor visit) {
  const VectorProblem& problem = energy.problem;
  const Index band = maximum<Index>(4 * problem.stride[problem.axes - 1], 8192);
  const Index bands = divide_up(problem.pixels, band);
  Team team(control, bands / 2);
  const auto run = [&](Index parity) {
    return team.run((bands + 1 - parity) / 2, [&](Index job, int) {
      std::vector<double> memory(Energies::scratch_size(problem.channels));
      Energies energies(energy, labels, memory.data());
      const Index first = (2 * job + parity) * band;
      for (Index pixel = first; pixel < minimum(first + band, problem.pixels); ++pixel)
        visit(energies, pixel);
    });
  };
  return run(0) && run(1);
}

}  // namespace

// Writes each pixel's cost above its least, plus its term, from pixel `first` to `end`.
LIFTCORE_CPU_KERNEL
local_energies(const VectorEnergy& energy, const std::int32_t* labels, double* local, Index first,
               Index end, const Control& control) {
  return for_each_pixel(energy, labels, control, [&](Energies& energies, Index pixel) {
    if (pixel >= first && pixel < end) local[pixel] = energies.local(pixel);
  });
}

// Takes over each connected region of changes that lowers the energy, and marks it as `fresh`.
LIFTCORE_CPU_KERNEL
fuse_labels(const VectorEnergy& energy, std::int32_t* labels, double* local, std::uint8_t* fresh,
            const std::int32_t* candidate, const Control& control) {
  const VectorProblem& problem = energy.problem;
  const Index pixels = problem.pixels, channels = problem.channels;
  std::vector<std::uint8_t> changed(pixels), members(pixels);
  for (Index e = 0; e < pixels * channels; ++e) changed[e / channels] |= labels[e] != candidate[e];
  std::vector<double> offered(pixels), gain(pixels);
  const auto look = [&](Energies& energies, Index pixel) {
    if (!problem.inside(pixel)) return;
    const int edges = energies.edges(pixel);
    members[pixel] = energies.members(pixel, edges, [&](Index at) { return changed[at]; });
    if (members[pixel]) offered[pixel] = energies.cost(pixel) + energies.term(pixel, edges);
  };
  if (!for_each_pixel(energy, candidate, control, look)) return false;

  std::vector<Index> parent(pixels);
  std::iota(parent.begin(), parent.end(), 0);
  const auto find = [&](Index pixel) {
    while (parent[pixel] != pixel) pixel = parent[pixel] = parent[parent[pixel]];
    return pixel;
  };
  const auto region_of = [&](Index pixel) {
    Index region = -1;
    for (int bit = 0; bit < 4; ++bit) {
      if (!(members[pixel] >> bit & 1)) continue;
      const Index other = find(pixel + (bit < 3 ? problem.stride[bit] : 0));
      parent[other] = region = region < 0 ? other : region;
    }
    return region;
  };
  for (Index pixel = 0; pixel < pixels; ++pixel)
    if (members[pixel]) region_of(pixel);
  for (Index pixel = 0; pixel < pixels; ++pixel)
    if (members[pixel]) gain[region_of(pixel)] += local[pixel] - offered[pixel];
  for (Index pixel = 0; pixel < pixels; ++pixel) {
    if (!members[pixel] || !(gain[region_of(pixel)] > 0)) continue;
    std::copy_n(candidate + pixel * channels, channels, labels + pixel * channels);
    local[pixel] = offered[pixel], fresh[pixel] = 1;
  }
  return true;
}

// Lets each fresh pixel and its neighbours move, alone, to a better tuple nearby.
LIFTCORE_CPU_KERNEL
polish_labels(const VectorEnergy& energy, std::int32_t* labels, double* local, std::uint8_t* fresh,
              const Control& control) {
  return for_each_pixel(energy, labels, control, [&](Energies& energies, Index pixel) {
    energies.polish(pixel, labels, local, fresh);
  });
}

// Moves labels one way only (`way` is 1 or -1), until the Lipschitz bound holds or none can move.
LIFTCORE_CPU_KERNEL
mend_labels(const VectorEnergy& energy, std::int32_t* labels, int way, const Control& control) {
  const VectorProblem& problem = energy.problem;
  std::vector<double> memory(Energies::scratch_size(problem.channels));
  Energies energies(energy, labels, memory.data());
  Team team(control, 1);
  std::deque<Index> waiting(problem.pixels);
  std::iota(waiting.begin(), waiting.end(), 0);
  std::vector<std::uint8_t> queued(problem.pixels, 1);
  const auto enqueue = [&](Index pixel) {
    if (pixel >= 0 && !std::exchange(queued[pixel], 1)) waiting.push_back(pixel);
  };
  for (Index turn = 0; !waiting.empty(); ++turn) {
    if (turn % 4096 == 0 && team.stopping(0)) return false;
    const Index pixel = waiting.front();
    waiting.pop_front(), queued[pixel] = 0;
    const Index place = energies.mover(pixel, way), mover = place / problem.channels;
    if (place < 0) continue;
    energies.move(place, way, labels);
    enqueue(mover);
    for (int axis = 0; axis < problem.axes; ++axis) enqueue(mover - problem.stride[axis]);
  }
  return true;
}

}  // namespace liftcore
