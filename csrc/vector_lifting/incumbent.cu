// The best labelling so far, on a GPU: see incumbent.cpp. Each thread strides over the pixels.
#include "labelling/regions.cuh"
#include "vector_lifting/energy_math.hpp"

namespace liftcore {

struct VectorLabelling {
  std::int32_t* labels;
  double* local;                 // each pixel's energy
  volatile std::uint8_t* fresh;  // where a single pixel's move may still pay
  double* scratch;               // for each thread
};

struct VectorFusion {
  Regions regions;
  const std::int32_t* candidate;
  double* offered;        // each pixel's energy in the candidate
  std::uint8_t* changed;  // see Energies::members
};

// Calls visit(energies, pixel) for the pixels inside.
template <class Visitor>
LIFTCORE_DEVICE void for_each_pixel(const VectorEnergy& energy, const std::int32_t* labels,
                                    double* scratch, Visitor visit) {
  Energies energies(energy, labels,
                    scratch + thread_index() * Energies::scratch_size(energy.problem.channels));
  LIFTCORE_FOR (Index pixel = thread_index(); pixel < energy.problem.pixels;
                pixel += thread_count())
    if (energy.problem.inside(pixel)) visit(energies, pixel);
}

// Calls visit(pixel, one of the changed pixels in its term, the bits of them all), if there is one.
template <class Visitor>
LIFTCORE_DEVICE void for_each_changed_term(const VectorEnergy& energy, const VectorFusion& fusion,
                                           Visitor visit) {
  const VectorProblem& problem = energy.problem;
  LIFTCORE_FOR (Index pixel = thread_index(); pixel < problem.pixels; pixel += thread_count())
    if (const int bits = problem.inside(pixel) ? fusion.changed[pixel] : 0)
      visit(pixel, pixel + (bits & 8 ? 0 : problem.stride[bits & 1 ? 0 : bits & 2 ? 1 : 2]), bits);
}

LIFTCORE_KERNEL(128)
price_labels(VectorEnergy energy, VectorLabelling best) {
  for_each_pixel(energy, best.labels, best.scratch, [&](Energies& energies, Index pixel) {
    best.local[pixel] = energies.local(pixel), best.fresh[pixel] = 1;
  });
}

LIFTCORE_KERNEL(128)
price_offer(VectorEnergy energy, VectorLabelling best, VectorFusion fusion) {
  const int channels = energy.problem.channels;
  const auto changed = [&](Index pixel) {
    bool differs = false;
    LIFTCORE_FOR (Index e = pixel * channels; e < (pixel + 1) * channels; ++e)
      differs |= best.labels[e] != fusion.candidate[e];
    return differs;
  };
  for_each_pixel(energy, fusion.candidate, best.scratch, [&](Energies& energies, Index pixel) {
    fusion.regions.start(pixel);
    fusion.changed[pixel] = energies.members(pixel, energies.edges(pixel), changed);
    if (fusion.changed[pixel]) fusion.offered[pixel] = energies.local(pixel);
  });
}

LIFTCORE_KERNEL(128)
join_offer(VectorEnergy energy, VectorLabelling best, VectorFusion fusion) {
  for_each_changed_term(energy, fusion, [&](Index pixel, Index member, int bits) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 3; ++axis)
      if (bits >> axis & 1) fusion.regions.unite(member, pixel + energy.problem.stride[axis]);
  });
}

LIFTCORE_KERNEL(128)
weigh_offer(VectorEnergy energy, VectorLabelling best, VectorFusion fusion) {
  for_each_changed_term(energy, fusion, [&](Index pixel, Index member, int) {
    fusion.regions.charge(member, fusion.offered[pixel] - best.local[pixel]);
  });
}

LIFTCORE_KERNEL(128)
accept_offer(VectorEnergy energy, VectorLabelling best, VectorFusion fusion) {
  const int channels = energy.problem.channels;
  for_each_changed_term(energy, fusion, [&](Index pixel, Index member, int) {
    if (!fusion.regions.pays(member)) return;
    LIFTCORE_FOR (Index e = pixel * channels; e < (pixel + 1) * channels; ++e)
      best.labels[e] = fusion.candidate[e];
    best.local[pixel] = fusion.offered[pixel], best.fresh[pixel] = 1;
  });
}

// Pixels with the same x + 2 y + 3 z modulo 4 share no term.
LIFTCORE_KERNEL(128)
polish_colour(VectorEnergy energy, VectorLabelling best, int colour) {
  const Index width = energy.problem.shape[0], height = energy.problem.shape[1];
  for_each_pixel(energy, best.labels, best.scratch, [&](Energies& energies, Index pixel) {
    const Index row = pixel / width;
    if ((pixel % width + 2 * (row % height) + 3 * (row / height)) % 4 == colour)
      energies.polish(pixel, best.labels, best.local, best.fresh);
  });
}

// A round of mending marks the labels that must give way, and then moves them.
LIFTCORE_KERNEL(128)
mark_movers(VectorEnergy energy, const std::int32_t* labels, double* scratch,
            volatile std::uint8_t* marks, int way) {
  for_each_pixel(energy, labels, scratch, [&](Energies& energies, Index pixel) {
    if (const Index mover = energies.mover(pixel, way); mover >= 0) marks[mover] = 1;
  });
}

LIFTCORE_KERNEL(128)
move_marked(VectorEnergy energy, std::int32_t* labels, double* scratch, const std::uint8_t* marks,
            int way) {
  const int channels = energy.problem.channels;
  for_each_pixel(energy, labels, scratch, [&](Energies& energies, Index pixel) {
    LIFTCORE_FOR (Index e = pixel * channels; e < (pixel + 1) * channels; ++e)
      if (marks[e]) energies.move(e, way, labels);
  });
}

}  // namespace liftcore
