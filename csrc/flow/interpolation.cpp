// Gives the nodes without a match a motion, from affine models of the matches that are nearest
// along paths that avoid edges. See Revaud, Weinzaepfel, Harchaoui and Schmid, "EpicFlow" (2015).
#include <algorithm>
#include <queue>
#include <utility>
#include <vector>

#include "common/team.hpp"

namespace liftcore {
namespace {

struct Link {
  float distance;
  int to;
  bool operator<(const Link& other) const { return distance > other.distance; }
};

using Frontier = std::priority_queue<Link>;

// The nodes that are nearest to each seed, and the shortest way between neighbouring seeds.
class Voronoi {
 public:
  Voronoi(const std::uint8_t* seed, const float* lengths, int rows, int columns)
      : owner(rows * columns, -1), links(rows * columns), distance_(rows * columns, 1e30f) {
    const int nodes = rows * columns;
    const auto for_edges = [&](int node, auto visit) {
      if (node >= columns) visit(node - columns, lengths[node - columns]);
      if (node + columns < nodes) visit(node + columns, lengths[node]);
      if (node % columns) visit(node - 1, lengths[nodes + node - 1]);
      if ((node + 1) % columns) visit(node + 1, lengths[nodes + node]);
    };
    Frontier frontier;
    for (int node = 0; node < nodes; ++node)
      if (seed[node]) owner[node] = node, distance_[node] = 0, frontier.push({0, node});
    while (!frontier.empty()) {
      const Link reached = frontier.top();
      frontier.pop();
      if (reached.distance > distance_[reached.to]) continue;
      for_edges(reached.to, [&](int next, float length) {
        if (reached.distance + length >= distance_[next]) return;
        owner[next] = owner[reached.to];
        frontier.push({distance_[next] = reached.distance + length, next});
      });
    }
    for (int node = 0; node < nodes; ++node)
      for_edges(node, [&](int next, float length) {
        if (owner[next] != owner[node])
          link(owner[node], {distance_[node] + length + distance_[next], owner[next]});
      });
  }

  std::vector<int> owner;
  std::vector<std::vector<Link>> links;

 private:
  void link(int from, Link way) {
    for (Link& known : links[from])
      if (known.to == way.to) return void(known.distance = minimum(known.distance, way.distance));
    links[from].push_back(way);
  }

  std::vector<float> distance_;
};

// A match, with its place counted from the seed whose model is sought.
struct Sample {
  float y, x, motion[2], weight;
};

struct Affine {
  float terms[2][3];

  float at(int axis, float y, float x) const {
    return terms[axis][0] + terms[axis][1] * y + terms[axis][2] * x;
  }
};

// By reweighted least squares, from the motion of the first sample. `stiffness` holds slopes back.
Affine fit(const Sample* samples, int count, float stiffness) {
  Affine model{{{samples[0].motion[0], 0, 0}, {samples[0].motion[1], 0, 0}}};
  for (const float scale : {12.0f, 6.0f, 3.0f, 2.0f, 1.5f}) {
    double total = 1e-20, y = 0, x = 0, yy = 0, yx = 0, xx = 0, sums[2][3] = {};
    for (const Sample* s = samples; s < samples + count; ++s) {
      const float down = s->motion[0] - model.at(0, s->y, s->x);
      const float across = s->motion[1] - model.at(1, s->y, s->x);
      const float doubt = 1 + (down * down + across * across) / (scale * scale);
      const double w = s->weight / (doubt * doubt), wy = w * s->y, wx = w * s->x;
      total += w, y += wy, x += wx, yy += wy * s->y, yx += wy * s->x, xx += wx * s->x;
      for (int axis = 0; axis < 2; ++axis) {
        const double motion = s->motion[axis];
        sums[axis][0] += w * motion, sums[axis][1] += wy * motion, sums[axis][2] += wx * motion;
      }
    }
    y /= total, x /= total;
    yy = yy / total - y * y + stiffness, xx = xx / total - x * x + stiffness,
    yx = yx / total - y * x;
    for (int axis = 0; axis < 2; ++axis) {
      const double mean = sums[axis][0] / total, determinant = yy * xx - yx * yx;
      const double with_y = sums[axis][1] / total - mean * y,
                   with_x = sums[axis][2] / total - mean * x;
      float* terms = model.terms[axis];
      terms[1] = (xx * with_y - yx * with_x) / determinant;
      terms[2] = (yy * with_x - yx * with_y) / determinant;
      terms[0] = mean - terms[1] * y - terms[2] * x;
    }
  }
  return model;
}

}  // namespace

// Overwrites `flow`, [y or x][node], wherever it is not `matched`. Some node must be a `seed`.
// `lengths` are those of the edges to the next node along y and x. A model rests on the nearest
// `support` seeds, whose weights fall by e over a way of length `decay`.
LIFTCORE_CPU_KERNEL
interpolate_flow(const std::uint8_t* matched, const std::uint8_t* seed, const float* lengths,
                 int rows, int columns, int support, double decay, double stiffness, float* flow,
                 const Control& control) {
  const int nodes = rows * columns;
  const Voronoi cells(seed, lengths, rows, columns);
  std::vector<std::uint8_t> needed(nodes);
  for (int node = 0; node < nodes; ++node) needed[cells.owner[node]] |= !matched[node];
  std::vector<Affine> models(nodes);
  Team team(control, 1 + nodes / 5000);
  Scratch<Sample> memory(team, support);
  Scratch<int> visitors(team, nodes);
  Scratch<Link> heaps(team, 64 * support);
  const bool finished = team.run(rows, [&](Index row, int worker) {
    Sample* samples = memory.of(worker);
    Link* heap = heaps.of(worker);
    for (int centre = row * columns; centre < (row + 1) * columns; ++centre) {
      int count = 0, waiting = needed[centre];
      for (heap[0] = {0, centre}; waiting && count < support;) {
        std::pop_heap(heap, heap + waiting);
        const auto [distance, node] = heap[--waiting];
        if (std::exchange(visitors.of(worker)[node], centre + 1) == centre + 1) continue;
        samples[count++] = {float(node / columns - row),
                            float(node % columns - centre % columns),
                            {flow[node], flow[nodes + node]},
                            float(std::exp(-distance / decay))};
        for (const Link& link : cells.links[node])
          if (waiting < 64 * support && visitors.of(worker)[link.to] != centre + 1) {
            heap[waiting++] = {distance + link.distance, link.to};
            std::push_heap(heap, heap + waiting);
          }
      }
      if (count) models[centre] = fit(samples, count, stiffness);
    }
  });
  for (int node = 0; finished && node < nodes; ++node) {
    const int owner = cells.owner[node];
    for (int axis = 0; axis < 2 && !matched[node]; ++axis)
      flow[axis * nodes + node] = models[owner].at(axis, node / columns - owner / columns,
                                                   node % columns - owner % columns);
  }
  return finished;
}

}  // namespace liftcore
