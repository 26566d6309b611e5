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
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include "common/team.hpp"
#include "labelling/energy_math.hpp"
#include "labelling/min_cut.hpp"

namespace liftcore {
namespace {

// Larger moves are made in parts, which limits the memory.
constexpr Index kLargestMove = 1 << 16;

template <int Axes>
class Moves {
 public:
  Moves(const Problem& problem, std::int32_t* labelling, const Control& control)
      : problem_(problem),
        labelling_(labelling),
        team_(control, 1),
        arcs_(problem.pixels()),
        node_of_(problem.pixels(), -1) {
    for (Index row = 0; row < problem.rows(); ++row) {
      Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
      for (; at[0] < problem.shape[0]; ++at[0]) {
        const Index pixel = problem.pixel(at);
        for (int axis = 0; axis < Axes && problem.inside(pixel); ++axis)
          if (problem.has_next(pixel, at[axis], axis))
            arcs_[pixel] |= 1 << 2 * axis, arcs_[pixel + problem.stride[axis]] |= 2 << 2 * axis;
      }
    }
  }

  bool run(const std::int32_t* other, Index budget) {
    // Each label's seeds: the pixels at which one labelling has it, and the other has not.
    std::vector<std::vector<Index>> seeds(problem_.labels);
    Index count = 0;
    for (Index pixel = 0; pixel < problem_.pixels(); ++pixel) {
      if (other[pixel] == labelling_[pixel] || !problem_.inside(pixel)) continue;
      seeds[other[pixel]].push_back(pixel), seeds[labelling_[pixel]].push_back(pixel), count += 2;
    }
    // Under a convex term, moves in one direction are submodular.
    for (const int by : {1, -1}) {
      for (Index pixel = 0; pixel < problem_.pixels(); ++pixel) {
        if ((other[pixel] - labelling_[pixel]) * by > 0 && problem_.inside(pixel))
          propose(pixel, other[pixel]);
        if (size() == kLargestMove && !decide()) return false;
      }
      if (!decide()) return false;
    }
    const double growth = clamp<double>(budget / (count + 1.0), 1, kLargestMove);
    const Index seeds_per_move = kLargestMove / growth;
    for (std::int32_t label = 0; label < problem_.labels; ++label)
      for (Index first = 0, end = seeds[label].size(); first < end; first += seeds_per_move) {
        const Index taken = minimum(seeds_per_move, end - first);
        for (Index i = first; i < first + taken; ++i) propose(seeds[label][i], label);
        spread(label, taken * growth);
        if (!decide()) return false;
      }
    return true;
  }

  // Proposes label_for(its own) at each pixel that may gain by it, in parts of `largest` pixels.
  template <class LabelFor>
  bool propose_everywhere(LabelFor label_for, Index largest) {
    for (Index pixel = 0; pixel < problem_.pixels(); ++pixel) {
      const std::int32_t label = label_for(labelling_[pixel]);
      if (problem_.inside(pixel) && may_gain(pixel, label, label_for)) propose(pixel, label);
      if (size() == largest && !decide(true)) return false;
    }
    return decide(true);
  }

 private:
  struct Proposal {
    Index pixel;
    std::int32_t label;
  };

  Index size() const { return move_.size(); }

  Index neighbour(Index pixel, int arc) const {
    return pixel + (arc % 2 ? -problem_.stride[arc / 2] : problem_.stride[arc / 2]);
  }

  double term(Index pixel, int arc, std::int32_t here, std::int32_t there) const {
    return arc % 2 ? pair_term(problem_, neighbour(pixel, arc), arc / 2, there, here)
                   : pair_term(problem_, pixel, arc / 2, here, there);
  }

  // A pixel saves no more than its edges cost, whichever way its neighbours decide.
  template <class LabelFor>
  bool may_gain(Index pixel, std::int32_t label, LabelFor label_for) const {
    const std::int32_t own = labelling_[pixel];
    if (label == own) return false;
    double gain = cost_at(problem_, pixel, own) - cost_at(problem_, pixel, label);
    for (int arc = 0; arc < 2 * Axes && gain < 0; ++arc) {
      if (!(arcs_[pixel] >> arc & 1)) continue;
      const std::int32_t theirs = labelling_[neighbour(pixel, arc)];
      gain += maximum(term(pixel, arc, own, theirs), term(pixel, arc, own, label_for(theirs)));
    }
    return gain >= 0;
  }

