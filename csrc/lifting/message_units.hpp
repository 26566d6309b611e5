// How real costs and weights become integers for TV, and floating-point numbers for the other
// terms. They are rounded down, so that a bound for these holds for the real problem.
#pragma once

#include <type_traits>

#include "labelling/energy_math.hpp"

namespace liftcore {

struct MessageScale {
  int entry_bytes;     // sizeof(Entry)
  double unit;         // the energy that the integer 1 stands for
  std::int64_t limit;  // the largest capacity
  double weight_cap;   // larger edge weights are lowered to this
  double step;         // the label step, or the table's entry, that a capacity stands for
  bool even_steps;     // whether it serves for every level; if not, it is the widest
  double ceiling;      // in units, for floats: if finite, no cost is higher, or forbids
};

// Finite costs and weights are cut off at the first, so that no sum of them passes for the second.
[[maybe_unused]] constexpr double kLargestFinite = 1e15, kForbidden = 1e30;

// The term between two labels, over an edge's capacity. Rows may be read up to 7 entries beyond
// their end. With even steps they overlap, and `stride` is -1.
template <class Real>
struct PairTable {
  const Real* first;
  Index stride;
  Real most;
  bool rising;    // whether the term never falls with the distance between the labels
  bool parabola;  // whether it is the square of that distance, in even steps, up to `most`

  LIFTCORE_INLINE const Real* row(Index label) const { return first + label * stride; }
};

// `tables` holds one for each axis, or the user's table and its transpose. A row belongs to a label
// of the edge's first pixel if `from_first`, and else of its second.
template <class Real>
LIFTCORE_INLINE PairTable<Real> pair_table(const Problem& problem, const void* tables,
                                           const MessageScale& scale, int axis, bool from_first) {
  const Index labels = problem.labels;
  const Index size = scale.even_steps ? 2 * labels + 6 : labels * labels + 7;
  const bool rising = problem.penalty != kTable;
  const Real* own = static_cast<const Real*>(tables) + (rising ? axis : !from_first) * size;
  if (!scale.even_steps) return {own, labels, own[size - 1], rising, false};
  return {own + labels - 1, -1, own[size - 1], rising, problem.penalty == kQuadratic};
}

template <class Real>
class FloatUnits {
 public:
  LIFTCORE_INLINE FloatUnits(const Problem&, const MessageScale& scale)
      : step_(scale.step), per_unit_(kShrink / scale.unit), ceiling_(scale.ceiling) {}

  LIFTCORE_INLINE Real cost(double excess) const {
    const double cost = minimum(excess * per_unit_, ceiling_);
    return minimum(excess, ceiling_) == kInfinite ? kForbidden : minimum(cost, kLargestFinite);
  }

  LIFTCORE_INLINE Real capacity(const Problem& problem, Index pixel, Index position,
                                int axis) const {
    if (!problem.has_next(pixel, position, axis)) return 0;
    if (problem.penalty == kTable)
      return minimum(problem.pixel_weight(pixel, axis) * step_ * per_unit_, kLargestFinite);
    if (problem.penalty != kLipschitz)
      return minimum(edge_term(problem, pixel, axis, step_) * per_unit_, kLargestFinite);
    const double bound = problem.pixel_weight(pixel, axis) * kLipschitzSlack;
    return minimum(step_ * problem.inverse_spacing[axis] * kShrink / bound, kLargestFinite);
  }

 private:
  static constexpr double kShrink = shrink<Real>(2) - rounding_error<double>(48);
  double step_, per_unit_, ceiling_;
};

template <class Value>
class IntegerUnits {
 public:
  LIFTCORE_INLINE IntegerUnits(const Problem& problem, const MessageScale& scale)
      : scale_(scale),
        per_unit_(1 / scale.unit),
        // A label that costs more than any saving at the pixel's edges, or by the tilt, is never
        // chosen, so higher costs, and infinite ones, can be cut off there.
        ceiling_((2 * problem.axes + 1) * (problem.labels - 1) * static_cast<double>(scale.limit) +
                 1) {}

  // `excess` is a cost less the least one of its pixel.
  LIFTCORE_INLINE Value cost(double excess) const {
    return static_cast<Value>(minimum(excess * per_unit_, ceiling_));
  }

  LIFTCORE_INLINE Value capacity(const Problem& problem, Index pixel, Index position,
                                 int axis) const {
    const double weight = minimum(problem.edge_weight(pixel, position, axis), scale_.weight_cap);
    return static_cast<Value>(minimum<double>(weight * scale_.step * per_unit_, scale_.limit));
  }

 private:
  MessageScale scale_;
  double per_unit_, ceiling_;
};

template <class Value>
constexpr bool kTabulated = std::is_floating_point_v<Value>;

template <class Value>
using MessageUnits = std::conditional_t<kTabulated<Value>, FloatUnits<Value>, IntegerUnits<Value>>;

// The numbers in one message.
template <class Value>
LIFTCORE_INLINE Index message_length(const Problem& problem) {
  return problem.labels - !kTabulated<Value>;
}

template <class Value>
using StepShare = std::conditional_t<sizeof(Value) == 4, float, double>;

template <class Value>
constexpr double kShareShrink = shrink<StepShare<Value>>(4);

// A level's label step over the widest one, shrunk by more than scale_down() can add by rounding.
template <class Value>
LIFTCORE_INLINE StepShare<Value> step_share(const Problem& problem, const MessageScale& scale,
                                            Index level) {
  if (scale.even_steps) return 1;
  return static_cast<StepShare<Value>>(problem.step(level) / scale.step * kShareShrink<Value>);
}

// The most that an edge costs, over its capacity for the widest step; shrunk likewise.
template <class Value>
LIFTCORE_INLINE StepShare<Value> truncation_share(const Problem& problem, const MessageScale& scale,
                                                  int axis) {
  const double steps = problem.limit / (scale.step * problem.inverse_spacing[axis]);
  return static_cast<StepShare<Value>>(minimum<double>(steps, problem.labels) *
                                       kShareShrink<Value>);
}

}  // namespace liftcore
