// A labelling problem on any graph: on adjacency lists, or on a grid with a stencil of offsets.
#pragma once

#include "labelling/problem.hpp"

namespace liftcore {

// A linear term is weight * min(|difference of the values|, limit). Under the Potts term that is
// the limit for any two labels.
enum EdgeTerm { kPottsTerm, kLinearTerm, kTableTerm };

[[maybe_unused]] constexpr int kMostDirections = 13;

struct Graph {
  Index nodes, labels;
  // The costs are in the user's order. `order` has each node's place in it, or is null.
  const std::int32_t* order;
  const void* cost;
  CostType cost_type;
  const double* least;
  const std::uint8_t* mask;  // null if every node is inside; lists have no edge at the others

  // Adjacency lists, or null. A node's entries for lower nodes come first.
  const std::int32_t* first;   // [nodes + 1] where its entries start
  const std::int32_t* middle;  // [nodes] and where those for higher nodes do
  const std::int32_t* edge_of;
  const std::int32_t* other_of;

  // A stencil. The edge from a pixel in the direction d has the number pixel * directions + d.
  int axes, directions;
  Index shape[3];
  const std::int32_t* offsets;  // [direction][x, y, z, in pixels], each to a later pixel
  int period;                   // if not 0, pixels are ordered by (x + 2 y + 4 z) % period

  EdgeTerm term;
  const double* values;
  double limit;
  const double* weight;  // for each edge, or else for each direction
  int weight_per_edge;
  const double* tables;          // [table][label of the lower node][label]; not negative
  const std::int32_t* table_of;  // [edge] twice its table, plus 1 if that is transposed; or null
  int table_per_direction;       // if there is no `table_of`
  double ceiling;                // what is forbidden costs this, which is above all finite energies

  LIFTCORE_INLINE Index place(Index node) const { return order ? order[node] : node; }
  LIFTCORE_INLINE bool inside(Index node) const { return !mask || mask[place(node)]; }

  LIFTCORE_INLINE int colour_of(Index pixel) const {
    const Index row = pixel / shape[0];
    return (pixel % shape[0] + 2 * (row % shape[1]) + 4 * (row / shape[1])) % period;
  }

  LIFTCORE_INLINE double weight_of(std::uint32_t edge) const {
    return weight[weight_per_edge ? edge : edge % directions];
  }

  // Like `table_of`, for a table whose rows are the labels of the lower node, or else of the
  // higher.
  LIFTCORE_INLINE Index table_from(std::uint32_t edge, bool lower) const {
    return (table_of ? table_of[edge] : table_per_direction ? 2 * (edge % directions) : 0) ^ !lower;
  }

  // A cost less the least one of its node.
  LIFTCORE_INLINE double excess(Index node, Index label) const {
    const Index at = place(node) * labels + label;
    const double own = with_cost(*this, [&](auto all) -> double { return all[at]; });
    return minimum(own - least[place(node)], ceiling);
  }

  // What an edge charges. A kernel that knows of the Potts term says so, which saves it the tests.
  template <bool Potts>
  LIFTCORE_INLINE double pair(std::int32_t edge, bool lower, Index own, Index other) const {
    if constexpr (Potts) return own == other ? 0 : weight_of(edge) * limit;
    if (term != kTableTerm)
      return weight_of(edge) * minimum(std::fabs(values[own] - values[other]), limit);
    const Index table = table_from(edge, lower);
    const Index entry = table % 2 ? other * labels + own : own * labels + other;
    const double factor = weight_of(edge);
    return factor > 0 ? minimum(factor * tables[table / 2 * labels * labels + entry], ceiling) : 0;
  }
};

// The edges of a node that is inside. The first `earlier` of them lead to nodes before it in a
// sweep.
class Incidence {
 public:
  const std::int32_t *edges, *others;
  int count, earlier;

  LIFTCORE_INLINE Incidence(const Graph& graph, Index node) {
    if (!graph.first) {
      from_stencil(graph, node);
      return;
    }
    edges = graph.edge_of + graph.first[node], others = graph.other_of + graph.first[node];
    count = graph.first[node + 1] - graph.first[node],
    earlier = graph.middle[node] - graph.first[node];
  }
  Incidence(const Incidence&) = delete;

