// The best labelling of a VectorProblem so far, on the host and in the user's units.
#pragma once

#include "common/team.hpp"
#include "vector_lifting/problem.hpp"

namespace liftcore {

struct VectorEnergy {
  VectorProblem problem;  // in host memory; nothing in working units is read
  const double* values;   // a line
  const double* weight[3];
  Index weight_stride[3];
  double inverse_spacing[3];
  double epsilon;
};

// Labels are [pixel][channel]. All return false if they were stopped.

// Writes each pixel's cost above its least, plus its term.
bool local_energies(const VectorEnergy&, const std::int32_t* labels, double* energies,
                    const Control&);

// Takes over each connected region of changes that lowers the energy, and marks it as `fresh`.
bool fuse_labels(const VectorEnergy&, std::int32_t* labels, double* energies,
                 const std::int32_t* candidate, std::uint8_t* fresh, const Control&);

// Lets each fresh pixel and its neighbours move, alone, to a better tuple nearby.
bool polish_labels(const VectorEnergy&, std::int32_t* labels, double* energies, std::uint8_t* fresh,
                   const Control&);

// Moves labels one way only (`way` is 1 or -1), until the Lipschitz bound holds or none can move.
bool mend_labels(const VectorEnergy&, std::int32_t* labels, int way, const Control&);

}  // namespace liftcore
