// The entry points of restoration on the CPU. All return false if they were stopped.
#pragma once

#include "common/lanes.hpp"
#include "common/team.hpp"
// After the lanes, which they use.
#include "nonconvex/diffusion_math.hpp"
#include "primal_dual/problem.hpp"

namespace liftcore {

bool step_restoration(const Restoration&, const RestorationStep* steps, Index count,
                      const Control&);

// Writes to `exchange` the image after a step of this size along the flows' divergence.
bool propose_image(const Restoration&, double size, const Control&);

bool certify_restoration(const Restoration&, const Control&);

// Writes the pass's sum to the first of `sums`.
bool run_diffusion_pass(const Diffusion&, int pass, double factor, const Control&);

// out[i] is the sum of weights[tap] * in[i + offsets[tap]].
bool filter_flat(const void* in, void* out, Index count, const Index* offsets, const void* weights,
                 Index taps, int real_bytes, const Control&);

}  // namespace liftcore
