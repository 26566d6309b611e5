// Total variation of a field on a manifold of matrices, by the primal-dual method.
//
// The energy is the sum of confidence (u - f)' A (u - f) / 2 + weight |K u|, where K takes first or
// second differences. For duals |p| <= weight, each pixel's least value of its fit + u . K'p is one
// projection, and these add up to a lower bound: also where the manifold is not convex.
// See docs/theory/manifolds.md.
#pragma once

#include "common/pdhg_step.hpp"
#include "common/rows.hpp"
#include "manifold_tv/projection_math.hpp"

namespace liftcore {

enum ManifoldKind { kRotations, kFrames, kTensors };
enum ManifoldSum { kFitSum, kTermSum, kSlackSum, kBoundSum, kSizeSum };

// A rotation's channels may be followed by those of a translation.
struct Manifold {
  RowGrid grid;
  ManifoldKind kind;
  int rows, columns, channels, second_order, terms;
  double stiffness;       // A's largest eigenvalue
  double radius;          // some optimum has no longer tensor or translation
  const double* metric;   // A and its inverse, for tensors; or null for the identity
  const double* data;     // a plane for each channel
  const double* shares;   // two planes: the confidence and the weight
  const double* start;    // a plane for each channel
  double* answer;         // likewise
  void* state;            // Real, for each channel: u, its extrapolation, and a dual for each term
  const PdhgStep* steps;  // on the CPU, for each iteration

  LIFTCORE_INLINE int slots() const { return 2 + terms; }
};

// The rows of K at a pixel, for an array with this many planes.
template <int Axes, bool Second>
struct Differences {
  static constexpr int kTerms = Second ? Axes * (Axes + 1) / 2 : Axes;

  // A second difference goes along `first` at two places, which are `second` apart.
  Index first[kTerms], second[kTerms], origin[kTerms];
  double scale[kTerms];

  LIFTCORE_INLINE Differences(const RowGrid& grid, Index planes) {
    LIFTCORE_UNROLL
    for (int t = 0; t < kTerms; ++t) {
      const int a = t < Axes ? t : t == 5, b = t < Axes ? t : 1 + (t > Axes);
      first[t] = grid.stride(a, planes), second[t] = grid.stride(b, planes);
      origin[t] = Second && a == b ? -first[t] : 0;
      scale[t] = grid.inverse_spacing[a];
      if (Second) scale[t] *= grid.inverse_spacing[b] * (a == b ? 1 : 1.41421356237309504880);
    }
  }

  // Without the scale.
  template <class T, class Stored>
  LIFTCORE_INLINE auto rise(int t, const Stored* u) const {
    using L = Lanes<T>;
    u += origin[t];
    const auto near = L::load(u + first[t]) - L::load(u);
    return Second ? (L::load(u + second[t] + first[t]) - L::load(u + second[t])) - near : near;
  }

  // The scale, or 0 where the term would reach a pixel that takes no part.
  template <class T>
  LIFTCORE_INLINE auto masked_scale(int t, const float* inside) const {
    using L = Lanes<T>;
    inside += origin[t];
    auto all = typename L::V(T(scale[t])) * L::load(inside) * L::load(inside + first[t]);
    if (Second) all = all * L::load(inside + second[t]) * L::load(inside + second[t] + first[t]);
    return all;
  }

  // -K'p. The duals of terms that do not exist are 0.
  template <class T, class Stored>
  LIFTCORE_INLINE auto divergence(const Stored* duals, Index pitch) const {
    using L = Lanes<T>;
    typename L::V sum(0);
    LIFTCORE_UNROLL
    for (int t = 0; t < kTerms; ++t) {
      const Stored* p = duals + t * pitch - origin[t];
      auto net = L::load(p) - L::load(p - first[t]);
      if (Second) net = (L::load(p - second[t]) - L::load(p - second[t] - first[t])) - net;
      sum = sum + typename L::V(T(scale[t])) * net;
    }
    return sum;
  }
};

// Some neighbouring pixels, stored as Real and computed on as T.
template <class Real, class T>
struct ManifoldRun {
  using L = Lanes<T>;
  using V = typename L::V;
  using Entries = typename Projections<T>::Entries;

