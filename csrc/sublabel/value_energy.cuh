// The energy of continuous values on a GPU.
#pragma once

#include "sublabel/value_energy.hpp"

namespace liftcore {

// As value_energy() on the CPU, in two launches: the costs, and then the variation. Each block adds
// its part to `relaxed`.
LIFTCORE_KERNEL(128)
sum_values(Problem problem, Iterates iterates, int cost_kind, double* candidate,
           const double* known, int variation, RelaxationSums<double>* parts) {
  const Place place(problem);
  double sum = 0;
  if (const Index pixel = pixel_at(problem, place); pixel >= 0) {
    const Index at[3] = {place.column * kWarp + place.lane, place.row % problem.shape[1],
                         place.row / problem.shape[1]};
    sum = variation ? value_variation(problem, iterates, candidate, pixel, at)
                    : allowed_cost<kWarp>(problem, iterates, cost_kind, pixel, at, candidate[pixel],
                                          known[pixel]);
  }
  sum = reduce_block(problem.owns(place.row) ? sum : 0, Add());
  if (threadIdx.x == 0) parts[blockIdx.x] = {sum + (variation ? parts[blockIdx.x].relaxed : 0)};
}

}  // namespace liftcore
