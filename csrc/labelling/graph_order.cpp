// Numbers a graph's nodes for a sweep, and builds its adjacency lists.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <numeric>
#include <vector>

#include "common/team.hpp"

namespace liftcore {
namespace {

using Numbers = std::vector<std::int32_t>;

// Calls place(item, slot) so that the items come in the order of their keys. Returns where each key
// starts.
template <class Key, class Place>
Numbers counting_sort(Index items, Index keys, Key key, Place place) {
  Numbers next(keys + 2);
  for (Index item = 0; item < items; ++item) ++next[key(item) + 2];
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (Index item = 0; item < items; ++item) place(item, next[key(item) + 1]++);
  next.pop_back();
  return next;
}

// The nodes as a breadth-first search finds them, which keeps neighbours near in memory. They are
// named by their places in the search.
class Search {
 public:
  Search(const std::int32_t* ends, Index edges, Index nodes) : others_(2 * edges) {
    first_ = counting_sort(
        2 * edges, nodes, [&](Index end) { return ends[end]; },
        [&](Index end, Index slot) { others_[slot] = ends[end ^ 1]; });
    Numbers place(nodes, -1);
    found_.reserve(nodes);
    const auto reach = [&](std::int32_t node) {
      if (place[node] < 0) place[node] = found_.size(), found_.push_back(node);
      return place[node];
    };
    for (Index root = 0, next = 0; root < nodes; ++root)
      for (reach(root); next < Index(found_.size()); ++next) {
        if (next + 16 < Index(found_.size())) {
          __builtin_prefetch(&first_[found_[next + 16]]);
          __builtin_prefetch(others_.data() + first_[found_[next + 8]]);
        }
        for (Index k = first_[found_[next]]; k < first_[found_[next] + 1]; ++k)
          others_[k] = reach(others_[k]);
      }
  }

  std::int32_t given(Index node) const { return found_[node]; }
  Index degree(Index node) const { return first_[found_[node] + 1] - first_[found_[node]]; }

  template <class Visitor>
  void for_neighbours(Index node, Visitor visit) const {
    if (node + 8 < Index(found_.size()))
      __builtin_prefetch(others_.data() + first_[found_[node + 8]]);
    for (Index k = first_[found_[node]]; k < first_[found_[node] + 1]; ++k) visit(others_[k]);
  }

 private:
  Numbers first_, others_, found_;
};

// Gives nodes colours that their neighbours do not have. Colours rise along the search for `period`
// steps, so that a sweep carries news that far.
class Colouring {
 public:
  explicit Colouring(int period) : period_(period), taken_by_(period, -1) {}

  Index colours() const { return taken_by_.size(); }

  // Its colours are the `phases` from `first` on.
  Index choose(const Search& search, Index node, const Numbers& phases, Index first) {
    Index colour = 0;
    search.for_neighbours(node, [&](Index other) {
      if (const Index theirs = phases[other] - first; other < node && theirs >= 0)
        taken_by_[theirs] = node, colour = maximum(colour, (theirs + 1) % period_);
    });
    for (int tries = 0; tries < period_ && taken_by_[colour] == node; ++tries)
      colour = (colour + 1) % period_;
    while (colour < colours() && taken_by_[colour] == node) ++colour;
    if (colour == colours()) taken_by_.push_back(-1);
    return colour;
  }

