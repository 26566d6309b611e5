// What the first-order relaxations share, on the CPU and on the GPU: their buffers, and the steps
// that concern the grid alone.
//
// A relaxation is a Model. It keeps `slots` numbers for each pixel, and sees a pixel through a
// Site:
//   Site::V                         a number: SIMD lanes on the CPU, one pixel on the GPU
//   get(slot), set(slot, value)
//   next(axis, slot), previous(axis, slot)
//   edge_weight(axis), weight_before(axis)   of the edges to those neighbours, or 0 for no edge
// No pass reads at a neighbour what it writes, so its pixels may go in any order. The passes are:
//   step_columns(site, step)   reads the previous pixels' duals
//   step_duals(site, step)     reads what step_columns left at the next pixels
//   settle(site)               makes the column feasible, in slots that step_columns overwrites
//   certify(site)              returns the pixel's RelaxationSums, in float64
// and, for the record of a single pixel, load() and round().
// See docs/theory/level-sets.md.
#pragma once

#include "labelling/problem.hpp"

namespace liftcore {

// A tile is `lanes` neighbouring pixels of a row. Numbers are in working units, in which the widest
// step between two levels is 1.
struct Iterates {
  int real_bytes;  // sizeof(Real)
  int isotropic;
  int shared_rows;  // whether `edge_weight` has one row for all rows that end the grid in the same
                    // axes
  Index slots, levels;
  void* data;               // Real [row][tile][slot][lane]
  const void* edge_weight;  // Real [a tile of zeros, then row][tile][axis][lane]
  const double* steps;      // [level]
  const double* ends;       // [levels + 1] label values in the user's units
  const void* tables;       // the Model's own constants, if it has any
  double unit;              // the energy that 1.0 stands for
  double ceiling;           // no optimum uses a cost this high
  double slope_unit;        // of one widest step along the finest axis
};

template <class Real>
struct Step {
  Real step_ratio;  // lengthens the dual step and shortens the primal one
  Real relaxation;
  int part, parts;  // of the iteration, if it steps the duals more than once
};

template <class V>
struct RelaxationSums {
  V relaxed, bound;
  V dual_slack;  // the part of their gap that is due to duals that do not follow the gradient
  V size;        // of the numbers whose rounding to Real can have moved either
  V carried;     // the duals' sizes, which limit the rounding errors of the bound
};

template <class V>
LIFTCORE_INLINE RelaxationSums<V> operator+(const RelaxationSums<V>& a,
                                            const RelaxationSums<V>& b) {
  return {a.relaxed + b.relaxed, a.bound + b.bound, a.dual_slack + b.dual_slack, a.size + b.size,
          a.carried + b.carried};
}

// Rounding must not raise a cost, and with it the bound.
template <class Real>
LIFTCORE_INLINE Real rounded_cost(double excess, double unit, double ceiling) {
  return static_cast<Real>(minimum(excess / unit, ceiling) * shrink<Real>(2));
}

// Exact where nothing is kept, and for the slots that never change.
template <class Real>
LIFTCORE_INLINE Real blended(Real latest, Real mean, Real kept) {
  return latest + kept * (mean - latest);
}

// The addresses of one row's first tile. Off the grid, a neighbour is the row itself.
template <class Real, int Lanes, int Axes>
struct TileRow {
  static constexpr Index kWeightTile = Axes * Lanes;

  Real* own;
  Index ahead[Axes], behind[Axes];  // from `own`; entry 0 is not used
  const Real *edge_weight, *weight_before[Axes];
  Index weight_stride[Axes];  // from tile to tile of `weight_before`
  Index tiles, tile_size, first_tile;

  LIFTCORE_INLINE TileRow(const Problem& problem, const Iterates& iterates, Index row)
      : tiles(divide_up(problem.shape[0], Lanes)),
        tile_size(iterates.slots * Lanes),
        first_tile(row * tiles) {
    const Index height = problem.shape[1], y = Axes == 2 ? row : row % height;
    const Index z = Axes == 2 ? 0 : row / height;
    const auto zeros = static_cast<const Real*>(iterates.edge_weight);
    const auto weight_of = [&](Index y, Index z) {
      const Index kind = (y + 1 == height) + 2 * (z + 1 == problem.shape[2]);
      return zeros + (1 + (iterates.shared_rows ? kind : z * height + y) * tiles) * kWeightTile;
    };
    own = static_cast<Real*>(iterates.data) + first_tile * tile_size;
    edge_weight = weight_of(y, z);
    weight_before[0] = edge_weight - kWeightTile;  // a row's last pixel has no edge along x
    weight_stride[0] = kWeightTile;
    LIFTCORE_UNROLL
    for (int axis = 1; axis < Axes; ++axis) {
      const Index position = axis == 1 ? y : z,
                  stride = (axis == 1 ? 1 : height) * tiles * tile_size;
      ahead[axis] = position + 1 < problem.shape[axis] ? stride : 0;
      behind[axis] = position > 0 ? -stride : 0;
      weight_before[axis] = position > 0 ? weight_of(y - (axis == 1), z - (axis == 2)) : zeros;
      weight_stride[axis] = position > 0 ? kWeightTile : 0;
    }
  }
};

// One pixel's slots.
template <class Real, int Lanes>
struct Record {
  Real* first;
  Index tile;
  int lane;

