// Scans along a channel's labels. The including file provides Lanes.
#pragma once

#include "common/blocks.hpp"
#include "vector_lifting/problem.hpp"

namespace liftcore {

template <class T, int By = 1, class Visitor>
LIFTCORE_INLINE void for_each_doubling(Visitor visit) {
  if constexpr (By < Lanes<T>::kWidth) {
    visit(Constant<By>());
    for_each_doubling<T, 2 * By>(visit);
  }
}

template <class T, class V>
LIFTCORE_INLINE V last_lane(V value) {
  return Lanes<T>::template slide<-Lanes<T>::kWidth>(value);
}

template <class T, class V>
LIFTCORE_INLINE V running_sum(V value) {
  for_each_doubling<T>([&](auto by) LIFTCORE_LAMBDA {
    const V below = Lanes<T>::template slide<decltype(by)::value>(value);
    value = value + if_less(Lanes<T>::index(), V(T(decltype(by)::value)), V(0), below);
  });
  return value;
}

// The block that lies one label lower: lane 0 takes the last lane of `before`.
template <class T, class V>
LIFTCORE_INLINE V one_lower(V before, V value) {
  const V last = last_lane<T>(before), slid = Lanes<T>::template slide<1>(value);
  return if_less(Lanes<T>::index(), V(1), last, slid);
}

// The term of one edge: see VectorProblem::edge_weight.
template <class T>
struct EdgeTerm {
  Penalty penalty;
  T weight, radius, softness, farthest;

  template <class V>
  LIFTCORE_INLINE V operator()(V distance) const {
    const V r = minimum(distance, V(farthest)) * V(weight);
    if (penalty == kTotalVariation) return r * V(radius);
    if (penalty == kLipschitz) return if_less(V(softness), r, V(kFar), V(0));
    const V a = minimum(r * V(1 / softness), V(radius));
    return a * (r - V(softness / 2) * a);
  }

  // The distance from which the term is linear, constant or infinite.
  LIFTCORE_INLINE T knee() const {
    return minimum((penalty == kLipschitz ? softness : radius * softness) / weight, farthest);
  }
};

// out(l) = min over j on one side of l, of in(j) + slope * distance. Scanning in - slope * position
// would be quicker, but under a stiff term it loses all digits.
template <int Direction, class T, class Position>
LIFTCORE_INLINE void scan_cone(const T* in, const Position* positions, int labels, T slope,
                               T* out) {
  using L = Lanes<T>;
  using V = typename L::V;
  const int last = (labels - 1) / L::kWidth * L::kWidth;
  const V rise(Direction * slope);
  V carried(kFar), carried_from = L::load(positions + (Direction > 0 ? 0 : last));
  LIFTCORE_FOR (int done = 0; done <= last; done += L::kWidth) {
    const int l = Direction > 0 ? done : last - done;
    const V at = L::load(positions + l);
    V lowest = L::load(in + l);
    for_each_doubling<T>([&](auto by) LIFTCORE_LAMBDA {
      constexpr int kBy = Direction * decltype(by)::value;
      lowest = minimum(lowest,
                       L::template slide<kBy>(lowest) + rise * (at - L::template slide<kBy>(at)));
    });
    lowest = minimum(lowest, carried + rise * (at - carried_from));
    L::store(out + l, lowest);
    carried = L::template slide<-Direction * L::kWidth>(lowest);
    carried_from = L::template slide<-Direction * L::kWidth>(at);
  }
}

// Replaces the first of four parts of `work`, which is padded with kFar, by
// min over j of it(j) + term(|position(l) - position(j)|). Returns where that is.
template <class T, class Position>
LIFTCORE_OUTLINED const T* lower_envelope(T* work, int part, const Position* positions, int labels,
                                          const EdgeTerm<T> term) {
  using L = Lanes<T>;
  using V = typename L::V;
  T *in = work, *up = in + part, *down = up + part, *out = down + part;
  const bool tails = term.penalty == kTotalVariation || term.penalty == kHuber;
  V ceiling(kFar * 4);  // under a truncated term, what the jump from the least entry comes to
  if (term.farthest < T(kFar / 2)) {
    for_each_block<T>(
        labels, [&](int l, int) LIFTCORE_LAMBDA { ceiling = minimum(ceiling, L::load(in + l)); });
    ceiling = V(least_lane<T>(ceiling)) + term(V(term.farthest));
  }
  if (tails) {
    scan_cone<1>(in, positions, labels, term.weight * term.radius, up);
    scan_cone<-1>(in, positions, labels, term.weight * term.radius, down);
  }
  if (term.penalty == kTotalVariation) {
    for_each_block<T>(labels, [&](int l, int) LIFTCORE_LAMBDA {
      L::store(out + l, minimum(minimum(L::load(up + l), L::load(down + l)), ceiling));
    });
    return out;
  }
  L::sync();
  const V knee(term.knee());
  for_each_block<T>(labels, [&](int l, int left) LIFTCORE_LAMBDA {
    const V at = L::load(positions + l), label = padded_with(T(-kFar), left, L::index() + V(T(l)));
    V lowest = minimum(L::load(in + l), ceiling);
    LIFTCORE_FOR (int side = -1; side <= 1; side += 2) {
      LIFTCORE_FOR (int j = l + side; j > -L::kWidth && j < labels; j += side) {
        const V from_middle = absolute(label + V(T(j - l) - T(labels - 1) / 2));
        const auto if_there = [&](V value) LIFTCORE_LAMBDA {
          return if_less(from_middle, V(T(labels) / 2), value, V(kFar));
        };
        const V distance = absolute(at - L::load(positions + j));
        // Once all lanes are past the knee, the cone stands for all labels farther out.
        const bool beyond = !L::any_less(if_there(distance), knee * V(1.00001f));
        if (beyond && !tails) break;
        const T* source = !beyond ? in : side < 0 ? up : down;
        lowest = minimum(lowest, if_there(L::load(source + j) + term(distance)));
        if (beyond) break;
      }
    }
    L::store(out + l, lowest);
  });
  L::sync();
  return out;
}

}  // namespace liftcore
