// Reductions and loops for either kind of Lanes, which the including file provides.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

using Floats = Lanes<float>;
using Doubles = Lanes<double>;

template <class T, class V>
LIFTCORE_INLINE T least_lane(V value) {
  return Lanes<T>::reduce(value, [](V a, V b) LIFTCORE_LAMBDA { return minimum(a, b); });
}

template <class T, class V>
LIFTCORE_INLINE T greatest_lane(V value) {
  return Lanes<T>::reduce(value, [](V a, V b) LIFTCORE_LAMBDA { return maximum(a, b); });
}

template <class T, class V>
LIFTCORE_INLINE T lane_total(V value) {
  return Lanes<T>::reduce(value, [](V a, V b) LIFTCORE_LAMBDA { return a + b; });
}

// Calls visit(first, how many are left) for each block of lanes.
template <class T, class Visitor>
LIFTCORE_INLINE void for_each_block(int count, Visitor visit) {
  LIFTCORE_FOR (int l = 0; l < count; l += Lanes<T>::kWidth) visit(l, count - l);
}

// Replaces the lanes from `count` on.
template <class T, class V>
LIFTCORE_INLINE V padded_with(T filling, int count, V value) {
  return if_less(Lanes<T>::index(), V(T(count)), value, V(filling));
}

}  // namespace liftcore
