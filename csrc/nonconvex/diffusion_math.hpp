// Conjugate gradients on grad' C grad + diag(mass) + a part that the caller applies.
//
// Arrays are flat, with margins of zeros. `inverse_spacing` is 0 across the far border, so no pass
// needs to know where it is on the grid. At a pixel, C = stiffness * I - (left right' + right
// left').
// See docs/theory/nonconvex.md.
#pragma once

#include "common/blocks.hpp"

namespace liftcore {

struct Diffusion {
  int axes, channels;
  Index stride[3];
  Index length, pitch;            // the pixels, padded to 32; and from one plane to the next
  const double* inverse_spacing;  // [axis]
  const double* stiffness;        // one plane
  const double *left, *right;     // [channel][axis], or null
  double* flux;                   // [channel][axis]
  // Each [channel].
  const double *mass, *preconditioner;
  const double* applied;  // by the caller, to `direction`; or null
  double *solution, *residual, *direction, *product;
  double* sums;  // for each job on the CPU, and for each warp on a GPU
};

enum DiffusionPass { kTurn, kFindFlux, kMultiply, kAdvance };

// Returns the lanes' share of direction . product, or of the preconditioned residual's square.
template <int Pass>
LIFTCORE_INLINE Doubles::V diffusion_pass(const Diffusion& system, Index i, double factor) {
  using V = Doubles::V;
  const auto get = [&](const double* planes, Index plane, Index offset = 0) LIFTCORE_LAMBDA {
    return Doubles::load(planes + plane * system.pitch + i + offset);
  };
  const auto set = [&](double* planes, Index plane, V value) LIFTCORE_LAMBDA {
    Doubles::store(planes + plane * system.pitch + i, value);
  };
  V sum(0), along_left(0), along_right(0);
  for (int c = 0; c < system.channels; ++c) {
    const V direction = get(system.direction, c);
    if constexpr (Pass == kTurn) {
      set(system.direction, c,
          get(system.preconditioner, c) * get(system.residual, c) + V(factor) * direction);
    } else if constexpr (Pass == kFindFlux) {
      for (int a = 0, e = c * system.axes; a < system.axes; ++a, ++e) {
        const V rise = get(system.inverse_spacing, a) *
                       (get(system.direction, c, system.stride[a]) - direction);
        set(system.flux, e, get(system.stiffness, 0) * rise);
        if (!system.left) continue;
        along_left = along_left + get(system.left, e) * rise;
        along_right = along_right + get(system.right, e) * rise;
      }
    } else if constexpr (Pass == kMultiply) {
      V product = system.applied ? get(system.applied, c) : get(system.mass, c) * direction;
      for (int a = 0, e = c * system.axes; a < system.axes; ++a, ++e)
        product = product - get(system.inverse_spacing, a) * get(system.flux, e) +
                  get(system.inverse_spacing, a, -system.stride[a]) *
                      get(system.flux, e, -system.stride[a]);
      set(system.product, c, product);
      sum = sum + direction * product;
    } else {
      const V residual = get(system.residual, c) - V(factor) * get(system.product, c);
      set(system.solution, c, get(system.solution, c) + V(factor) * direction);
      set(system.residual, c, residual);
      sum = sum + get(system.preconditioner, c) * residual * residual;
    }
  }
  for (int e = 0; Pass == kFindFlux && system.left && e < system.channels * system.axes; ++e)
    set(system.flux, e,
        get(system.flux, e) - get(system.left, e) * along_right -
            get(system.right, e) * along_left);
  return sum;
}

}  // namespace liftcore
