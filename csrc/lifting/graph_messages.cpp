// The sweeps of TRW-S on a graph, on the CPU.
#include <algorithm>

#include "common/pack.hpp"
#include "common/team.hpp"
#include "lifting/graph_message_math.hpp"

namespace liftcore {
namespace {

constexpr Index kNodesPerJob = 1024, kEdgesAhead = 24;

template <class Number, int Count>
struct LabelRegister {
  using Value = Number;
  using Real = std::conditional_t<sizeof(Value) == 4, float, double>;
  using V = typename Register<Value, Count>::Type;
  using Reals = typename Register<Real, Count>::Type;
  static constexpr int kCount = Count;

  template <class T>
  static LIFTCORE_INLINE auto load(const T* from) {
    typename Register<T, Count>::Type lanes;
    std::memcpy(&lanes, from, sizeof(lanes));
    return lanes;
  }
  static LIFTCORE_INLINE void store(Value* to, V lanes) { *reinterpret_cast<V*>(to) = lanes; }
  static LIFTCORE_INLINE V smaller(V a, V b) { return a < b ? a : b; }
  static LIFTCORE_INLINE Value first(V lanes) { return lanes[0]; }

  template <int Away = Count / 2>
  static LIFTCORE_INLINE V least(V lanes) {
    lanes = smaller(lanes, swapped<Away>(lanes, std::make_integer_sequence<int, Count>()));
    if constexpr (Away > 1) return least<Away / 2>(lanes);
    return lanes;
  }

  // Both round towards zero.
  static LIFTCORE_INLINE V scaled(V lanes, Real factor) {
    return __builtin_convertvector(__builtin_convertvector(lanes, Reals) * factor, V);
  }
  static LIFTCORE_INLINE V priced(Reals prices, Real weight, Real most) {
    return __builtin_convertvector(detail::smaller(prices * weight, most - Reals{}), V);
  }

