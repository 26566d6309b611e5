// How a regulariser joins the variations of the channels along the directions. Those are the
// "entries" of a pixel, numbered channel * directions + direction.
//
// A regulariser is a sum of terms. A term's norm is the greatest Euclidean length of its groups of
// entries, so its dual norm is the sum of those lengths. The groups of the spectral norm are the
// directions, once they are made orthogonal.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

enum Coupling { kSum, kEuclidean, kLargest, kSpectral };

struct Term {
  int channel, channels, direction, directions, stride;
  Coupling coupling;

  LIFTCORE_INLINE int groups() const {
    return coupling == kLargest ? channels : coupling == kSpectral ? directions : 1;
  }

  template <class Visitor>
  LIFTCORE_INLINE void for_each_entry(int group, Visitor visit) const {
    const int i = coupling == kLargest ? group : channel,
              g = coupling == kSpectral ? group : direction;
    const int i_end = i + (coupling == kLargest ? 1 : channels);
    const int g_end = g + (coupling == kSpectral ? 1 : directions);
    LIFTCORE_FOR (int row = i; row < i_end; ++row)
      LIFTCORE_FOR (int column = g; column < g_end; ++column) visit(row * stride + column);
  }

  template <class V, class Entries>
  LIFTCORE_INLINE V length(int group, const Entries& entries) const {
    V squared(0);
    for_each_entry(group,
                   [&](int e) LIFTCORE_LAMBDA { squared = squared + entries[e] * entries[e]; });
    return root(squared);
  }
};

template <class Problem, class Visitor>
LIFTCORE_INLINE void for_each_term(const Problem& problem, Visitor visit) {
  const int stride = problem.directions();
  const int channels = problem.coupling == kSum ? 1 : problem.channels;
  const int directions = problem.isotropic ? stride : 1;
  LIFTCORE_FOR (int i = 0; i < problem.channels; i += channels)
    LIFTCORE_FOR (int g = 0; g < stride; g += directions)
      visit(Term{i, channels, g, directions, stride, problem.coupling});
}

// Rotates pairs of a spectral term's groups until they are orthogonal: their lengths are then the
// singular values. The lengths add up to at least the nuclear norm, however the rotations err.
template <class V, class Entries>
class Orthogonaliser {
 public:
  static constexpr int kMostTurns = 12;

  // `angles` has room for two numbers a turn.
  LIFTCORE_INLINE Orthogonaliser(const Term& term, Entries entries, Entries angles)
      : term_(term),
        entries_(entries),
        angles_(angles),
        turns_(term.directions == 2 ? 1 : kMostTurns) {
    LIFTCORE_FOR (int turn = 0; turn < turns_; ++turn) {
      V difference(0), product(0);
      for_each_pair(turn, [&](V& a, V& b) LIFTCORE_LAMBDA {
        difference = difference + (b - a) * (b + a);
        product = product + V(2) * a * b;
      });
      const V scale = V(1) / (absolute(difference) + absolute(product) + V(1e-36f));
      difference = difference * scale, product = product * scale;
      const V sum = absolute(difference) + root(difference * difference + product * product);
      const V tangent = if_less(difference, V(0), V(0) - product, product) / (sum + V(1e-15f));
      const V cosine = V(1) / root(V(1) + tangent * tangent);
      angles_[2 * turn] = cosine, angles_[2 * turn + 1] = cosine * tangent;
      rotate(turn, V(1));
    }
  }

  LIFTCORE_INLINE void undo() const {
    LIFTCORE_FOR (int turn = turns_ - 1; turn >= 0; --turn) rotate(turn, V(-1));
  }

 private:
  template <class Visitor>
  LIFTCORE_INLINE void for_each_pair(int turn, Visitor visit) const {
    LIFTCORE_FOR (int i = 0; i < term_.channels; ++i)
      visit(entries_[i * term_.stride + turn % 3], entries_[i * term_.stride + (turn + 1) % 3]);
  }

  LIFTCORE_INLINE void rotate(int turn, V way) const {
    const V cosine = angles_[2 * turn], sine = way * angles_[2 * turn + 1];
    for_each_pair(turn, [&](V& a, V& b) LIFTCORE_LAMBDA {
      const V turned = cosine * a - sine * b;
      b = sine * a + cosine * b, a = turned;
    });
  }

  const Term term_;
  const Entries entries_, angles_;
  const int turns_;
};

// The proximal step of a conjugate that is `give` times the dual norm if `linear`, or times half
// its square, and that ends at `radius`. The groups of `more` count too, if `count` is twice the
// term's.
template <class V, class Entries>
LIFTCORE_INLINE void shrink_groups(const Term& term, int count, Entries entries, Entries more,
                                   Entries lengths, V give, bool linear, V radius) {
  const int groups = term.groups();
  LIFTCORE_FOR (int g = 0; g < count; ++g)
    lengths[g] = term.length<V>(g % groups, g < groups ? entries : more);
  // All lengths lose the same amount. Each round leaves out those that do not have it.
  V loss(-1), kept(0);
  LIFTCORE_FOR (int round = 0; round < count; ++round) {
    V total(0), active(0);
    LIFTCORE_FOR (int g = 0; g < count; ++g) {
      total = total + if_less(loss, V(lengths[g]), V(lengths[g]), V(0));
      active = active + if_less(loss, V(lengths[g]), V(1), V(0));
    }
    kept = linear ? maximum(total - active * give, V(0)) : total / (V(1) + active * give);
    kept = minimum(kept, radius);
    loss = maximum(loss, (total - kept) / maximum(active, V(1)));
  }
  // A small difference of large lengths is inexact, and may not take the sum past the radius.
  V sum(1e-30f);
  LIFTCORE_FOR (int g = 0; g < count; ++g) sum = sum + maximum(lengths[g] - loss, V(0));
  LIFTCORE_FOR (int g = 0; g < count; ++g) {
    const V length = lengths[g], part = count > 1 ? maximum(length - loss, V(0)) / sum : V(1);
    const V share = kept * part / (length + V(1e-30f));
    const Entries group = g < groups ? entries : more;
    term.for_each_entry(g % groups, [&](int e) LIFTCORE_LAMBDA { group[e] = group[e] * share; });
  }
}

// The greatest length of the groups, and the sum of their lengths.
template <class V>
struct Norms {
  V primal{0}, dual{0};

  template <class Entries>
  LIFTCORE_INLINE void count(const Term& term, const Entries& entries) {
    LIFTCORE_FOR (int group = 0; group < term.groups(); ++group) {
      const V length = term.length<V>(group, entries);
      primal = maximum(primal, length), dual = dual + length;
    }
  }
};

// Of the groups of `sizes`, and for a spectral term also the singular values of `signs`, which it
// overwrites.
LIFTCORE_INLINE Norms<double> norms_of(const Term& term, const double* sizes, double* signs,
                                       double* angles) {
  Norms<double> norms;
  norms.count(term, sizes);
  if (term.coupling != kSpectral) return norms;
  Orthogonaliser<double, double*>(term, signs, angles);
  norms.count(term, signs);
  return norms;
}

}  // namespace liftcore