  void propose(Index pixel, std::int32_t label) {
    node_of_[pixel] = size();
    move_.push_back({pixel, label});
    with_cost(problem_,
              [&](auto cost) { __builtin_prefetch(cost + pixel * problem_.labels + label); });
  }

  // Proposes `label` around the move's pixels too, breadth first.
  void spread(std::int32_t label, Index most) {
    for (Index i = 0; i < size() && size() < most; ++i)
      for (int arc = 0; arc < 2 * Axes; ++arc) {
        if (!(arcs_[move_[i].pixel] >> arc & 1)) continue;
        const Index pixel = neighbour(move_[i].pixel, arc);
        if (node_of_[pixel] < 0 && labelling_[pixel] != label) propose(pixel, label);
      }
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
    double gain = cost_at(problem_, pixel, own) - cost_at(problem_, pixel, label);
    for (int arc = 0; arc < 2 * Axes; ++arc) {
      if (!(arcs_[pixel] >> arc & 1)) continue;
      const int axis = arc / 2, other = node_of_[neighbour(pixel, arc)];
      if (other >= 0 && arc % 2) continue;
      const std::int32_t theirs = labelling_[neighbour(pixel, arc)];
      const double kept = term(pixel, arc, own, theirs), alone = term(pixel, arc, label, theirs);
      gain += kept - alone;
      if (other < 0) continue;
      const double left = term(pixel, arc, own, move_[other].label);
      const double coupling =
          (alone + left - kept - term(pixel, arc, label, move_[other].label)) / 2;
      gain += coupling;
      add_gain(other, kept - left + coupling);
      const int crossed = coupling < 0 ? mirror : 0;
      if (coupling > 0 || crossed) cut_.join(node, axis, other + crossed, absolute(coupling));
      if (mirror) cut_.join(node + mirror, axis, other + mirror - crossed, absolute(coupling));
      submodular &= coupling >= 0;
    }
    add_gain(node, gain);
    return submodular;
  }

  // Pixels that take their proposal leave the move. Returns whether it was submodular.
  bool cut(bool roof_dual) {
    const int count = size(), mirror = roof_dual ? count : 0;
    bool submodular = true;
    cut_.reset(count + mirror);
    for (int node = 0; node < count; ++node) submodular &= add_terms(node, mirror);
    cut_.solve();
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

  const Problem problem_;
  std::int32_t* const labelling_;
  Team team_;
  std::vector<std::uint8_t> arcs_;  // for each pixel, a bit for each arc that it has
  std::vector<int> node_of_;        // -1 for the pixels outside the move
  std::vector<Proposal> move_;
  MinCut<2 * Axes> cut_;
};

}  // namespace

// Fuses `labelling`, whose energy is finite, with `other`. Then each label expands from the pixels
// at which they differed, over about `budget` pixels in all.
LIFTCORE_CPU_KERNEL
improve_by_cuts(const Problem& problem, std::int32_t* labelling, const std::int32_t* other,
                Index budget, const Control& control) {
  return problem.axes < 3 ? Moves<2>(problem, labelling, control).run(other, budget)
                          : Moves<3>(problem, labelling, control).run(other, budget);
}

// Makes the moves from `first` to before `end` over the whole grid, in parts of `largest` pixels.
// Move l lets the label l expand. The two after the last label let each pixel step up, or down.
LIFTCORE_CPU_KERNEL
expand_labels(const Problem& problem, std::int32_t* labelling, Index first, Index end,
              Index largest, const Control& control) {
  const auto run = [&](auto moves) {
    const std::int32_t labels = problem.labels;
    for (std::int32_t move = first; move < end; ++move) {
      const std::int32_t step = move == labels ? 1 : labels - 1;
      const auto label_for = [=](std::int32_t own) {
        return move < labels ? move : own + step - (own + step < labels ? 0 : labels);
      };
      if (!moves.propose_everywhere(label_for, largest)) return false;
    }
    return true;
  };
  return problem.axes < 3 ? run(Moves<2>(problem, labelling, control))
                          : run(Moves<3>(problem, labelling, control));
}

}  // namespace liftcore
