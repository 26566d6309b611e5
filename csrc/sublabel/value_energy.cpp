// The energy of continuous values on the CPU.
#include "sublabel/value_energy.hpp"

#include <numeric>

#include "common/pack.hpp"
#include "common/team.hpp"

namespace liftcore {

// Replaces forbidden values of `candidate`, at worst by those of `known`, and writes its energy
// less the pixels' least costs.
LIFTCORE_CPU_KERNEL
value_energy(const Problem& problem, const Iterates& iterates, int cost_kind, double* candidate,
             const double* known, double* energy, const Control& control) {
  Zeros<double> sums(problem.rows());
  Team team(control.unstoppable(), 1 + problem.pixels() / 20000);
  const auto add_up = [&](auto term) {
    team.run(problem.rows(), [&](Index row, int) {
      double sum = 0;
      for (Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
           at[0] < problem.shape[0]; ++at[0])
        if (const Index pixel = problem.pixel(at); problem.inside(pixel)) sum += term(pixel, at);
      if (problem.owns(row)) sums[row] += sum;
    });
  };
  add_up([&](Index pixel, const Index(&at)[3]) {
    return allowed_cost<kLanes>(problem, iterates, cost_kind, pixel, at, candidate[pixel],
                                known[pixel]);
  });
  add_up([&](Index pixel, const Index(&at)[3]) {
    return value_variation(problem, iterates, candidate, pixel, at);
  });
  *energy = std::accumulate(sums.begin(), sums.end(), 0.0);
  return true;
}

}  // namespace liftcore
