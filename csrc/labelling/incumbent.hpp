// The best labelling so far, judged by the user's own costs and weights in float64.
#pragma once

#include "common/team.hpp"
#include "labelling/problem.hpp"

namespace liftcore {

struct Incumbent {
  bool isotropic;
  std::int32_t* labelling;
  double* paid;  // each pixel's cost at its label, less its least cost; null if not kept
};

// Fills `paid` for the labelling as it is. It cannot be stopped.
void price_labelling(const Problem& problem, const Incumbent& incumbent, int threads);

// The energy, less the pixels' least costs. It cannot be stopped.
double incumbent_energy(const Problem& problem, const Incumbent& incumbent, int threads);

// Splits the pixels where `candidate` differs into connected regions, and takes over each one that
// lowers the energy. Roundings err in different places, so this beats keeping the better of the
// two. Overwrites `candidate`, and returns the energy saved. If it is stopped, the incumbent is
// still whole.
double fuse_candidate(const Problem& problem, const Incumbent& incumbent, std::int32_t* candidate,
                      const Control& control);

// Moves labels by steps of `by` until they obey the Lipschitz bound: see lipschitz_math.hpp.
// Returns false if that fails or is stopped.
bool mend_labelling(const Problem& problem, bool isotropic, std::int32_t* labelling, int by,
                    const Control& control);

}  // namespace liftcore
