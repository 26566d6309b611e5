// TRW-S over a few candidate motions for each pixel: the work at one pixel. See
// docs/theory/flow.md.
//
// All numbers are whole, so the bound is exact. Costs and weights are small enough for every sum
// at a pixel to fit 16 bits.
#pragma once

#include "common/scalar.hpp"

namespace liftcore {

constexpr int kCandidates = 16;

using Short = std::int16_t;

struct CandidateProblem {
  Index height, width;
  const std::int16_t* motions;  // [pixel][y or x][candidate]
  const std::int16_t* cost;     // [pixel][candidate]
  const std::int16_t* weight;   // [y or x][pixel]: of the edge to the next pixel
  int limit;                    // a larger difference of two motions costs no more
  std::int16_t* messages;       // [pixel][y or x][candidate]: the latest one on that edge
  std::uint8_t* chosen;         // [pixel]
  std::int32_t* totals;         // [energy or bound][pixel]: each pixel's part
};

// A pixel in a sweep. Its edges behind lead to pixels that the sweep has passed. `read(numbers)`
// takes a V from a number for each candidate: all of them on the CPU, and one on the GPU.
template <class V, class Read>
class CandidateNode {
 public:
  LIFTCORE_INLINE CandidateNode(const CandidateProblem& problem, Index y, Index x, bool forward,
                                Read read)
      : problem_(problem), read_(read), pixel_(y * problem.width + x) {
    const Index before[2] = {y > 0 ? pixel_ - problem.width : -1, x > 0 ? pixel_ - 1 : -1};
    const Index after[2] = {y + 1 < problem.height ? pixel_ + problem.width : -1,
                            x + 1 < problem.width ? pixel_ + 1 : -1};
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 2; ++axis) {
      ahead_[axis] = forward ? after[axis] : before[axis];
      behind_[axis] = forward ? before[axis] : after[axis];
    }
  }

  LIFTCORE_INLINE Index pixel() const { return pixel_; }
  LIFTCORE_INLINE Index ahead(int axis) const { return ahead_[axis]; }

  // Of the edge to a neighbour, which is -1 off the grid.
  LIFTCORE_INLINE Short* message(int axis, Index other) const {
    return problem_.messages + (minimum(pixel_, other) * 2 + axis) * kCandidates;
  }

  // Splits the belief exactly between the two edges ahead, and takes off what each has returned.
  LIFTCORE_INLINE void find_heights(V (&heights)[2]) const {
    const V returned[2] = {received(0, ahead_[0]), received(1, ahead_[1])};
    const V arrived = received(0, behind_[0]) + received(1, behind_[1]);
    const V belief = cost() + returned[0] + returned[1] + arrived, half = belief >> 1;
    heights[0] = half - returned[0];
    heights[1] = belief - half - returned[1];
  }

  // What each candidate pays, given the choices behind. `score` adds the messages from ahead.
  LIFTCORE_INLINE void price(V& paid, V& score) const {
    paid = cost();
    LIFTCORE_UNROLL
    for (int axis = 0; axis < 2; ++axis) {
      const Index other = behind_[axis];
      if (other < 0) continue;
      const Short* choice = motions(other) + problem_.chosen[other];
      paid = paid + apart(motions(pixel_), choice) * weight(axis, other);
    }
    score = paid + received(0, ahead_[0]) + received(1, ahead_[1]);
  }

  // The message along an edge ahead, from the heights of all candidates less the least of them.
  LIFTCORE_INLINE V envelope(int axis, const Short* heights) const {
    const V price = weight(axis, ahead_[axis]);
    V lowest = V(problem_.limit) * price;
    LIFTCORE_UNROLL
    for (int k = 0; k < kCandidates; ++k) {
      const V term = apart(motions(ahead_[axis]), motions(pixel_) + k) * price;
      lowest = minimum(lowest, V(heights[k]) + term);
    }
    return lowest;
  }

 private:
  LIFTCORE_INLINE const Short* motions(Index pixel) const {
    return problem_.motions + pixel * 2 * kCandidates;
  }
  LIFTCORE_INLINE V cost() const { return read_(problem_.cost + pixel_ * kCandidates); }
  LIFTCORE_INLINE V received(int axis, Index other) const {
    return other < 0 ? V(0) : read_(message(axis, other));
  }
  LIFTCORE_INLINE V weight(int axis, Index other) const {
    return V(problem_.weight[axis * problem_.height * problem_.width + minimum(pixel_, other)]);
  }

  // How far each of a pixel's motions is from `one`, up to the limit.
  LIFTCORE_INLINE V apart(const Short* all, const Short* one) const {
    const V down = read_(all) - V(one[0]), across = read_(all + kCandidates) - V(one[kCandidates]);
    return minimum(maximum(down, V(0) - down) + maximum(across, V(0) - across), V(problem_.limit));
  }

  const CandidateProblem& problem_;
  Read read_;
  Index pixel_, ahead_[2], behind_[2];
};

}  // namespace liftcore
