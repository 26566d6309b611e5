// The steps of the primal-dual method, for lanes that run along a row.
//
// The saddle function is fit(u) + p . (grad u - w) + q : sym grad w, where only TGV has w and q.
// grad takes forward differences, so a slope w lies on an edge. sym grad takes differences only
// between edges that exist, which leaves affine images free up to the border.
// See docs/theory/primal-dual.md.
#pragma once

#include "common/blocks.hpp"
#include "primal_dual/problem.hpp"

namespace liftcore {

// One row, stored as Real and computed on as T. Off the grid, a neighbouring row is the row itself.
template <class Real, class T, int Axes>
struct Row {
  using L = Lanes<T>;
  using V = typename L::V;
  static constexpr bool kExact = sizeof(T) > sizeof(Real);

  const Restoration& problem;
  const Index row, pitch, channel_size;
  Real* const first;
  Index ahead[Axes], behind[Axes];
  T edge_ahead[Axes], edge_behind[Axes];

  LIFTCORE_INLINE Row(const Restoration& problem, Index row)
      : problem(problem),
        row(row),
        pitch(problem.pitch),
        channel_size(Slots{problem.axes}.count(problem.second_order) * pitch),
        first(static_cast<Real*>(problem.state) + row * problem.channels * channel_size) {
    ahead[0] = 1, behind[0] = -1;
    edge_ahead[0] = edge_behind[0] = problem.inverse_spacing[0];
    LIFTCORE_UNROLL
    for (int axis = 1; axis < Axes; ++axis) {
      const Index position = axis == 1 ? row % problem.shape[1] : row / problem.shape[1];
      const Index stride = (axis == 1 ? 1 : problem.shape[1]) * problem.channels * channel_size;
      const bool next = position + 1 < problem.shape[axis], previous = position > 0;
      ahead[axis] = next * stride, edge_ahead[axis] = next * problem.inverse_spacing[axis];
      behind[axis] = -previous * stride,
      edge_behind[axis] = previous * problem.inverse_spacing[axis];
    }
  }

  LIFTCORE_INLINE Real* at(int channel, int slot, Index x) const {
    return first + channel * channel_size + slot * pitch + x;
  }

  LIFTCORE_INLINE V read(const PixelField& field, int channel, Index x) const {
    const Index at = row * field.row_stride + channel * field.channel_stride + x;
    if constexpr (kExact) return L::load(field.exact + at);
    return L::load(static_cast<const Real*>(field.working) + at);
  }

  LIFTCORE_INLINE V edge(int axis, Index x) const {
    if (axis > 0) return V(edge_ahead[axis]);
    return L::load(static_cast<const Real*>(problem.x_edges) + x) * V(edge_ahead[0]);
  }
  LIFTCORE_INLINE V edge_before(int axis, Index x) const {
    return axis > 0 ? V(edge_behind[axis]) : edge(0, x - 1);
  }

  LIFTCORE_INLINE V forward(int axis, const Real* values, Index x) const {
    return edge(axis, x) * (L::load(values + ahead[axis]) - L::load(values));
  }
  LIFTCORE_INLINE V backward(int axis, const Real* values, Index x) const {
    return edge(axis, x) * L::load(values) - edge_before(axis, x) * L::load(values + behind[axis]);
  }

  // Entry (a, b) of the symmetrised gradient, of slopes whose first slot is at `slopes`.
  LIFTCORE_INLINE V strain(int a, int b, const Real* slopes, Index x) const {
    if (a == b)
      return if_less(V(0), minimum(edge(a, x), edge_before(a, x)),
                     backward(a, slopes + a * pitch, x), V(0));
    return V(0.5f) * (forward(b, slopes + a * pitch, x) + forward(a, slopes + b * pitch, x));
  }

  // Entry `a` of the negative transpose of `strain`.
  LIFTCORE_INLINE V stress_divergence(int channel, int a, Index x) const {
    V sum(0);
    LIFTCORE_UNROLL
    for (int b = 0; b < Axes; ++b) {
      const Real* stress = at(channel, Slots{Axes}.stress(a, b), x);
      sum = sum + (a == b ? forward(b, stress, x) : backward(b, stress, x));
    }
    return sum;
  }