 private:
  // The earlier ones are listed downwards from the middle of the arrays, and the later ones
  // upwards.
  LIFTCORE_INLINE void from_stencil(const Graph& graph, std::uint32_t node) {
    const std::uint32_t width = graph.shape[0], height = graph.shape[1], depth = graph.shape[2];
    const std::uint32_t row = node / width, x = node - row * width, z = row / height,
                        y = row - z * height;
    const auto is_inner = [](std::uint32_t at, std::uint32_t length)
                              LIFTCORE_LAMBDA { return at > 0 && at + 1 < length; };
    if (!graph.period && !graph.mask && is_inner(x, width) && is_inner(y, height) &&
        (is_inner(z, depth) || (depth == 1 && graph.axes < 3)))
      return from_whole_stencil(graph, node);
    const int period = graph.period, colour = period ? (x + 2 * y + 4 * z) % period : 0;
    int low = kMiddle, high = kMiddle;
    LIFTCORE_FOR (int direction = 0; direction < graph.directions; ++direction) {
      const std::int32_t* const offset = graph.offsets + 4 * direction;
      LIFTCORE_UNROLL
      for (int by = -1; by <= 1; by += 2) {
        if (x + by * offset[0] >= width || y + by * offset[1] >= height ||
            z + by * offset[2] >= depth)
          continue;
        const std::int32_t other = node + by * offset[3];
        if (graph.mask && !graph.mask[other]) continue;
        const int turn = by * (offset[0] + 2 * offset[1] + 4 * offset[2]);
        const bool later = period ? (colour + turn + period) % period > colour : by > 0;
        const int slot = later ? high++ : --low;
        own_edges_[slot] = (by > 0 ? node : other) * graph.directions + direction,
        own_others_[slot] = other;
      }
    }
    edges = own_edges_ + low, others = own_others_ + low;
    count = high - low, earlier = kMiddle - low;
  }

  LIFTCORE_INLINE void from_whole_stencil(const Graph& graph, std::int32_t node) {
    const int directions = graph.directions;
    LIFTCORE_FOR (int direction = 0; direction < directions; ++direction) {
      const std::int32_t away = graph.offsets[4 * direction + 3];
      const int low = directions - 1 - direction, high = directions + direction;
      own_others_[low] = node - away, own_edges_[low] = (node - away) * directions + direction;
      own_others_[high] = node + away, own_edges_[high] = node * directions + direction;
    }
    edges = own_edges_, others = own_others_, count = 2 * directions, earlier = directions;
  }

  static constexpr int kMiddle = 2 * kMostDirections;
  std::int32_t own_edges_[2 * kMiddle], own_others_[2 * kMiddle];
};

// A graph as the moves see it: see moves.hpp.
template <bool Potts>
struct GraphNodes {
  const Graph graph;

  Index count() const { return graph.nodes; }
  Index labels() const { return graph.labels; }
  bool inside(Index node) const { return graph.inside(node); }
  double cost(Index node, std::int32_t label) const { return graph.excess(node, label); }
  void prefetch(Index, std::int32_t) const {}

  // With `Once`, it leaves out the edges that are taken from their other ends.
  template <bool Once = false, class Visitor>
  LIFTCORE_INLINE void for_edges(Index node, Visitor visit) const {
    const Incidence around(graph, node);
    for (int k = Once ? around.earlier : 0; k < around.count; ++k)
      visit(around.others[k], [&](std::int32_t own, std::int32_t other) LIFTCORE_LAMBDA {
        return graph.template pair<Potts>(around.edges[k], around.others[k] > node, own, other);
      });
  }
};

template <class Visitor>
auto with_nodes(const Graph& graph, Visitor visit) {
  return graph.term == kPottsTerm ? visit(GraphNodes<true>{graph})
                                  : visit(GraphNodes<false>{graph});
}

}  // namespace liftcore
