// The sweeps of TRW-S on a graph, on the GPU. A launch takes nodes of which no two are neighbours,
// and each gets a thread.
// Variants: VALUE_BYTES=4,8
#include <type_traits>

#include "common/gpu.cuh"
#include "lifting/graph_message_math.hpp"

namespace liftcore {

using Lane = std::conditional_t<LIFTCORE_VALUE_BYTES == 4, OneLane<std::int32_t, float>,
                                OneLane<std::int64_t, double>>;

// On lists it takes `count` nodes from `first` on. On a stencil `first` is a colour, and `count`
// threads take a row's pixels of that colour. `scratch` has two values for each thread and label.
LIFTCORE_KERNEL(128)
sweep_nodes(Graph graph, GraphMessages messages, Index first, Index count, int forward,
            void* scratch, std::int64_t* bound) {
  const Index thread = thread_index();
  Index node = first + thread;
  bool exists = thread < count;
  if (!graph.first) {
    const Index row = thread / count,
                turn = 2 * (row % graph.shape[1]) + 4 * (row / graph.shape[1]);
    const Index x =
        (first + graph.period - turn % graph.period) % graph.period + thread % count * graph.period;
    node = row * graph.shape[0] + x,
    exists = x < graph.shape[0] && node < graph.nodes && graph.inside(node);
  }
  std::int64_t dropped = 0;
  const auto visit = [&](auto term) {
    const GraphNode<Lane, 0, EdgeTerm(term.value)> own(
        graph, messages, node, static_cast<Lane::Value*>(scratch) + 2 * thread * messages.stride);
    dropped = forward ? 0 * own.template visit<true>() : own.template visit<false>();
  };
  if (exists && graph.term == kPottsTerm) visit(Constant<kPottsTerm>());
  if (exists && graph.term == kLinearTerm) visit(Constant<kLinearTerm>());
  if (exists && graph.term == kTableTerm) visit(Constant<kTableTerm>());
  add_warp(bound, dropped);
}

}  // namespace liftcore
