// Improves a labelling by minimum cuts.
//
// A move lets each of some pixels keep its label or take a proposed one. Where the choice is not
// submodular, a cut minimises an upper bound that is exact for keeping all and for taking all, so
// no move raises the energy. See Boykov, Veksler and Zabih, "Fast Approximate Energy Minimization
// via Graph Cuts" (2001), and Lempitsky, Rother, Roth and Blake, "Fusion Moves for Markov Random
// Field Optimization" (2010).
//
// The roof dual needs no such bound, but may leave pixels undecided, which then keep their labels.
// It is a cut in a graph with a second node for each pixel, which stands for the opposite choice.
// See Kolmogorov and Rother, "Minimizing Nonsubmodular Functions with Graph Cuts" (2007).
//
// Nodes is a grid or a graph. It has count(), labels(), inside(node), cost(node, label),
// prefetch(node, label), and for_edges(node, visit), which calls visit(other, term) with the
// function term(own label, other's label).
#pragma once

#include "common/rounding.hpp"
#include "labelling/min_cut.hpp"

namespace liftcore {

// Larger moves are made in parts, which limits the memory.
constexpr Index kLargestMove = 1 << 16;

template <class Nodes>
class Moves {
 public:
  Moves(Nodes nodes, std::int32_t* labelling, const Control& control)
      : nodes_(std::move(nodes)),
        labelling_(labelling),
        team_(control, 1),
        node_of_(nodes_.count(), -1) {}

  bool run(const std::int32_t* other, Index budget) {
    // Each label's seeds: the pixels at which one labelling has it, and the other has not.
    std::vector<std::vector<Index>> seeds(nodes_.labels());
    Index count = 0;
    for (Index pixel = 0; pixel < nodes_.count(); ++pixel) {
      if (other[pixel] == labelling_[pixel] || !nodes_.inside(pixel)) continue;
      seeds[other[pixel]].push_back(pixel), seeds[labelling_[pixel]].push_back(pixel), count += 2;
    }
    // Under a convex term, moves in one direction are submodular.
    for (const int by : {1, -1}) {
      for (Index pixel = 0; pixel < nodes_.count(); ++pixel) {
        if ((other[pixel] - labelling_[pixel]) * by > 0 && nodes_.inside(pixel))
          propose(pixel, other[pixel]);
        if (size() == kLargestMove && !decide()) return false;
      }
      if (!decide()) return false;
    }
    const double growth = clamp<double>(budget / (count + 1.0), 1, kLargestMove);
    const Index seeds_per_move = kLargestMove / growth;
    for (std::int32_t label = 0; label < nodes_.labels(); ++label)
      for (Index first = 0, end = seeds[label].size(); first < end; first += seeds_per_move) {
        const Index taken = minimum(seeds_per_move, end - first);
        for (Index i = first; i < first + taken; ++i) propose(seeds[label][i], label);
        spread(label, taken * growth);
        if (!decide()) return false;
      }
    return true;
  }

  bool expand(std::int32_t first, std::int32_t end, Index largest) {
    const std::int32_t labels = nodes_.labels();
    for (std::int32_t move = first; move < end; ++move) {
      const std::int32_t step = move == labels ? 1 : labels - 1;
      const auto label_for = [=](std::int32_t own) {
        return move < labels ? move : own + step - (own + step < labels ? 0 : labels);
      };
      if (!propose_everywhere(label_for, largest)) return false;
    }
    return true;
  }

 private:
  // Proposes label_for(its own) at each pixel that may gain by it, in parts of `largest` pixels.
  template <class LabelFor>
  bool propose_everywhere(LabelFor label_for, Index largest) {
    for (Index pixel = 0; pixel < nodes_.count(); ++pixel) {
      const std::int32_t label = label_for(labelling_[pixel]);
      if (nodes_.inside(pixel) && may_gain(pixel, label, label_for)) propose(pixel, label);
      if (size() == largest && !decide(true)) return false;
    }
    return decide(true);
  }

  struct Proposal {
    Index pixel;
    std::int32_t label;
  };

  Index size() const { return move_.size(); }

  // A pixel saves no more than its edges cost, whichever way its neighbours decide.
  template <class LabelFor>
  bool may_gain(Index pixel, std::int32_t label, LabelFor label_for) const {
    const std::int32_t own = labelling_[pixel];
    if (label == own) return false;
    double gain = nodes_.cost(pixel, own) - nodes_.cost(pixel, label);
    nodes_.for_edges(pixel, [&](Index other, auto term) LIFTCORE_LAMBDA {
      if (gain < 0)
        gain += maximum(term(own, labelling_[other]), term(own, label_for(labelling_[other])));
    });
    return gain >= 0;
  }

  void propose(Index pixel, std::int32_t label) {
    node_of_[pixel] = size();
    move_.push_back({pixel, label});
    nodes_.prefetch(pixel, label);
  }

  // Proposes `label` around the move's pixels too, breadth first.
  void spread(std::int32_t label, Index most) {
    for (Index i = 0; i < size() && size() < most; ++i)
      nodes_.for_edges(move_[i].pixel, [&](Index other, auto) LIFTCORE_LAMBDA {
        if (node_of_[other] < 0 && labelling_[other] != label) propose(other, label);
      });
  }