  const Manifold& problem;
  const Index pitch, channel_size;
  const int channels;
  Real* const state;
  const double *const data, *const shares;
  double* const answer;
  const float* const inside;
  const Entries point, spare, work;

  LIFTCORE_INLINE ManifoldRun(const Manifold& p, Index row, Index x, T* scratch)
      : problem(p),
        pitch(p.grid.pitch),
        channel_size(p.slots() * pitch),
        channels(p.channels),
        state(p.grid.at(static_cast<Real*>(p.state), row, channels * p.slots(), x)),
        data(p.grid.at(p.data, row, channels, x)),
        shares(p.grid.at(p.shares, row, 2, x)),
        answer(p.grid.at(p.answer, row, channels, x)),
        inside(p.grid.at(p.grid.inside, row, 1, x)),
        point(L::own(scratch)),
        spare(point + channels),
        work(spare + 2 * channels) {}

  LIFTCORE_INLINE Real* slot(int c, int which) const {
    return state + c * channel_size + which * pitch;
  }

  LIFTCORE_INLINE void project() const {
    if (problem.kind == kRotations) return Projections<T>::rotation(problem.rows, point, work);
    if (problem.kind == kTensors) return Projections<T>::semidefinite(problem.rows, point, work);
    Projections<T>::frame(problem.rows, problem.columns, false, point, work);
  }

  // Entry c of A, or of its inverse, times a vector.
  LIFTCORE_INLINE V weighed(int c, Entries vector, bool inverse = false) const {
    if (!problem.metric) return vector[c];
    const double* row = problem.metric + (inverse * channels + c) * channels;
    V sum(0);
    for (int other = 0; other < channels; ++other) sum = sum + V(T(row[other])) * vector[other];
    return sum;
  }

  // Without a metric this is the exact proximal step.
  template <class K>
  LIFTCORE_INLINE void step_primal(const K& duals, const PdhgStep& step) const {
    const V confidence = L::load(shares);
    const V size = V(1) / (V(T(1 / step.image)) + confidence * V(T(problem.stiffness)));
    const V pull = size * confidence, overshoot(step.relaxation - 1), ahead(step.extrapolation);
    for (int c = 0; c < channels; ++c) spare[c] = L::load(slot(c, 0)) - L::load(data + c * pitch);
    for (int c = 0; c < channels; ++c)
      point[c] = L::load(slot(c, 0)) - pull * weighed(c, spare) +
                 size * duals.template divergence<T>(slot(c, 2), pitch);
    project();
    for (int c = 0; c < channels; ++c) {
      const V old = L::load(slot(c, 0)), stepped = point[c];
      L::store(slot(c, 0), relaxed(old, stepped, overshoot));
      L::store(slot(c, 1), relaxed(old, stepped, ahead));
    }
  }

  template <class K>
  LIFTCORE_INLINE void step_dual(const K& field, const K& mask, const PdhgStep& step) const {
    V size[K::kTerms], squared(1e-30f);
    LIFTCORE_UNROLL
    for (int t = 0; t < K::kTerms; ++t)
      size[t] = V(step.dual) * mask.template masked_scale<T>(t, inside);
    for (int c = 0; c < channels; ++c) {
      LIFTCORE_UNROLL
      for (int t = 0; t < K::kTerms; ++t) {
        const V moved = L::load(slot(c, 2 + t)) + size[t] * field.template rise<T>(t, slot(c, 1));
        point[c * K::kTerms + t] = moved, squared = squared + moved * moved;
      }
    }
    const V share = minimum(V(1), L::load(shares + pitch) * inverse_root(squared));
    const V overshoot(step.relaxation - 1);
    for (int c = 0; c < channels; ++c) {
      LIFTCORE_UNROLL
      for (int t = 0; t < K::kTerms; ++t) {
        Real* const dual = slot(c, 2 + t);
        L::store(dual, relaxed(L::load(dual), point[c * K::kTerms + t] * share, overshoot));
      }
    }
  }

  // Puts the iterate on the manifold, as the answer; or the start, as both.
  LIFTCORE_INLINE void settle(bool start) const {
    const double* given = problem.start + (answer - problem.answer);
    for (int c = 0; c < channels; ++c)
      point[c] = start ? L::load(given + c * pitch) : L::load(slot(c, 0));
    project();
    for (int c = 0; c < channels; ++c) {
      L::store(answer + c * pitch, point[c]);
      if (start) L::store(slot(c, 0), point[c]);
    }
  }

