// The two kinds of convex cost on one interval, as functions of x from -1 to 1.
//
// The dual of a piece is a line, offset + tilt * x, that stays below it. A piece offers
//   project(offset, tilt)   to the nearest such line
//   least(tilt)             the least of cost(x) - tilt * x, rounded down
//   at(x)                   the cost, rounded up
#pragma once

#include "labelling/relaxation_math.hpp"

namespace liftcore {

// Of the samples of a cost, in one interval, at one tile: Real [corner][position, cost][lane].
// Iterates::tables holds them as [row][tile][level].
struct Hull {
  const void* corners;
  Index count;
};

// Some whole rows of a sampled cost, to be turned into hulls for tiles of `lanes` pixels.
struct Strip {
  Index rows, width, samples, intervals;
  int lanes, real_bytes;
  const void* cost;  // float or double [row][x][sample]; 0 outside the mask
  int cost_bytes;
  const double* least;      // [row][x]
  const double* positions;  // [sample] label values
  const Index* ends;        // [intervals + 1] the samples that bound the intervals
  double unit, ceiling;
  std::int32_t* corners;  // [row][x][samples + intervals]: each hull's samples, in order
  Index* counts;          // [row][tile][interval] the most corners in any lane
};

LIFTCORE_INLINE const Hull* hulls_of(const Iterates& iterates) {
  return static_cast<const Hull*>(iterates.tables);
}

// The lower convex hull of some samples. Lanes with fewer corners repeat x = 1, ever higher.
template <class Real, class Site>
class HullPiece {
  using V = typename Site::V;

 public:
  static constexpr int kSlots = 0;

  LIFTCORE_INLINE HullPiece(const Site& site, const Iterates& iterates, Index interval, Index)
      : site_(site), hull_(hulls_of(iterates)[site.tile() * iterates.levels + interval]) {}

  // The lines through one corner form an edge of the feasible set. Going up the tilts, the last
  // edge whose own nearest point is not before its start has the answer, or ends at it.
  LIFTCORE_INLINE void project(V& offset, V& tilt) const {
    V x(-1), y = cost(0), best_x = x, best_y = y, lowest(-1e30f), highest(1e30f);
    for (Index corner = 1; corner < hull_.count; ++corner) {
      const V next_x = position(corner), next_y = cost(corner);
      const V start = (next_y - y) / maximum(next_x - x, V(1e-20f));
      x = next_x, y = next_y;
      const V moved = x * maximum(offset + tilt * x - y, V(0));
      const V room = (tilt - start) * (V(1) + x * x);
      best_x = if_less(moved, room, x, best_x);
      best_y = if_less(moved, room, y, best_y);
      lowest = if_less(moved, room, start, lowest);
      highest = if_less(moved, room, V(1e30f), minimum(highest, start));
    }
    const V excess = maximum(offset + tilt * best_x - best_y, V(0));
    tilt = clamp(tilt - best_x * excess / (V(1) + best_x * best_x), lowest, highest);
    offset = minimum(offset, best_y - tilt * best_x);
  }

  LIFTCORE_INLINE V least(V tilt) const {
    V least = cost(0) + tilt;
    for (Index corner = 1; corner < hull_.count; ++corner)
      least = minimum(least, cost(corner) - tilt * position(corner));
    return least - doubt(tilt) * V(rounding_error<Real>(1));
  }

  LIFTCORE_INLINE V at(V x) const {
    V sum = cost(0);
    for (Index corner = 1; corner < hull_.count; ++corner) {
      const V from = position(corner - 1), width = maximum(position(corner) - from, V(1e-30f));
      sum = sum + (cost(corner) - cost(corner - 1)) * clamp((x - from) / width, V(0), V(1));
    }
    return sum;
  }

  // Positions are rounded to the nearest.
  LIFTCORE_INLINE V doubt(V tilt) const { return absolute(tilt); }

 private:
  LIFTCORE_INLINE V position(Index corner) const { return number(2 * corner); }
  LIFTCORE_INLINE V cost(Index corner) const { return number(2 * corner + 1); }
  LIFTCORE_INLINE V number(Index index) const {
    return site_.read(static_cast<const Real*>(hull_.corners) + index * Site::kStride);
  }

  const Site& site_;
  const Hull hull_;
};

// a x^2 + b x + c, with a >= 0.
template <class Real, class Site>
class QuadraticPiece {
  using V = typename Site::V;

 public:
  static constexpr int kSlots = 3;

  LIFTCORE_INLINE QuadraticPiece(const Site& site, const Iterates&, Index, Index slot)
      : a_(site.get(slot)), b_(site.get(slot + 1)), c_(site.get(slot + 2)) {}

  // The nearest line touches the piece where a x^3 + (2 a + offset - c) x = tilt - b, or at an end.
  LIFTCORE_INLINE void project(V& offset, V& tilt) const {
    const V pull = tilt - b_;
    const V away = cubic_root_below<Real>(V(1), a_, a_ + a_ + offset - c_, absolute(pull));
    const V x = if_less(pull, V(0), V(0) - away, away);
    const V excess = maximum(offset + tilt * x - value(x), V(0)) / (V(1) + x * x);
    offset = offset - excess;
    tilt = tilt - excess * x;
  }

  LIFTCORE_INLINE V least(V tilt) const {
    const V x = clamp((tilt - b_) / (a_ + a_ + V(1e-300)), V(-1), V(1));
    return value(x) - tilt * x - doubt(tilt) * V(rounding_error<Real>(1));
  }

  LIFTCORE_INLINE V at(V x) const { return value(x) + doubt(x) * V(rounding_error<Real>(1)); }

  LIFTCORE_INLINE V doubt(V) const {
    return V(sizeof(Real) == 4 ? 0.6 : 8) * (a_ + absolute(b_) + absolute(c_));
  }

 private:
  LIFTCORE_INLINE V value(V x) const { return (a_ * x + b_) * x + c_; }

  V a_, b_, c_;
};

}  // namespace liftcore