 private:
  template <int Away, int... Lane>
  static LIFTCORE_INLINE V swapped(V lanes, std::integer_sequence<int, Lane...>) {
    return detail::shuffled<(Lane ^ Away)...>(lanes, lanes);
  }
};

// Visits the nodes from `begin` to before `end`, or the other way.
template <class Lanes, int Blocks, EdgeTerm Term, bool Forward>
__attribute__((noinline)) std::int64_t sweep_range(const Graph graph, const GraphMessages messages,
                                                   Index begin, Index end, void* scratch) {
  using Value = typename Lanes::Value;
  std::int64_t bound = 0;
  for (Index step = 0; step < end - begin; ++step) {
    const Index node = Forward ? begin + step : end - 1 - step,
                soon = Forward ? node + 6 : node - 6;
    // The messages of the edges to lower nodes lie anywhere.
    if (graph.first && soon >= begin && soon < end && graph.nodes > 1 << 16)
      for (Index k = graph.first[soon];
           k < minimum<Index>(graph.middle[soon], graph.first[soon] + kEdgesAhead); ++k) {
        __builtin_prefetch(
            static_cast<Value*>(messages.current) + graph.edge_of[k] * messages.stride, 1);
        if (!Forward) __builtin_prefetch(static_cast<Value*>(messages.capacity) + graph.edge_of[k]);
      }
    if (graph.first || graph.inside(node))
      bound += GraphNode<Lanes, Blocks, Term>(graph, messages, node, static_cast<Value*>(scratch))
                   .template visit<Forward>();
  }
  return bound;
}

using RangeSweep = std::int64_t (*)(Graph, GraphMessages, Index, Index, void*);

template <bool Forward>
RangeSweep range_sweep(const Graph& graph, const GraphMessages& messages) {
  constexpr int kWide = kRegisterBytes < 32 ? 4 : 8;
  const auto with_term = [&](auto lanes, auto blocks) -> RangeSweep {
    using Lanes = decltype(lanes);
    if (graph.term == kPottsTerm) return sweep_range<Lanes, blocks.value, kPottsTerm, Forward>;
    if (graph.term == kTableTerm) return sweep_range<Lanes, blocks.value, kTableTerm, Forward>;
    return sweep_range<Lanes, 0, kLinearTerm, Forward>;
  };
  if (messages.value_bytes == 8)
    return with_term(LabelRegister<std::int64_t, kWide / 2>(), Constant<0>());
  if (messages.stride == 4) return with_term(LabelRegister<std::int32_t, 4>(), Constant<1>());
  if constexpr (kWide == 8) {
    if (messages.stride == 8) return with_term(LabelRegister<std::int32_t, 8>(), Constant<1>());
    if (messages.stride == 16) return with_term(LabelRegister<std::int32_t, 8>(), Constant<2>());
  }
  return with_term(LabelRegister<std::int32_t, kWide>(), Constant<0>());
}

// These two call visit(begin, end, worker) for ranges of nodes, in the order of a sweep.
//
// The layers, which are an image's rows or a volume's planes, follow each other as a wavefront. For
// the diagonals, each stays two pieces behind the one before it. A plane's pieces are whole rows.
template <class Visitor>
bool sweep_stencil(const Graph& graph, bool forward, Team& team, Visitor visit) {
  constexpr Index kPixelsPerPiece = 64, kFewestPieces = 10;
  const int across = graph.shape[2] > 1;
  const Index unit = across ? graph.shape[0] : 1, units = graph.shape[across];
  const Index layers = graph.shape[across + 1];
  const Index pieces = minimum(maximum(unit * units / kPixelsPerPiece, kFewestPieces), units);
  Zeros<Progress> progress(layers);
  return team.run(layers, [&](Index layer, int worker) {
    const Index start = (forward ? layer : layers - 1 - layer) * units;
    const auto border = [&](Index piece) { return unit * (start + units * piece / pieces); };
    for (Index step = 0; step < pieces; ++step) {
      if (layer > 0 && !team.wait_for(progress[layer - 1].done, minimum(step + 2, pieces), worker))
        return;
      const Index piece = forward ? step : pieces - 1 - step;
      visit(border(piece), border(piece + 1), worker);
      progress[layer].done.store(step + 1, std::memory_order_release);
    }
  });
}

// `starts` has the first node of each phase, and the end: see graph_order.cpp. The first `parts`
// phases run at once, and each later one is shared out among the threads.
template <class Visitor>
bool sweep_lists(const Index* starts, Index phases, Index parts, bool forward, Team& team,
                 Visitor visit) {
  for (Index step = 0; step <= phases - parts; ++step) {
    const Index phase = parts - 1 + (forward ? step : phases - parts - step);
    const Index begin = starts[phase], end = starts[phase + 1];
    const auto visit_job = [&](Index job, int worker) {
      if (phase < parts) return visit(starts[job], starts[job + 1], worker);
      visit(begin + job * kNodesPerJob, minimum(begin + (job + 1) * kNodesPerJob, end), worker);
    };
    const Index jobs = phase < parts ? parts : divide_up(end - begin, kNodesPerJob);
    if (jobs == 1) visit_job(0, 0);
    if (jobs > 1 && !team.run(jobs, visit_job)) return false;
  }
  return !team.stopping(0);
}

LIFTCORE_INLINE double capacity_of(const Graph& graph, const GraphUnits& units, Index edge) {
  const double weight = graph.weight_of(edge),
               largest =
                   units.largest[graph.term == kTableTerm ? graph.table_from(edge, true) / 2 : 0];
  return weight > 0 ? minimum(weight * largest, units.most) : 0;
}

template <class Value, class Real>
bool load(const Graph& graph, const GraphMessages& messages, const GraphUnits& units, Index edges,
          const Control& control) {
  Team team(control, 1 + graph.nodes * messages.stride / 50000);
  const Index jobs = divide_up(graph.nodes, kNodesPerJob), labels = graph.labels,
              stride = messages.stride;
  return team.run(jobs, [&](Index job, int) {
    const double per_unit = units.per_unit, ceiling = units.ceiling;
    for (Index node = job * kNodesPerJob; node < minimum((job + 1) * kNodesPerJob, graph.nodes);
         ++node) {
      Value* __restrict const out = static_cast<Value*>(messages.cost) + node * stride;
      const double least = graph.least[graph.place(node)];
      std::fill_n(out, stride, graph.inside(node) ? ceiling : 0);
      with_cost(graph, [&](auto cost) {
        cost += graph.place(node) * labels;
        for (Index l = 0, count = labels * graph.inside(node); l < count; ++l)
          out[l] = minimum((cost[l] - least) * per_unit, ceiling);
      });
    }
    for (Index edge = edges * job / jobs; edge < edges * (job + 1) / jobs; ++edge) {
      // A stencil also numbers the edges that leave the grid, which no sum has counted.
      static_cast<Value*>(messages.capacity)[edge] =
          minimum(capacity_of(graph, units, edge) * per_unit, ceiling);
      if (messages.slope)
        static_cast<Real*>(messages.slope)[edge] =
            clamp(graph.weight_of(edge) * units.price_scale * per_unit, 1e-30, 1e30);
    }
  });
}

}  // namespace

// Writes the most that the capacities of one node's edges add up to, before they are put into
// units.
LIFTCORE_CPU_KERNEL
sum_capacities(const Graph& graph, const GraphUnits& units, double* most, const Control&) {
  for (Index node = 0; node < graph.nodes; ++node) {
    if (!graph.inside(node)) continue;
    const Incidence around(graph, node);
    double sum = 0;
    for (int k = 0; k < around.count; ++k) sum += capacity_of(graph, units, around.edges[k]);
    *most = maximum(*most, sum);
  }
  return true;
}

// Adds the messages that each node receives to received[node][label]. An edge keeps only that of
// the backward sweep, so a forward sweep makes the others, and changes `messages`.
LIFTCORE_CPU_KERNEL
sum_received(const Graph& graph, const GraphMessages& messages, double* received, const Control&) {
  const auto run = [&](auto lanes, auto term) {
    using Value = typename decltype(lanes)::Value;
    Zeros<Value> scratch(2 * messages.stride);
    // A GPU's order is by colours.
    for (int colour = 0; colour < maximum(graph.period, 1); ++colour)
      for (Index node = 0; node < graph.nodes; ++node) {
        if (!graph.inside(node) || (graph.period && graph.colour_of(node) != colour)) continue;
        const Incidence around(graph, node);
        for (int k = 0; k < around.count; ++k)
          for (Index l = 0; l < graph.labels; ++l)
            received[node * graph.labels + l] +=
                static_cast<Value*>(messages.current)[around.edges[k] * messages.stride + l];
        GraphNode<decltype(lanes), 0, EdgeTerm(term.value)>(graph, messages, node, scratch.data())
            .template visit<true>();
      }
  };
  const auto with_term = [&](auto lanes) {
    if (graph.term == kPottsTerm) return run(lanes, Constant<kPottsTerm>());
    graph.term == kLinearTerm ? run(lanes, Constant<kLinearTerm>())
                              : run(lanes, Constant<kTableTerm>());
  };
  messages.value_bytes == 4 ? with_term(OneLane<std::int32_t, float>())
                            : with_term(OneLane<std::int64_t, double>());
  return true;
}

// Fills `cost`, `capacity` and `slope`, in the host's memory for both devices.
LIFTCORE_CPU_KERNEL
load_graph(const Graph& graph, const GraphMessages& messages, const GraphUnits& units, Index edges,
           const Control& control) {
  return messages.value_bytes == 4
             ? load<std::int32_t, float>(graph, messages, units, edges, control)
             : load<std::int64_t, double>(graph, messages, units, edges, control);
}

// Runs an iteration for each of the `momenta`, and writes their bounds. Only the last one rounds.
LIFTCORE_CPU_KERNEL
sweep_graph(const Graph& graph, const GraphMessages& messages, const Index* starts, Index phases,
            Index parts, const double* momenta, Index iterations, std::int64_t* bounds,
            const Control& control) {
  Team team(control, graph.first ? parts : 1 + graph.nodes * messages.stride / 20000);
  Scratch<std::int64_t> scratch(team, 2 * messages.stride);
  GraphMessages own = messages;
  for (Index iteration = 0; iteration < iterations; ++iteration) {
    own.momentum = momenta[iteration];
    own.labelling = iteration + 1 == iterations ? messages.labelling : nullptr;
    std::atomic<std::int64_t> bound{0};
    for (const bool forward : {true, false}) {
      const RangeSweep sweep =
          forward ? range_sweep<true>(graph, own) : range_sweep<false>(graph, own);
      const auto visit = [&](Index begin, Index end, int worker) {
        const std::int64_t dropped = sweep(graph, own, begin, end, scratch.of(worker));
        if (!forward) bound += dropped;
      };
      if (!(graph.first ? sweep_lists(starts, phases, parts, forward, team, visit)
                        : sweep_stencil(graph, forward, team, visit)))
        return false;
    }
    bounds[iteration] = bound;
  }
  return true;
}

}  // namespace liftcore
