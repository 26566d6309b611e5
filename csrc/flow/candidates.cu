// The sweeps of TRW-S over candidate motions on the GPU, in the CPU's order.
#include "common/gpu.cuh"
#include "flow/candidate_math.hpp"

namespace liftcore {

// The pixels of an anti-diagonal share no edge. Each gets a thread for each candidate.
LIFTCORE_KERNEL(128)
sweep_diagonal(CandidateProblem problem, Index diagonal, int forward) {
  __shared__ Short heights[2][128], above[2][128], scores[128];
  const int thread = threadIdx.x, k = thread % kCandidates, first = thread - k;
  const Index y = maximum<Index>(diagonal - problem.width + 1, 0) + thread_index() / kCandidates;
  const bool on_grid = y < problem.height && y <= diagonal;
  const auto read = [k](const Short* numbers) -> int { return numbers[k]; };
  const CandidateNode<int, decltype(read)> node(problem, y, diagonal - y, forward, read);
  int own[2] = {0, 0}, paid = 0, score = 0;
  if (on_grid) node.find_heights(own);
  if (on_grid && !forward) node.price(paid, score);
  heights[0][thread] = own[0], heights[1][thread] = own[1], scores[thread] = score;
  __syncthreads();

  int least[2] = {own[0], own[1]}, best = 0;
  for (int other = 0; other < kCandidates; ++other) {
    least[0] = minimum<int>(least[0], heights[0][first + other]);
    least[1] = minimum<int>(least[1], heights[1][first + other]);
    if (scores[first + other] < scores[first + best]) best = other;
  }
  above[0][thread] = own[0] - least[0], above[1][thread] = own[1] - least[1];
  __syncthreads();
  if (!on_grid) return;

  LIFTCORE_UNROLL
  for (int axis = 0; axis < 2; ++axis)
    if (node.ahead(axis) >= 0)
      node.message(axis, node.ahead(axis))[k] = node.envelope(axis, above[axis] + first);
  if (!forward && k == best) problem.chosen[node.pixel()] = k, problem.totals[node.pixel()] = paid;
  if (k == 0) problem.totals[problem.height * problem.width + node.pixel()] = least[0] + least[1];
}

}  // namespace liftcore
