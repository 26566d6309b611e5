// How real costs and weights become integers. They are rounded down, so that a bound for the
// integers holds for the real problem.
#pragma once

#include <limits>
#include <type_traits>

#include "lifting/problem.hpp"

namespace liftcore {

struct MessageScale {
  int flow_bytes;      // sizeof(Flow)
  double unit;         // the energy that the integer 1 stands for
  std::int64_t limit;  // the largest capacity
  double weight_cap;   // larger edge weights are lowered to this
  double step;         // the label step that a stored capacity stands for
  bool even_steps;     // whether it serves for every level; if not, it is the widest
};

template <class Value>
class MessageUnits {
 public:
  LIFTCORE_INLINE MessageUnits(const Problem& problem, const MessageScale& scale)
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
using StepShare = std::conditional_t<sizeof(Value) == 4, float, double>;

// A level's label step over the widest one, shrunk by more than scale_down() can add by rounding.
template <class Value>
LIFTCORE_INLINE StepShare<Value> step_share(const Problem& problem, const MessageScale& scale,
                                            Index level) {
  constexpr double kShrink = 1 - 4.0 * std::numeric_limits<StepShare<Value>>::epsilon();
  if (scale.even_steps) return 1;
  return static_cast<StepShare<Value>>(problem.step(level) / scale.step * kShrink);
}

}  // namespace liftcore
