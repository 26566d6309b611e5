// Improves a labelling by minimum cuts, where another one disagrees with it.
//
// A move lets each of some pixels keep its label or take a proposed one. Where the choice is not
// submodular, a cut minimises an upper bound that is exact for keeping all, so no move raises the
// energy. See Boykov, Veksler and Zabih, "Fast Approximate Energy Minimization via Graph Cuts"
// (2001), and Lempitsky, Rother, Roth and Blake, "Fusion Moves for Markov Random Field
// Optimization" (2010).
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

 private:
  struct Proposal {
    Index pixel;
    std::int32_t label;
  };

  Index size() const { return move_.size(); }

  Index neighbour(Index pixel, int arc) const {
    return pixel + (arc % 2 ? -problem_.stride[arc / 2] : problem_.stride[arc / 2]);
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

  // Adds a node's cost, its edges to pixels that stay, and its edges to the next nodes.
  void add_terms(int node) {
    const Index pixel = move_[node].pixel;
    const std::int32_t label = move_[node].label, own = labelling_[pixel];
    double gain = cost_at(problem_, pixel, own) - cost_at(problem_, pixel, label);
    for (int arc = 0; arc < 2 * Axes; ++arc) {
      if (!(arcs_[pixel] >> arc & 1)) continue;
      const Index beside = neighbour(pixel, arc);
      const int axis = arc / 2, other = node_of_[beside];
      const std::int32_t theirs = labelling_[beside];
      const auto term = [&](std::int32_t here, std::int32_t there) {
        return arc % 2 ? pair_term(problem_, beside, axis, there, here)
                       : pair_term(problem_, pixel, axis, here, there);
      };
      if (other >= 0 && arc % 2) continue;
      const double kept = term(own, theirs), alone = term(label, theirs);
      gain += kept - alone;
      if (other < 0) continue;
      const double left = term(own, move_[other].label), both = term(label, move_[other].label);
      const double coupling = (alone + left - kept - both) / 2;
      gain += coupling;
      cut_.add_gain(other, kept - left + coupling);
      if (coupling > 0) cut_.join(node, axis, other, coupling);
    }
    cut_.add_gain(node, gain);
  }

  bool decide() {
    cut_.reset(size());
    for (int node = 0; node < size(); ++node) add_terms(node);
    cut_.solve();
    for (int node = 0; node < size(); ++node) {
      if (cut_.with_source(node)) labelling_[move_[node].pixel] = move_[node].label;
      node_of_[move_[node].pixel] = -1;
    }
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

}  // namespace liftcore
