// Two frames as features, and the cost of matching a patch of them.
#pragma once

#include <algorithm>

#include "common/scalar.hpp"

namespace liftcore {

constexpr int kFeatures = 16;

// Nodes lie `step` pixels apart, in the middle of their squares.
struct Frames {
  const std::uint8_t *first, *second;              // [y][x][feature]
  const std::uint8_t *first_known, *second_known;  // null if no pixel is masked
  Index height, width, step;
  int pitch;        // between a patch's three by three cells; 0 for a patch of one cell
  int most_each;    // that one feature's difference counts
  int most_cell;    // that one cell counts
  int unseen;       // the cost of leaving the second frame, or of meeting its mask
  int factor;       // multiplies the cost
  int farthest[2];  // motion along y and x

  Index rows() const { return divide_up(height, step); }
  Index columns() const { return divide_up(width, step); }
  bool allows(int v, int u) const {
    return std::abs(v) <= farthest[0] && std::abs(u) <= farthest[1];
  }
};

LIFTCORE_INLINE int cell_distance(const std::uint8_t* a, const std::uint8_t* b, int most_each) {
#ifdef __SSE2__
  using Bytes = std::uint8_t __attribute__((vector_size(16)));
  using Chars = char __attribute__((vector_size(16)));
  Bytes own, other;
  std::memcpy(&own, a, 16), std::memcpy(&other, b, 16);
  const Bytes apart = (own > other ? own : other) - (own < other ? own : other);
  const Bytes most = Bytes{} + static_cast<std::uint8_t>(most_each);
  const auto sums = __builtin_ia32_psadbw128((Chars)(apart < most ? apart : most), Chars{});
  return static_cast<int>(sums[0] + sums[1]);
#else
  int sum = 0;
  for (int i = 0; i < kFeatures; ++i) sum += minimum(std::abs(a[i] - b[i]), most_each);
  return sum;
#endif
}

class Patch {
 public:
  LIFTCORE_INLINE Patch(const Frames& frames, Index row, Index column)
      : frames_(frames),
        y_(minimum(row * frames.step + frames.step / 2, frames.height - 1)),
        x_(minimum(column * frames.step + frames.step / 2, frames.width - 1)) {}

  LIFTCORE_INLINE bool stays_in_view(int v, int u) const {
    return y_ + v >= 0 && y_ + v < frames_.height && x_ + u >= 0 && x_ + u < frames_.width;
  }

  // Cells beyond either frame are moved into both.
  LIFTCORE_INLINE int cost(int v, int u) const {
    const Frames& f = frames_;
    if (f.first_known && !f.first_known[y_ * f.width + x_]) return 0;
    const Index top = maximum(-v, 0), bottom = f.height - 1 - maximum(v, 0);
    const Index left = maximum(-u, 0), right = f.width - 1 - maximum(u, 0), moved = v * f.width + u;
    if (!stays_in_view(v, u)) return f.factor * f.unseen;
    if (f.second_known && !f.second_known[y_ * f.width + x_ + moved]) return f.factor * f.unseen;
    const auto cell = [&](Index pixel) LIFTCORE_LAMBDA {
      const std::uint8_t *own = f.first + pixel * kFeatures,
                         *other = f.second + (pixel + moved) * kFeatures;
      return minimum(cell_distance(own, other, f.most_each), f.most_cell);
    };
    if (f.pitch == 0) return f.factor * cell(y_ * f.width + x_);
    const Index before = maximum(x_ - f.pitch, left), after = minimum(x_ + f.pitch, right);
    int sum = 0;
    for (const Index y : {maximum(y_ - f.pitch, top), y_, minimum(y_ + f.pitch, bottom)})
      sum += cell(y * f.width + before) + cell(y * f.width + x_) + cell(y * f.width + after);
    return f.factor * sum;
  }

 private:
  const Frames& frames_;
  Index y_, x_;
};

}  // namespace liftcore
