// The allowances for rounding in every number that goes into a bound. Each is a count of roundings
// in a type. See docs/theory/foundations.md, and liftcore/core/rounding.py for the host's part.
#pragma once

#include <limits>

namespace liftcore {

// The most by which so many roundings move a sum, as a share of the total size of its terms.
template <class Real>
constexpr double rounding_error(double roundings) {
  return roundings * std::numeric_limits<Real>::epsilon();
}

// Factors for a product, or a sum of like signs, that has been rounded so many times.
template <class Real>
constexpr double shrink(double roundings) {
  return 1 - rounding_error<Real>(roundings);
}

template <class Real>
constexpr double grow(double roundings) {
  return 1 + rounding_error<Real>(roundings);
}

}  // namespace liftcore
