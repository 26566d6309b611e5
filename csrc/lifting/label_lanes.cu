// The sweeps of TRW-S with the lanes across the labels on the GPU, in the CPU's order.
#include "common/lane_group.cuh"
#include "lifting/label_lanes_math.hpp"

namespace liftcore {

// The pixels of an anti-diagonal share no edge. Each gets a thread for each label.
LIFTCORE_KERNEL(128)
sweep_diagonal(Problem problem, LabelLanes lanes, Index diagonal, int forward) {
  __shared__ Short above[2][128];
  const LaneGroup group{kCandidates};
  const int label = group.lane();
  const Index y = maximum<Index>(diagonal - problem.shape[0] + 1, 0) + thread_index() / kCandidates;
  const bool on_grid = y < problem.shape[1] && y <= diagonal, rounds = !forward && lanes.labelling;
  const auto read = [label](const Short* numbers) -> int { return numbers[label]; };
  const auto node = candidate_node<int>(problem, lanes, diagonal - y, y, forward, read);
  int heights[2] = {0, 0}, dropped = 0;
  if (on_grid) node.find_heights(forward, heights, [&](Short* to, int kept) { to[label] = kept; });
  const int score = on_grid && rounds ? node.score() : 0;
  const int best = group.reduce(score * kCandidates + label, Least()) % kCandidates;
  LIFTCORE_UNROLL
  for (int way = 0; way < 2; ++way) {
    const int least = group.reduce(heights[way], Least());
    above[way][threadIdx.x] = heights[way] - least, dropped += least;
  }
  add_warp(lanes.bound, forward || label ? 0 : dropped);
  __syncthreads();
  if (!on_grid) return;

  LIFTCORE_UNROLL
  for (int way = 0; way < 2; ++way)
    if (const Index other = node.edges.ahead[way]; other >= 0)
      lanes.current[node.start_of(way, other) + label] =
          node.message(way, above[way] + threadIdx.x - label);
  if (rounds && label == 0) lanes.labelling[node.edges.node] = best;
}

}  // namespace liftcore