  // Leaves in `spare` the answer less the data, and then the duals' divergence.
  template <class K>
  LIFTCORE_INLINE void measure(const K& duals, const K& field, const K& mask, RowSums& sums) const {
    V scales[K::kTerms], rises(0), lengths(0), paired(0), fit(0);
    LIFTCORE_UNROLL
    for (int t = 0; t < K::kTerms; ++t) scales[t] = mask.template masked_scale<T>(t, inside);
    for (int c = 0; c < channels; ++c) {
      LIFTCORE_UNROLL
      for (int t = 0; t < K::kTerms; ++t) {
        const V rise = scales[t] * field.template rise<T>(t, answer + c * pitch);
        const V dual = L::load(slot(c, 2 + t));
        rises = rises + rise * rise, lengths = lengths + dual * dual, paired = paired + dual * rise;
      }
      spare[c] = L::load(answer + c * pitch) - L::load(data + c * pitch);
      spare[channels + c] = duals.template divergence<T>(slot(c, 2), pitch);
    }
    for (int c = 0; c < channels; ++c) fit = fit + spare[c] * weighed(c, spare);
    const V weight = L::load(shares + pitch), term = weight * root(rises);
    sums.add(kFitSum, V(0.5) * L::load(shares) * fit);
    sums.add(kTermSum, term);
    sums.add(kSlackSum, term - paired);
    sums.raise(root(lengths) / (weight + V(1e-300)) - V(1));
  }

  // Adds the least value of the fit less u . divergence, after `measure`.
  LIFTCORE_OUTLINED void bound(RowSums& sums) const {
    const Entries divergence = spare + channels;
    const V confidence = L::load(shares), inverse = V(1) / (confidence + V(1e-300));
    V pull(0), least(0), length(0);
    for (int c = 0; c < channels; ++c) {
      V target = L::load(data + c * pitch);
      if (problem.metric)
        target = V(problem.stiffness) * L::load(answer + c * pitch) - weighed(c, spare);
      point[c] = confidence * target + divergence[c];
      pull = pull + point[c] * point[c];
    }
    for (int c = 0; c < channels; ++c) spare[c] = point[c];
    project();
    // What the projection adds to a tensor is semidefinite, and serves as the cone's multiplier.
    if (problem.kind == kTensors)
      for (int c = 0; c < channels; ++c) divergence[c] = divergence[c] + (point[c] - spare[c]);
    if (problem.metric) {
      for (int c = 0; c < channels; ++c) {
        const V f = L::load(data + c * pitch), move = weighed(c, divergence, true) * inverse;
        least = least - divergence[c] * (f + V(0.5) * move), length = length + f * f + move * move;
      }
    } else {
      const int first_free = problem.kind == kTensors ? 0 : problem.rows * problem.columns;
      V squared(1e-300);
      for (int c = first_free; c < channels; ++c) squared = squared + point[c] * point[c];
      const V share = minimum(inverse, V(problem.radius) * inverse_root(squared));
      for (int c = 0; c < channels; ++c) {
        const V best = c < first_free ? point[c] : point[c] * share;
        const V miss = best - L::load(data + c * pitch);
        least = least + V(0.5) * confidence * miss * miss - best * divergence[c];
        length = length + best * best;
      }
    }
    const V counts = L::load(inside);
    sums.add(kBoundSum, if_less(V(0), counts, least, V(0)));
    sums.add(kSizeSum, if_less(V(0), counts, absolute(least) + root(pull * length), V(0)));
  }
};

// Calls visit(a null pointer to the problem's Differences).
template <class Visitor>
LIFTCORE_INLINE auto with_differences(const Manifold& problem, Visitor visit) {
  if (problem.grid.axes == 2)
    return problem.second_order ? visit(static_cast<Differences<2, true>*>(nullptr))
                                : visit(static_cast<Differences<2, false>*>(nullptr));
  return problem.second_order ? visit(static_cast<Differences<3, true>*>(nullptr))
                              : visit(static_cast<Differences<3, false>*>(nullptr));
}

}  // namespace liftcore
