// The nearest points on a triangle mesh that lies in any number of dimensions, by a tree of boxes.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <algorithm>
#include <array>

#include "common/team.hpp"
#include "meshes/box_tree.hpp"

namespace liftcore {
namespace {

constexpr double kFar = std::numeric_limits<double>::infinity();
constexpr Index kPointsInAJob = 256;

void enclose(const BoxTree& tree, Index node, Index first, Index end) {
  double *lower = tree.lower(node), *upper = tree.upper(node);
  std::fill_n(lower, tree.dimensions, kFar), std::fill_n(upper, tree.dimensions, -kFar);
  for (Index i = first; i < end; ++i)
    for (int k = 0; k < 3; ++k) {
      const double* place = tree.corner(tree.order[i], k);
      for (Index d = 0; d < tree.dimensions; ++d)
        lower[d] = std::min(lower[d], place[d]), upper[d] = std::max(upper[d], place[d]);
    }
  if (end - first <= tree.leaf_faces) return;
  Index widest = 0;
  for (Index d = 1; d < tree.dimensions; ++d)
    if (upper[d] - lower[d] > upper[widest] - lower[widest]) widest = d;
  const Index middle = (first + end) / 2;
  std::nth_element(tree.order + first, tree.order + middle, tree.order + end, [&](int a, int b) {
    return tree.corner(a, 0)[widest] < tree.corner(b, 0)[widest];
  });
  enclose(tree, 2 * node + 1, first, middle), enclose(tree, 2 * node + 2, middle, end);
}

class Search {
 public:
  Search(const BoxTree& tree, const double* point) : tree_(tree), point_(point) {}

  void try_face(int tried) {
    // The sides from the first corner, and the point from there, in each other's terms.
    double uu = 0, uv = 0, vv = 0, up = 0, vp = 0, pp = 0;
    const double *a = tree_.corner(tried, 0), *b = tree_.corner(tried, 1),
                 *c = tree_.corner(tried, 2);
    for (Index d = 0; d < tree_.dimensions; ++d) {
      const double u = b[d] - a[d], v = c[d] - a[d], p = point_[d] - a[d];
      uu += u * u, uv += u * v, vv += v * v, up += u * p, vp += v * p, pp += p * p;
    }
    const auto offer = [&](double s, double t) {
      const double square = pp + s * (s * uu + 2 * (t * uv - up)) + t * (t * vv - 2 * vp);
      if (square < least_) least_ = square, face = tried, weights = {1 - s - t, s, t};
    };
    const auto share = [](double along, double length) {
      return length > 0 ? std::clamp(along / length, 0.0, 1.0) : 0.0;
    };
    offer(share(up, uu), 0), offer(0, share(vp, vv));
    const double across = share(vp - up + uu - uv, uu - 2 * uv + vv);
    offer(1 - across, across);
    const double size = uu * vv - uv * uv;
    if (size <= 0) return;
    const double s = (vv * up - uv * vp) / size, t = (uu * vp - uv * up) / size;
    if (s > 0 && t > 0 && 1 - s - t > 0) offer(s, t);
  }

  void descend(Index node, Index first, Index end) {
    if (end - first <= tree_.leaf_faces) {
      for (Index i = first; i < end; ++i) try_face(tree_.order[i]);
      return;
    }
    const Index ends[3] = {first, (first + end) / 2, end};
    const double squares[2] = {to_box(2 * node + 1), to_box(2 * node + 2)};
    const int nearer = squares[1] < squares[0];
    for (const int child : {nearer, 1 - nearer})
      if (squares[child] < least_) descend(2 * node + 1 + child, ends[child], ends[child + 1]);
  }

  int face = 0;
  std::array<double, 3> weights = {1, 0, 0};

 private:
  double to_box(Index node) const {
    const double *lower = tree_.lower(node), *upper = tree_.upper(node);
    double square = 0;
    for (Index d = 0; d < tree_.dimensions; ++d) {
      const double outside = point_[d] - std::min(std::max(point_[d], lower[d]), upper[d]);
      square += outside * outside;
    }
    return square;
  }

  const BoxTree& tree_;
  const double* point_;
  double least_ = kFar;
};

}  // namespace

// Fills the boxes, and sorts `order`, which must list each face once.
LIFTCORE_CPU_KERNEL
build_box_tree(const BoxTree& tree, const Control&) {
  enclose(tree, 0, 0, tree.faces);
  return true;
}

// `faces` brings a guess for each point, which prunes the search and wins a tie.
LIFTCORE_CPU_KERNEL
nearest_points(const BoxTree& tree, const double* points, Index count, int* faces, double* weights,
               const Control& control) {
  const Index jobs = divide_up(count, kPointsInAJob);
  Team team(control, jobs);
  return team.run(jobs, [&](Index job, int) {
    for (Index i = job * kPointsInAJob; i < std::min(count, (job + 1) * kPointsInAJob); ++i) {
      Search search(tree, points + i * tree.dimensions);
      search.try_face(faces[i]);
      search.descend(0, 0, tree.faces);
      faces[i] = search.face;
      for (int k = 0; k < 3; ++k) weights[3 * i + k] = std::max(search.weights[k], 0.0);
    }
  });
}

}  // namespace liftcore