  LIFTCORE_INLINE Real& operator[](Index slot) const { return first[slot * Lanes]; }
};

// A pixel's edges, with the diagonal preconditioning that they imply. Duals are stored as shares of
// their edges' weights, in `Axes` neighbouring slots.
template <class Site>
struct Edges {
  using V = typename Site::V;
  static constexpr int kAxes = Site::kAxes;

  const Site& site;
  V ahead[kAxes], behind[kAxes];

  LIFTCORE_INLINE explicit Edges(const Site& site) : site(site) {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis)
      ahead[axis] = site.edge_weight(axis), behind[axis] = site.weight_before(axis);
  }

  LIFTCORE_INLINE V incident() const {
    V sum(1e-9f);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) sum = sum + (ahead[axis] + behind[axis]);
    return sum;
  }

  LIFTCORE_INLINE V divergence(Index dual) const {
    V sum = ahead[0] * site.get(dual) - behind[0] * site.previous(0, dual);
    LIFTCORE_UNROLL
    for (int axis = 1; axis < kAxes; ++axis)
      sum = sum + ahead[axis] * site.get(dual + axis) -
            behind[axis] * site.previous(axis, dual + axis);
    return sum;
  }

  // The length of a column's weighted gradient, its product with a dual, and the dual's size.
  struct Variation {
    V length, paired, carried;
  };

  LIFTCORE_INLINE Variation variation(Index column, Index dual, bool isotropic) const {
    V sum(0), paired(0), carried(0);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      const V rise = ahead[axis] * (site.next(axis, column) - site.get(column));
      sum = sum + (isotropic ? rise * rise : absolute(rise));
      paired = paired + rise * site.get(dual + axis);
      carried = carried + ahead[axis] * absolute(site.get(dual + axis));
    }
    return {isotropic ? root(sum) : sum, paired, carried};
  }
};

// The dual step of total variation: the duals follow a column's gradient, within the unit ball or
// cube.
template <class Site>
class VariationDuals {
  using V = typename Site::V;
  static constexpr int kAxes = Site::kAxes;

 public:
  LIFTCORE_INLINE VariationDuals(const Site& site, bool isotropic, V size, V relaxation)
      : site_(site), isotropic_(isotropic), overshoot_(relaxation - V(1)) {
    V longest(1e-30f);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      gain_[axis] = isotropic ? site.edge_weight(axis) : size;
      longest = maximum(longest, gain_[axis]);
    }
    if (!isotropic) return;
    const V scale = size / longest;
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) gain_[axis] = gain_[axis] * scale;
  }

  LIFTCORE_INLINE void step(Index column, Index dual, V factor) const {
    const V here = site_.get(column);
    V moved[kAxes], squared(1);
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) {
      moved[axis] =
          site_.get(dual + axis) + factor * gain_[axis] * (site_.next(axis, column) - here);
      squared = axis ? squared + moved[axis] * moved[axis] : moved[0] * moved[0];
    }
    if (isotropic_) {
      const V shrink = minimum(V(1), inverse_root(maximum(squared, V(0.25f))));
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) moved[axis] = moved[axis] * shrink;
    } else {
      LIFTCORE_UNROLL
      for (int axis = 0; axis < kAxes; ++axis) moved[axis] = clamp(moved[axis], V(-1), V(1));
    }
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis)
      site_.set(dual + axis, relaxed(site_.get(dual + axis), moved[axis], overshoot_));
  }

 private:
  const Site& site_;
  const bool isotropic_;
  V overshoot_, gain_[kAxes];
};

// The root of cubic * x^3 + linear * x = target that lies below `x`, or `x` if none does. `cubic`
// and `target` are not negative, so Newton's method falls straight to it.
template <class Real, class V>
LIFTCORE_INLINE V cubic_root_below(V x, V cubic, V linear, V target) {
  for (int tries = 0; tries < 60; ++tries) {
    const V squared = cubic * x * x, excess = maximum((squared + linear) * x - target, V(0));
    const V fall = excess / maximum(V(3) * squared + linear, V(1e-30f));
    x = maximum(x - fall, V(0));
    // The next fall would be about the square of this one.
    if (!any_above(fall, x * V(sizeof(Real) == 4 ? 2e-4 : 1e-8) + V(1e-15f))) break;
  }
  return x;
}

}  // namespace liftcore