  LIFTCORE_INLINE Index unpadded(int channel, Index x) const {
    return (channel * problem.rows() + row) * problem.shape[0] + x;
  }
  LIFTCORE_INLINE int left(Index x) const {
    return minimum<Index>(problem.shape[0] - x, L::kWidth);
  }
};

// Solves v^2 - b v - c = 0 without cancellation: the proximal step of the Poisson fit.
template <class V>
LIFTCORE_INLINE V positive_root(V b, V c) {
  const V larger = V(0.5f) * (absolute(b) + root(b * b + V(4) * c));
  return if_less(b, V(0), c / maximum(larger, V(1e-30f)), larger);
}

// Through an operator, `propose` writes the image that the duals lead to and changes nothing.
template <class Real, int Axes, bool SecondOrder>
LIFTCORE_INLINE void step_primal(const Row<Real, Real, Axes>& row, int c, Index x,
                                 const PdhgStep& step, bool propose) {
  using L = Lanes<Real>;
  using V = typename L::V;
  constexpr Slots slots{Axes};
  const Restoration& problem = row.problem;
  const V tau(step.image), overshoot(step.relaxation - 1);
  const auto move = [&](Real* kept, Real* ahead, V old, V stepped) LIFTCORE_LAMBDA {
    L::store(kept, relaxed(old, stepped, overshoot));
    L::store(ahead, relaxed(old, stepped, V(step.extrapolation)));
  };
  Real* const u = row.at(c, slots.kImage, x);
  const V old = L::load(u);
  V divergence(0);
  LIFTCORE_UNROLL
  for (int a = 0; a < Axes; ++a)
    divergence = divergence + row.backward(a, row.at(c, slots.kDual + a, x), x);
  V stepped = old + tau * divergence;
  if (problem.fit == kThroughOperator) {
    Real* const exchange = static_cast<Real*>(problem.exchange) + row.unpadded(c, x);
    if (propose) return L::store(exchange, row.left(x), stepped);
    const V target = L::load(exchange, row.left(x));
    const V kept(problem.attraction > 0 ? 1 / (1 + step.image * problem.attraction) : 0);
    stepped = target + (stepped - target) * kept;
  } else {
    const V data = row.read(problem.data, c, x), pull = tau * row.read(problem.confidence, c, x);
    stepped = problem.fit == kSquares     ? data + (stepped - data) / (V(1) + pull)
              : problem.fit == kDistances ? clamp(data, stepped - pull, stepped + pull)
                                          : positive_root(stepped - pull, pull * data);
  }
  if (problem.bounded)
    stepped = clamp(stepped, row.read(problem.lower, c, x), row.read(problem.upper, c, x));
  move(u, row.at(c, slots.kImageAhead, x), old, stepped);

  LIFTCORE_UNROLL
  for (int a = 0; a < Axes * SecondOrder; ++a) {
    const V push = L::load(row.at(c, slots.kDual + a, x)) + row.stress_divergence(c, a, x);
    Real* const w = row.at(c, slots.slope(a), x);
    move(w, row.at(c, slots.slope_ahead(a), x), L::load(w), L::load(w) + V(step.slope) * push);
  }
}

// The proximal step for any regulariser, on entries (channel, axis) in a lane's own array.
template <class Real, class Entries>
LIFTCORE_OUTLINED void shrink_duals(const Restoration& problem, Entries duals, Index row, Index x,
                                    Real give) {
  using V = typename Lanes<Real>::V;
  const Entries lengths = duals + problem.channels * problem.axes;
  for_each_term(problem, [&](const Term& term) LIFTCORE_LAMBDA {
    const PixelField& field = problem.weight[term.direction];
    const V weight =
        Lanes<Real>::load(static_cast<const Real*>(field.working) + row * field.row_stride + x);
    const auto shrink = [&]() LIFTCORE_LAMBDA {
      shrink_groups(term, term.groups(), duals, duals, lengths, V(give) / (weight + V(1e-20f)),
                    false, weight);
    };
    if (term.coupling != kSpectral) return shrink();
    const Orthogonaliser<V, Entries> turned(term, duals, lengths + 3);
    shrink();
    turned.undo();
  });
}

// `shared` equals the row's problem, whose address is not to escape.
template <class Real, int Axes, bool SecondOrder, bool OneChannel = false>
LIFTCORE_INLINE void step_dual(const Row<Real, Real, Axes>& row, Index x, const PdhgStep& step,
                               Real* scratch, const Restoration& shared) {
  using L = Lanes<Real>;
  using V = typename L::V;
  constexpr Slots slots{Axes};
  constexpr int kStresses = SecondOrder ? Axes * (Axes + 1) / 2 : 0;
  const Restoration& problem = row.problem;
  const int channels = OneChannel ? 1 : problem.channels;
  const auto duals = L::own(scratch);
  const auto stresses = duals + channels * Axes;
  V dual_squared(1e-30f), stress_squared(1e-30f);
  for (int c = 0; c < channels; ++c) {
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a) {
      V rise = row.forward(a, row.at(c, slots.kImageAhead, x), x);
      if (SecondOrder) rise = rise - L::load(row.at(c, slots.slope_ahead(a), x));
      const V moved = L::load(row.at(c, slots.kDual + a, x)) + V(step.dual) * rise;
      duals[c * Axes + a] = moved, dual_squared = dual_squared + moved * moved;
      LIFTCORE_UNROLL
      for (int b = a; b < Axes * SecondOrder; ++b) {
        const V strained = L::load(row.at(c, slots.stress(a, b), x)) +
                           V(step.stress) * row.strain(a, b, row.at(c, slots.slope_ahead(0), x), x);
        stresses[c * kStresses + slots.stress(a, b) - slots.stress(0, 0)] = strained;
        stress_squared = stress_squared + V(a == b ? 1 : 2) * strained * strained;
      }
    }
  }

  V dual_share(1), stress_share(1);
  const Real give = step.dual * problem.epsilon;
  if (problem.isotropic && problem.coupling == kEuclidean) {
    const V weight = row.read(problem.weight[0], 0, x);
    if (give > 0) dual_share = weight / (weight + V(give));
    dual_share = minimum(dual_share, weight * inverse_root(dual_squared));
  } else {
    shrink_duals<Real>(shared, duals, row.row, x, give);
  }
  if (SecondOrder)
    stress_share =
        minimum(V(1), row.read(problem.second_weight, 0, x) * inverse_root(stress_squared));

  const auto move = [&](Real* kept, V stepped) LIFTCORE_LAMBDA {
    L::store(kept, relaxed(L::load(kept), stepped, V(step.relaxation - 1)));
  };
  for (int c = 0; c < channels; ++c) {
    LIFTCORE_UNROLL
    for (int a = 0; a < Axes; ++a)
      move(row.at(c, slots.kDual + a, x), duals[c * Axes + a] * dual_share);
    LIFTCORE_UNROLL
    for (int e = 0; e < kStresses; ++e)
      move(row.at(c, slots.stress(0, 0) + e, x), stresses[c * kStresses + e] * stress_share);
  }
}

}  // namespace liftcore
