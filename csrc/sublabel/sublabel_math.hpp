// Sublabel-accurate lifting by a primal-dual method: two Models of labelling/relaxation_math.hpp.
//
// Interval i has a column value u(i), "how much of the interval is below the answer", and w(i),
// "the answer is in this interval or above": 1 = w(0) >= u(0) >= w(1) >= ... >= w(last + 1) = 0. So
// the interval has the mass w(i) - w(i + 1), and the moment 2 u(i) - w(i) - w(i + 1) about its
// middle. Its convexified cost is the most of offset * mass + tilt * moment over the lines below
// its piece. That needs fewer variables than the paper's epigraphs, and no multipliers.
//
// Any duals prove the bound sum over pixels of the least, over all values, of the cost less the
// integral of the divergence up to the value.
// See docs/theory/sublabel.md.
#pragma once

#include "sublabel/pieces.hpp"

namespace liftcore {

template <class Real, int Axes, template <class, class> class Piece, int PieceSlots>
class SublabelColumns {
 public:
  using Answer = double;

  LIFTCORE_INLINE SublabelColumns(const Problem&, const Iterates& iterates)
      : iterates_(iterates), count_(iterates.levels) {}

  // Quadratic pieces come as the problem's cost: (a, b, c) for each interval, the least cost gone.
  template <class Slots>
  LIFTCORE_INLINE void load(const Problem& problem, Index pixel, Slots record,
                            const Answer* start) const {
    for (Index i = 0; i < count_; ++i) {
      if (start) {
        const double into =
            (start[pixel] - iterates_.ends[i]) / (iterates_.ends[i + 1] - iterates_.ends[i]);
        record[at(i, kColumn)] = clamp(into, 0.0, 1.0);
        record[at(i, kReached)] = into >= 0;
      }
      if (!PieceSlots) continue;
      const double* piece = static_cast<const double*>(problem.cost) + 3 * (pixel * count_ + i);
      const double x = clamp(-piece[1] / (2 * piece[0] + 1e-300), -1.0, 1.0);
      const bool used =
          (piece[0] * x + piece[1]) * x + piece[2] < iterates_.ceiling * iterates_.unit;
      for (int k = 0; k < PieceSlots; ++k)
        record[at(i, kPiece + k)] = used     ? piece[k] / iterates_.unit
                                    : k == 2 ? iterates_.ceiling
                                             : 0;
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_columns(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    const V incident = edges.incident();
    const auto move = [&](Index slot, Index scratch, V by) LIFTCORE_LAMBDA {
      const V old = site.get(slot), stepped = clamp(old + by, V(0), V(1));
      site.set(slot, relaxed(old, stepped, V(step.relaxation - 1)));
      site.set(scratch, stepped + (stepped - old));
    };
    V line_end(0);
    for (Index i = 0; i < count_; ++i) {
      const V width(Real(iterates_.steps[i]));
      const V offset = site.get(at(i, kOffset)), tilt = site.get(at(i, kTilt));
      move(at(i, kColumn), at(i, kColumnScratch),
           (width * edges.divergence(at(i, kDual)) - (tilt + tilt)) /
               (V(step.step_ratio) * (width * incident + V(2))));
      if (i > 0)
        move(at(i, kReached), at(i, kReachedScratch),
             (line_end - (offset - tilt)) * V(1 / (2 * step.step_ratio)));
      line_end = offset + tilt;
    }
  }

  template <class Site>
  LIFTCORE_INLINE void step_duals(const Site& site, Step<Real> step) const {
    using V = typename Site::V;
    const VariationDuals<Site> duals(site, iterates_.isotropic, V(step.step_ratio / 2),
                                     V(step.relaxation));
    const V sigma(step.step_ratio / 4), overshoot(step.relaxation - 1);
    for_each_interval(site, [&](Index i, V mass, V moment) LIFTCORE_LAMBDA {
      duals.step(at(i, kColumnScratch), at(i, kDual), V(1));
      V offset = site.get(at(i, kOffset)) + sigma * mass;
      V tilt = site.get(at(i, kTilt)) + sigma * moment;
      Piece<Real, Site>(site, iterates_, i, at(i, kPiece)).project(offset, tilt);
      site.set(at(i, kOffset), relaxed(site.get(at(i, kOffset)), offset, overshoot));
      site.set(at(i, kTilt), relaxed(site.get(at(i, kTilt)), tilt, overshoot));
    });
  }

  template <class Site>
  LIFTCORE_INLINE void settle(const Site& site) const {
    using V = typename Site::V;
    V above(1);
    for (Index i = 0; i < count_; ++i) {
      if (i > 0) above = clamp(site.get(at(i, kReached)), V(0), above);
      site.set(at(i, kReachedScratch), above);
      site.set(at(i, kColumnScratch), above = clamp(site.get(at(i, kColumn)), V(0), above));
    }
  }

  template <class Site>
  LIFTCORE_INLINE auto certify(const Site& site) const {
    using V = typename Site::V;
    const Edges<Site> edges(site);
    RelaxationSums<V> sums{0, kInfinite, 0, 0, 0};
    V drained(0);
    for_each_interval(site, [&](Index i, V mass, V moment) LIFTCORE_LAMBDA {
      const Piece<Real, Site> piece(site, iterates_, i, at(i, kPiece));
      const V width(iterates_.steps[i]), half = V(0.5) * width * edges.divergence(at(i, kDual));
      sums.bound = minimum(sums.bound, piece.least(half) - (drained + half));
      drained = drained + (half + half);
      const auto variation =
          edges.variation(at(i, kColumnScratch), at(i, kDual), iterates_.isotropic);
      const V x = clamp(moment / (mass + V(1e-300)), V(-1), V(1));
      sums.relaxed = sums.relaxed + mass * piece.at(x) + width * variation.length;
      sums.dual_slack = sums.dual_slack + width * (variation.length - variation.paired);
      sums.size = sums.size + mass * piece.doubt(half);
      sums.carried = sums.carried + width * variation.carried;
    });
    return sums;
  }

  // The mean within the interval in which the mass passes `threshold`. A negative one asks for the
  // mean over all intervals.
  template <class Slots>
  LIFTCORE_INLINE Answer round(Slots record, double threshold) const {
    double mean = iterates_.ends[0];
    for (Index i = 0; i < count_; ++i) {
      const double width = iterates_.ends[i + 1] - iterates_.ends[i];
      const double column = record[at(i, kColumnScratch)], reached = record[at(i, kReachedScratch)];
      const double beyond = i + 1 < count_ ? record[at(i + 1, kReachedScratch)] : 0;
      if (beyond <= threshold)
        return minimum(iterates_.ends[i] + width * (column - beyond) / (reached - beyond),
                       iterates_.ends[i + 1]);
      mean += width * column;
    }
    return minimum(mean, iterates_.ends[count_]);
  }

 private:
  enum { kColumn, kColumnScratch, kReached, kReachedScratch, kOffset, kTilt, kDual };
  static constexpr int kPiece = kDual + Axes;
  static LIFTCORE_INLINE Index at(Index interval, int field) {
    return interval * (kPiece + PieceSlots) + field;
  }

  // Calls visit(interval, mass, moment), from the scratch slots.
  template <class Site, class Visitor>
  LIFTCORE_INLINE void for_each_interval(const Site& site, Visitor visit) const {
    using V = typename Site::V;
    V reached(1);
    for (Index i = 0; i < count_; ++i) {
      const V column = site.get(at(i, kColumnScratch));
      const V beyond = i + 1 < count_ ? site.get(at(i + 1, kReachedScratch)) : V(0);
      visit(i, reached - beyond, (column - beyond) - (reached - column));
      reached = beyond;
    }
  }

  const Iterates iterates_;
  const Index count_;
};

template <class Real, int Axes>
using SampledSublabels = SublabelColumns<Real, Axes, HullPiece, 0>;

template <class Real, int Axes>
using QuadraticSublabels = SublabelColumns<Real, Axes, QuadraticPiece, 3>;

}  // namespace liftcore
