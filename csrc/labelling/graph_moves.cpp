// The energy of a labelling on a graph, and the moves that lower it.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <numeric>
#include <random>

#include "labelling/graph.hpp"
#include "labelling/moves.hpp"

namespace liftcore {

namespace {

template <class Nodes>
long double energy_of(const Nodes nodes, const std::int32_t* labelling, Index begin, Index end) {
  long double total = 0;
  for (Index node = begin; node < end; ++node) {
    if (!nodes.inside(node)) continue;
    total += nodes.cost(node, labelling[node]);
    nodes.template for_edges<true>(node, [&](Index other, auto term) LIFTCORE_LAMBDA {
      total += term(labelling[node], labelling[other]);
    });
  }
  return total;
}

template <class Nodes>
double fuse(const Nodes nodes, std::int32_t* labelling, const std::int32_t* candidate) {
  std::vector<std::uint8_t> seen(nodes.count());
  std::vector<Index> region;
  long double saved = 0;
  for (Index seed = 0; seed < nodes.count(); ++seed) {
    if (candidate[seed] == labelling[seed] || seen[seed] || !nodes.inside(seed)) continue;
    long double change = 0;
    region.assign(1, seed), seen[seed] = true;
    for (std::size_t i = 0; i < region.size(); ++i) {
      const Index node = region[i];
      change += nodes.cost(node, candidate[node]) - nodes.cost(node, labelling[node]);
      nodes.for_edges(node, [&](Index other, auto term) LIFTCORE_LAMBDA {
        const bool moves = candidate[other] != labelling[other];
        if (moves && !seen[other]) seen[other] = true, region.push_back(other);
        if (!moves || other > node)
          change +=
              term(candidate[node], candidate[other]) - term(labelling[node], labelling[other]);
      });
    }
    if (!(change < 0)) continue;
    saved -= change;
    for (const Index node : region) labelling[node] = candidate[node];
  }
  return saved;
}

// Offers each node one other label at random, which it takes by the Metropolis rule.
void sweep_at(double temperature, const GraphNodes<false> nodes, std::int32_t* labelling,
              std::mt19937_64& random) {
  for (Index node = 0; node < nodes.count(); ++node) {
    if (!nodes.inside(node)) continue;
    const std::uint64_t bits = random();  // the upper half chooses, and the lower one decides
    const std::int32_t own = labelling[node];
    const std::int32_t label = (own + 1 + (bits >> 32) % (nodes.labels() - 1)) % nodes.labels();
    double change = nodes.cost(node, label) - nodes.cost(node, own);
    nodes.for_edges(node, [&](Index other, auto term) LIFTCORE_LAMBDA {
      change += term(label, labelling[other]) - term(own, labelling[other]);
    });
    const double chance = ((bits & 0xffffffff) + 1.0) / 0x1p32;
    if (change < -temperature * std::log(chance)) labelling[node] = label;
  }
}

}  // namespace

// Writes the energy, less the least costs.
LIFTCORE_CPU_KERNEL
graph_energy(const Graph& graph, const std::int32_t* labelling, double* energy,
             const Control& control) {
  constexpr Index kNodesPerJob = 4096;
  Zeros<long double> sums(divide_up(graph.nodes, kNodesPerJob));
  Team(control.unstoppable(), sums.size() / 2).run(sums.size(), [&](Index job, int) {
    const Index begin = job * kNodesPerJob, end = minimum(begin + kNodesPerJob, graph.nodes);
    sums[job] =
        with_nodes(graph, [&](auto nodes) { return energy_of(nodes, labelling, begin, end); });
  });
  *energy = std::accumulate(sums.begin(), sums.end(), 0.0L);
  return true;
}

// Takes over each connected region in which `candidate` differs, if that lowers the energy. Writes
// the energy saved.
LIFTCORE_CPU_KERNEL
fuse_on_graph(const Graph& graph, std::int32_t* labelling, const std::int32_t* candidate,
              double* saved, const Control&) {
  *saved = with_nodes(graph, [&](auto nodes) { return fuse(nodes, labelling, candidate); });
  return true;
}

// Simulated annealing, from the temperature `hottest` down to 0. It gets out of the local minima of
// cuts where the term is frustrated, as in a spin glass.
LIFTCORE_CPU_KERNEL
anneal_labels(const Graph& graph, std::int32_t* labelling, double hottest, Index sweeps, Index seed,
              const Control& control) {
  Team team(control, 1);
  std::mt19937_64 random(seed);
  for (Index sweep = sweeps - 1; sweep >= 0 && graph.labels > 1; --sweep) {
    if (team.stopping(0)) return false;
    sweep_at(hottest * sweep / sweeps, {graph}, labelling, random);
  }
  return true;
}

// These three are as in moves.cpp.
LIFTCORE_CPU_KERNEL
improve_by_cuts(const Graph& graph, std::int32_t* labelling, const std::int32_t* other,
                Index budget, const Control& control) {
  return with_nodes(
      graph, [&](auto nodes) { return Moves(nodes, labelling, control).run(other, budget); });
}

LIFTCORE_CPU_KERNEL
expand_labels(const Graph& graph, std::int32_t* labelling, Index first, Index end, Index largest,
              const Control& control) {
  return with_nodes(graph, [&](auto nodes) {
    return Moves(nodes, labelling, control).expand(first, end, largest);
  });
}

LIFTCORE_CPU_KERNEL
cut_two_labels(const Graph& graph, double most, std::int32_t* labelling, double* bound,
               const Control& control) {
  return with_nodes(
      graph, [&](auto nodes) { return cut_exactly(nodes, most, labelling, *bound, control); });
}

}  // namespace liftcore