 private:
  const int period_;
  Numbers taken_by_;  // the latest node that had a neighbour of each colour
};

}  // namespace

// Writes `order`: the user's numbers of the nodes, in the order of a sweep. `phase` gets each
// place's phase.
//
// A breadth-first search is cut into `parts`. Phase p below that has the nodes of part p with no
// neighbour in an earlier part, so those phases can run at once. All other nodes are coloured: no
// two of a later phase are neighbours. Hubs have the last colours. Each of a hub's edges gets so
// small a share of its belief that its neighbours can only be labelled after it, on the way back.
//
// Within a part, a node's depth is the longest chain of earlier neighbours that leads to it. Nodes
// of one depth do not wait for each other, so they are sorted by their numbers of earlier and later
// edges. The processor then overlaps their work, and predicts their loops.
LIFTCORE_CPU_KERNEL
order_nodes(const std::int32_t* ends, Index edges, Index nodes, int parts, int period,
            std::int32_t* order, std::int32_t* phase, const Control&) {
  constexpr int kCounts = 8;  // of edges, that are told apart
  constexpr int kUndecided = -1;
  const Search search(ends, edges, nodes);
  const Index part_size = divide_up(nodes, maximum(parts, 1));
  Colouring colouring(period);
  Numbers phases(nodes), depths(nodes), patterns(nodes), hubs;
  for (Index node = 0, most = 16 + 16 * edges / nodes; node < nodes; ++node)
    if (search.degree(node) > most) hubs.push_back(node), phases[node] = kUndecided;
  std::int32_t deepest = 0;
  for (Index part = 0, start = 0; start < nodes; ++part, start += part_size)
    for (Index node = start; node < minimum(start + part_size, nodes); ++node) {
      if (phases[node] == kUndecided) continue;
      std::int32_t lowest = node, depth = 0, earlier = 0, later = 0;
      search.for_neighbours(node, [&](std::int32_t other) {
        if (!hubs.empty() && phases[other] == kUndecided) return;
        lowest = minimum(lowest, other), depth = maximum(depth, depths[other]);
        earlier += other<node, later += other> node;
      });
      const bool inner = parts > 0 && lowest >= start;
      phases[node] = inner ? part : parts + colouring.choose(search, node, phases, parts);
      deepest = maximum(deepest, depths[node] = inner ? depth + 1 : 0);
      patterns[node] = minimum(earlier, kCounts - 1) * kCounts + minimum(later, kCounts - 1);
    }
  Colouring hub_colouring(1);
  const Index before_hubs = parts + colouring.colours();
  for (const Index hub : hubs)
    phases[hub] = before_hubs + hub_colouring.choose(search, hub, phases, before_hubs);

  Numbers sorted(nodes), before(nodes);
  std::iota(sorted.begin(), sorted.end(), 0);
  const auto sort_by = [&](const Numbers& keys, Index count) {
    sorted.swap(before);
    counting_sort(
        nodes, count, [&](Index i) { return keys[before[i]]; },
        [&](Index i, Index slot) { sorted[slot] = before[i]; });
  };
  sort_by(patterns, kCounts * kCounts), sort_by(depths, deepest + 1);
  sort_by(phases, before_hubs + hub_colouring.colours());
  for (Index i = 0; i < nodes; ++i)
    order[i] = search.given(sorted[i]), phase[i] = phases[sorted[i]];
  return true;
}

// Fills Graph's lists from the edges' `ends`, for the nodes in `order`. Edges are numbered by their
// lower node. `source` has twice each one's number in `ends`, plus 1 if it starts at its higher
// node. `repeats` tells whether two edges join the same nodes.
LIFTCORE_CPU_KERNEL
list_edges(const std::int32_t* ends, Index edges, const std::int32_t* order, Index nodes,
           std::int32_t* first, std::int32_t* middle, std::int32_t* edge_of, std::int32_t* other_of,
           std::int32_t* source, std::uint8_t* repeats, const Control&) {
  Numbers number(nodes), lower(edges), higher(edges), given(edges);
  for (Index node = 0; node < nodes; ++node) number[order[node]] = node;
  for (Index edge = 0; edge < edges; ++edge) {
    const std::int32_t a = number[ends[2 * edge]], b = number[ends[2 * edge + 1]];
    lower[edge] = minimum(a, b), given[edge] = 2 * maximum(a, b) + (a > b);
  }
  const Numbers upwards = counting_sort(
      edges, nodes, [&](Index edge) { return lower[edge]; },
      [&](Index edge, Index slot) {
        source[slot] = 2 * edge + given[edge] % 2, higher[slot] = given[edge] / 2;
      });
  std::fill(number.begin(), number.end(), 0);
  for (const std::int32_t node : higher) ++number[node];
  first[0] = 0;
  for (Index node = 0; node < nodes; ++node) {
    first[node + 1] = first[node] + number[node] + upwards[node + 1] - upwards[node];
    middle[node] = first[node];
  }
  for (Index node = 0; node < nodes; ++node)
    for (Index edge = upwards[node], slot = middle[node]; edge < upwards[node + 1];
         ++edge, ++slot) {
      const std::int32_t other = higher[edge], theirs = middle[other]++;
      *repeats |= theirs > first[other] && other_of[theirs - 1] == node;
      edge_of[slot] = edge_of[theirs] = edge, other_of[slot] = other, other_of[theirs] = node;
    }
  return true;
}

}  // namespace liftcore
