// Edge collapses in the order of Garland and Heckbert's quadric error, plus terms for even
// triangles.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <algorithm>
#include <array>
#include <queue>
#include <vector>

#include "common/team.hpp"

namespace liftcore {
namespace {

using Point = std::array<double, 3>;
using Vertex = std::int32_t;

Point operator-(const Point& a, const Point& b) { return {a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }
double dot(const Point& a, const Point& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
Point cross(const Point& a, const Point& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

// The area-weighted sum of squared distances to some planes, and to some points.
struct Quadric {
  double matrix[4][4] = {};

  void add_plane(const Point& normal, const Point& through, double weight) {
    const double plane[4] = {normal[0], normal[1], normal[2], -dot(normal, through)};
    for (int i = 0; i < 16; ++i) matrix[i / 4][i % 4] += weight * plane[i / 4] * plane[i % 4];
  }

  void add(const Quadric& other) {
    for (int i = 0; i < 16; ++i) matrix[i / 4][i % 4] += other.matrix[i / 4][i % 4];
  }

  double at(const Point& point) const {
    const double p[4] = {point[0], point[1], point[2], 1};
    double sum = 0;
    for (int i = 0; i < 16; ++i) sum += matrix[i / 4][i % 4] * p[i / 4] * p[i % 4];
    return sum;
  }
};

class Decimation {
  // Of the distance to the points themselves, against that to their planes.
  static constexpr double kEvenness = 0.1;

 public:
  Decimation(const double* points, Index vertices, Vertex* corners, Index faces)
      : points_(reinterpret_cast<const Point*>(points)),
        corners_(reinterpret_cast<std::array<Vertex, 3>*>(corners)),
        faces_(faces),
        around_(vertices),
        quadrics_(vertices),
        version_(vertices),
        marked_(vertices) {
    for (Index face = 0; face < faces; ++face) {
      const Point normal = normal_of(corners_[face]);
      const double size = std::sqrt(dot(normal, normal));
      for (const Vertex v : corners_[face]) {
        around_[v].push_back(face);
        if (size > 0) quadrics_[v].add_plane(normal, points_[v], 1 / size);
        for (const Point& axis : {Point{1, 0, 0}, Point{0, 1, 0}, Point{0, 0, 1}})
          quadrics_[v].add_plane(axis, points_[v], kEvenness * size);
      }
    }
  }

  bool run(Index wanted, Vertex* joined, Team& team) {
    for (std::size_t v = 0; v < around_.size(); ++v) joined[v] = v, propose(v);
    for (Index step = 0; faces_ > wanted && !queue_.empty(); ++step) {
      if (step % 256 == 0 && team.stopping(0)) return false;
      const Collapse next = queue_.top();
      queue_.pop();
      if (next.version != version_[next.from]) continue;
      if (!keeps_topology(next.from, next.to)) {
        propose(next.from);
        continue;
      }
      collapse(next.from, next.to);
      joined[next.from] = next.to;
    }
    return true;
  }

 private:
  struct Collapse {
    double cost;
    Vertex from, to;
    int version;
    bool operator<(const Collapse& other) const {
      return cost != other.cost ? cost > other.cost : from > other.from;
    }
  };

  Point normal_of(const std::array<Vertex, 3>& t) const {
    return cross(points_[t[1]] - points_[t[0]], points_[t[2]] - points_[t[0]]);
  }

  Vertex after(Vertex face, Vertex v) const {
    const auto& t = corners_[face];
    return t[0] == v ? t[1] : t[1] == v ? t[2] : t[0];
  }

  // The link condition: the ends share no neighbour but those of the edge's two faces.
  bool keeps_topology(Vertex from, Vertex to) {
    if (around_[from].size() + around_[to].size() <= 6) return false;  // a tetrahedron
    for (const Vertex face : around_[from]) marked_[after(face, from)] = true;
    int shared = 0;
    for (const Vertex face : around_[to]) shared += marked_[after(face, to)];
    for (const Vertex face : around_[from]) marked_[after(face, from)] = false;
    return shared == 2;
  }

  // Slivers and turned faces are a last resort.
  double cost_of(Vertex from, Vertex to) const {
    double worst = 1;
    for (const Vertex face : around_[from]) {
      auto t = corners_[face];
      if (std::count(t.begin(), t.end(), to)) continue;
      const Point before = normal_of(t);
      std::replace(t.begin(), t.end(), from, to);
      const Point normal = normal_of(t);
      double squares = 1e-300;
      for (int k = 0; k < 3; ++k) {
        const Point side = points_[t[k]] - points_[t[(k + 1) % 3]];
        squares += dot(side, side);
      }
      const double quality = 3.4641 * std::sqrt(dot(normal, normal)) / squares;
      worst = minimum(worst, quality * (dot(normal, before) < 0 ? 0.1 : 1));
    }
    const double error = quadrics_[from].at(points_[to]) + quadrics_[to].at(points_[to]);
    return maximum(error, 0.0) / (worst + 1e-3);
  }

  void propose(Vertex from) {
    Collapse best{std::numeric_limits<double>::infinity(), from, -1, ++version_[from]};
    // The hub of a large fan would take quadratic time. Its neighbours can still join it.
    if (around_[from].size() > 32) return;
    for (const Vertex face : around_[from]) {
      const Vertex to = after(face, from);
      const double cost = cost_of(from, to);
      if (cost < best.cost && keeps_topology(from, to)) best.cost = cost, best.to = to;
    }
    if (best.to >= 0) queue_.push(best);
  }

  void collapse(Vertex from, Vertex to) {
    for (const Vertex face : std::vector<Vertex>(std::move(around_[from]))) {
      auto& t = corners_[face];
      if (!std::count(t.begin(), t.end(), to)) {
        std::replace(t.begin(), t.end(), from, to);
        around_[to].push_back(face);
        continue;
      }
      for (const Vertex v : t)
        if (v != from) around_[v].erase(std::find(around_[v].begin(), around_[v].end(), face));
      t = {-1, -1, -1};
      --faces_;
    }
    ++version_[from];
    quadrics_[to].add(quadrics_[from]);
    propose(to);
    for (const Vertex face : around_[to]) propose(after(face, to));
  }

  const Point* points_;
  std::array<Vertex, 3>* corners_;
  Index faces_;
  std::vector<std::vector<Vertex>> around_;  // each vertex's faces
  std::vector<Quadric> quadrics_;
  std::vector<int> version_;
  std::vector<char> marked_;
  std::priority_queue<Collapse> queue_;
};

}  // namespace

// Collapses edges of a closed manifold onto one of their ends, until `faces` are left or none can
// go without changing the topology. Marks the faces that went with -1, and writes the vertex that
// each one joined, or itself.
LIFTCORE_CPU_KERNEL
decimate(const double* points, Index vertices, std::int32_t* corners, Index face_count, Index faces,
         std::int32_t* joined, const Control& control) {
  Team team(control, 1);
  return Decimation(points, vertices, corners, face_count).run(faces, joined, team);
}

}  // namespace liftcore
