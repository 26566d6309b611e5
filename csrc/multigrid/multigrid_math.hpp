// One level of a multigrid cycle for A u = f, where (A u)(x) is leak u(x) plus the sum over x's
// edges of conductance (u(x) - u(neighbour)). Off the grid u is 0, or what another rank has there.
// See docs/theory/multigrid.md.
#pragma once

#include "common/rows.hpp"

namespace liftcore {

enum MultigridSum { kOutSquared, kUTimesOut, kUTimesF, kMagnitude, kSizeSquared };

// After a plane for each axis, with the conductances of the edges ahead.
enum CoefficientPlane { kLeak, kDampedInverse, kExtraPlanes };

// Along one axis, point i of the target adds up three points of the source, from first[i] on.
struct Taps {
  const int* first;
  const double* weights;  // [point][3]
};

// A layer is a slice of a 3-D grid, or a row of a 2-D one.
struct MultigridLevel {
  RowGrid grid;
  const double* coefficients;  // [kind][plane][pitch]: most rows of a plain problem are alike
  const int* kinds;            // of each stored row
  double *u, *out;
  const double* f;
  Index layers[4];  // first and end, for the first colour and for the second; or twice the same
  int plain;        // whether a row's coefficients differ only at its first two and last two points
  int parity;       // of x + y + z in the first colour
  int adds;         // whether a transfer adds to `out`
  const double* factors;  // of a combination: `keep` and `take`
  RowGrid source;         // of a transfer, from f to out
  Taps taps[3];

  LIFTCORE_INLINE Index layer_rows() const { return grid.axes == 3 ? grid.shape[1] : 1; }
};

template <int Axes>
struct LevelRow {
  using L = Doubles;
  using V = L::V;

  const Index pitch;
  Index stride[Axes];
  double *const u, *const out;
  const double *const f, *const own;
  const double* behind[Axes];

  LIFTCORE_INLINE LevelRow(const MultigridLevel& level, Index stored)
      : pitch(level.grid.pitch),
        u(level.u + stored * pitch),
        out(level.out + stored * pitch),
        f(level.f + stored * pitch),
        own(table(level, stored)) {
    stride[0] = 1, behind[0] = own - 1;
    LIFTCORE_UNROLL
    for (int a = 1; a < Axes; ++a) {
      stride[a] = level.grid.stride(a, 1);
      behind[a] = table(level, stored - (a == 1 ? 1 : level.grid.shape[1] + 1)) + a * pitch;
    }
  }

  static LIFTCORE_INLINE const double* table(const MultigridLevel& level, Index stored) {
    return level.coefficients + level.kinds[stored] * (Axes + kExtraPlanes) * level.grid.pitch;
  }

  // Differences lose fewer digits than the diagonal would.
  template <class Visitor>
  LIFTCORE_INLINE V residual(Index x, V here, Visitor each_flux) const {
    V sum = L::load(f + x) - L::load(own + (Axes + kLeak) * pitch + x) * here;
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      const V ahead = L::load(own + a * pitch + x) * (L::load(u + x + stride[a]) - here);
      const V before = L::load(behind[a] + x) * (L::load(u + x - stride[a]) - here);
      sum = sum + (ahead + before);
      each_flux(ahead), each_flux(before);
    }
    return sum;
  }

  LIFTCORE_INLINE V inverse(Index x) const {
    return L::load(own + (Axes + kDampedInverse) * pitch + x);
  }

  // `chosen` is 1 in the lanes that are to move.
  LIFTCORE_INLINE V relaxed(Index x, V chosen) const {
    const V here = L::load(u + x);
    return here + chosen * inverse(x) * residual(x, here, [](V) {});
  }

  // out = f - A u, and 0 where a point has no equation.
  template <bool Stores, bool Sums>
  LIFTCORE_INLINE void find_residual(Index x, RowSums& sums) const {
    const V here = L::load(u + x), source = L::load(f + x);
    V size = absolute(source);
    V left = residual(x, here, [&](V flux) LIFTCORE_LAMBDA { size = size + absolute(flux); });
    left = if_less(V(0), inverse(x), left, V(0));
    if (Stores) L::store(out + x, left);
    if (!Sums) return;
    sums.add(kOutSquared, left * left), sums.add(kUTimesOut, here * left);
    sums.add(kUTimesF, here * source), sums.add(kMagnitude, absolute(here) * size);
    sums.add(kSizeSquared, size * size);
  }

  // u = keep u + take f, and then its product with `out`.
  LIFTCORE_INLINE void combine(Index x, double keep, double take, RowSums& sums) const {
    const V value = V(keep) * L::load(u + x) + V(take) * L::load(f + x);
    L::store(u + x, value);
    sums.add(kUTimesOut, value * L::load(out + x));
  }
};

LIFTCORE_INLINE int row_parity(const MultigridLevel& level, Index row, int colour) {
  return (level.parity + colour + level.grid.y_of(row) + level.grid.z_of(row)) & 1;
}

// Calls visit(the source's row, its weight) for all that go into a row of the target.
template <class Visitor>
LIFTCORE_INLINE void each_source_row(const MultigridLevel& level, Index row, Visitor visit) {
  const Index y = level.grid.y_of(row), z = level.grid.z_of(row);
  const RowGrid& source = level.source;
  const Index origin = source.stored_row(0);
  for (int k = 0; k < 3; ++k)
    for (int j = 0; j < 3; ++j) {
      const double weight = level.taps[2].weights[3 * z + k] * level.taps[1].weights[3 * y + j];
      const Index stored = origin + level.taps[1].first[y] + j +
                           (level.taps[2].first[z] + k) * (source.shape[1] + 1);
      if (weight != 0) visit(level.f + stored * source.pitch, weight);
    }
}

LIFTCORE_INLINE double along_row(const Taps& taps, const double* source, Index x) {
  const double *from = source + taps.first[x], *weights = taps.weights + 3 * x;
  return weights[0] * from[0] + weights[1] * from[1] + weights[2] * from[2];
}

}  // namespace liftcore