  // Adds a node's cost, its edges to pixels that stay, and its edges to the next nodes. The second
  // node of a pixel lies `mirror` further on, and 0 stands for none. Returns whether all were
  // submodular.
  bool add_terms(int node, int mirror) {
    const Index pixel = move_[node].pixel;
    const std::int32_t label = move_[node].label, own = labelling_[pixel];
    const auto add_gain = [&](int at, double gain) {
      cut_.add_gain(at, gain);
      if (mirror) cut_.add_gain(at + mirror, -gain);
    };
    bool submodular = true;
    double gain = nodes_.cost(pixel, own) - nodes_.cost(pixel, label);
    nodes_.for_edges(pixel, [&](Index neighbour, auto term) LIFTCORE_LAMBDA {
      const int other = node_of_[neighbour];
      if (other >= 0 && neighbour < pixel) return;
      const std::int32_t theirs = labelling_[neighbour];
      const double kept = term(own, theirs), alone = term(label, theirs);
      gain += kept - alone;
      if (other < 0) return;
      const double left = term(own, move_[other].label);
      const double coupling = (alone + left - kept - term(label, move_[other].label)) / 2;
      gain += coupling;
      add_gain(other, kept - left + coupling);
      const int crossed = coupling < 0 ? mirror : 0;
      if (coupling > 0 || crossed) cut_.join(node, other + crossed, absolute(coupling));
      if (mirror) cut_.join(node + mirror, other + mirror - crossed, absolute(coupling));
      submodular &= coupling >= 0;
    });
    add_gain(node, gain);
    return submodular;
  }

  // Pixels that take their proposal leave the move. Returns whether it was submodular.
  bool cut(bool roof_dual) {
    const int count = size(), mirror = roof_dual ? count : 0;
    bool submodular = true;
    cut_.reset(count + mirror);
    for (int node = 0; node < count; ++node) submodular &= add_terms(node, mirror);
    if (!cut_.solve(team_)) return true;
    int kept = 0;
    for (int node = 0; node < count; ++node) {
      const Proposal proposal = move_[node];
      const bool takes = cut_.with_source(node) && !(mirror && cut_.with_source(node + mirror));
      node_of_[proposal.pixel] = takes ? -1 : kept;
      if (takes) labelling_[proposal.pixel] = proposal.label;
      if (!takes) move_[kept++] = proposal;
    }
    move_.resize(kept);
    return submodular;
  }

  bool decide(bool thorough = false) {
    if (!cut(false) && thorough && !team_.stopping(0)) cut(true);
    for (const Proposal& proposal : move_) node_of_[proposal.pixel] = -1;
    move_.clear();
    return !team_.stopping(0);
  }

  const Nodes nodes_;
  std::int32_t* const labelling_;
  Team team_;
  std::vector<int> node_of_;  // -1 for the pixels outside the move
  std::vector<Proposal> move_;
  MinCut cut_;
};

// Solves a problem with two labels by one cut, and writes a bound that leaves out the least costs.
//
// All numbers are first rounded down to whole ones, on which the flow is exact. A term that is not
// submodular is lowered to one that is. See docs/theory/graphs.md.
template <class Nodes>
bool cut_exactly(const Nodes& nodes, double most, std::int32_t* labelling, double& bound,
                 const Control& control) {
  double largest = 0;
  Index ends = 0, votes = 0;
  for (Index node = 0; node < nodes.count(); ++node) {
    if (!nodes.inside(node)) continue;
    const double gain = clamp(nodes.cost(node, 0) - nodes.cost(node, 1), -most, most);
    double sum = absolute(gain);
    nodes.for_edges(node, [&](Index, auto term) LIFTCORE_LAMBDA {
      sum += minimum(term(0, 0) + term(0, 1) + term(1, 0) + term(1, 1), 4 * most), ++ends;
    });
    largest = maximum(largest, sum), votes += (gain > 0) - (gain < 0);
  }
  // A power of two keeps whole numbers whole, and no sum at a node reaches 2^53 halves.
  const double per_unit = std::ldexp(1, 48 - std::ilogb(maximum(largest, 1e-280)));
  const auto whole = [&](double value)
                         LIFTCORE_LAMBDA { return std::int64_t(minimum(value, most) * per_unit); };

  MinCut cut;
  cut.reset(nodes.count(), ends / 2);
  __int128 halves = 0;  // of the energy with every node on the sink's side
  const auto build = [&](auto sink_label) {
    constexpr int sink = sink_label.value, source = 1 - sink;
    for (Index node = 0; node < nodes.count(); ++node) {
      if (!nodes.inside(node)) continue;
      const double gain = nodes.cost(node, sink) - nodes.cost(node, source);
      std::int64_t paid = whole(maximum(gain, 0.0));
      double saved = paid - whole(maximum(-gain, 0.0));
      nodes.for_edges(node, [&](Index other, auto term) LIFTCORE_LAMBDA {
        if (other < node) return;
        const std::int64_t own = whole(term(source, sink)), theirs = whole(term(sink, source));
        const std::int64_t both = whole(term(source, source));
        const std::int64_t none = minimum(whole(term(sink, sink)), own + theirs - both);
        const double coupling = (own + theirs - both - none) / 2.0;
        paid += none, saved += none - own + coupling;
        cut.add_gain(other, none - theirs + coupling);
        if (coupling > 0) cut.join(node, other, coupling);
      });
      cut.add_gain(node, saved), halves += 2 * paid;
    }
  };
  // The rarer label goes with the source.
  const int sink = votes > 0;
  sink ? build(Constant<1>()) : build(Constant<0>());
  Team team(control, 1);
  if (!cut.solve(team)) return false;

  for (Index node = 0; node < nodes.count(); ++node)
    labelling[node] = cut.with_source(node) ^ sink, halves -= std::int64_t(2 * cut.excess(node));
  bound = shrink<double>(8) * maximum(double(halves), 0.0) / (2 * per_unit);
  return true;
}

}  // namespace liftcore
