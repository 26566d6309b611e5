// The least entries of dissimilarity() in liftcore/meshes/similarity.py, without its matrix.
#include "meshes/likeness.hpp"

#include <limits>

#include "common/pack.hpp"
#include "common/team.hpp"

namespace liftcore {
namespace {

using V = Pack<float, kLanes>;
constexpr float kUnlike = std::numeric_limits<float>::infinity();

// For each lane, the least cost so far and its place. The first of equals stays.
struct Best {
  V cost, place;

  void offer(V offered, V at) {
    place = if_less(offered, cost, at, place), cost = minimum(offered, cost);
  }
};

// Puts one vertex into each lane. The last of `count` also fills the lanes that are left over.
void transpose(const float* rows, Index dimensions, const Index* vertices, Index count, V* to) {
  float* lanes = reinterpret_cast<float*>(to);
  for (int lane = 0; lane < kLanes; ++lane) {
    const float* row = rows + vertices[minimum(Index(lane), count - 1)] * dimensions;
    for (Index d = 0; d < dimensions; ++d) lanes[d * kLanes + lane] = row[d];
  }
}

// The dissimilarity of a pack of source vertices to two target vertices. With one, each addition
// would wait for the last.
LIFTCORE_INLINE void unlikeness(const Comparison& all, const V* values, const V* along,
                                const V* across, const Index (&vertices)[2], V (&costs)[2]) {
  const Index dimensions = all.value_dimensions, frame = all.frame_dimensions;
  const auto square = [&](int k, Index d) {
    const V difference = values[d] - V(all.target.values[vertices[k] * dimensions + d]);
    return difference * difference;
  };
  V even[2] = {0, 0}, odd[2] = {0, 0};
  for (Index d = 0; d + 1 < dimensions; d += 2) {
    LIFTCORE_UNROLL
    for (int k = 0; k < 2; ++k)
      even[k] = even[k] + square(k, d), odd[k] = odd[k] + square(k, d + 1);
  }
  V a[2] = {0, 0}, b[2] = {0, 0}, c[2] = {0, 0}, e[2] = {0, 0};
  for (Index d = 0; d < frame; ++d) {
    LIFTCORE_UNROLL
    for (int k = 0; k < 2; ++k) {
      const V first = all.target.along[vertices[k] * frame + d];
      const V second = all.target.across[vertices[k] * frame + d];
      a[k] = a[k] + along[d] * first, b[k] = b[k] + along[d] * second;
      c[k] = c[k] + across[d] * first, e[k] = e[k] + across[d] * second;
    }
  }
  LIFTCORE_UNROLL
  for (int k = 0; k < 2; ++k) {
    if (dimensions % 2) even[k] = even[k] + square(k, dimensions - 1);
    costs[k] = even[k] + odd[k] + V(all.turn_weight) * (V(1) - (a[k] * e[k] - b[k] * c[k]));
  }
}

void compare_block(const Comparison& all, Index block, V* values, Best* of_targets) {
  const ComparedSide &source = all.source, &target = all.target;
  const Index begin = source.first[block], sources = source.first[block + 1] - begin;
  const Index start = target.first[block], targets = target.first[block + 1] - start;
  V *const along = values + all.value_dimensions, *const across = along + all.frame_dimensions;
  for (Index j = 0; j < targets; ++j) of_targets[j] = {kUnlike, 0};

  for (Index i = 0; i < sources; i += kLanes) {
    const Index *vertices = source.vertices + begin + i, left = sources - i;
    transpose(source.values, all.value_dimensions, vertices, left, values);
    transpose(source.along, all.frame_dimensions, vertices, left, along);
    transpose(source.across, all.frame_dimensions, vertices, left, across);
    float places[kLanes], extra[kLanes] = {};
    for (int lane = 0; lane < kLanes; ++lane) places[lane] = minimum(i + lane, sources - 1);
    Best best{kUnlike, 0};
    for (Index j = 0; j < targets; j += 2) {
      const Index* two = target.vertices + start + j;
      V costs[2];
      unlikeness(all, values, along, across, {two[0], two[j + 1 < targets]}, costs);
      for (Index k = 0; k < 2 && j + k < targets; ++k) {
        for (int lane = 0; all.extra && lane < kLanes; ++lane)
          extra[lane] = all.extra[Index(places[lane]) * targets + j + k];
        const V cost = costs[k] + V::load(extra);
        best.offer(cost, float(j + k)), of_targets[j + k].offer(cost, V::load(places));
      }
    }
    for (int lane = 0; lane < kLanes && lane < left; ++lane) {
      source.partner[begin + i + lane] = Index(best.place[lane]);
      source.cost[begin + i + lane] = best.cost[lane];
    }
  }

  for (Index j = 0; j < targets; ++j) {
    const Best& best = of_targets[j];
    std::pair<float, float> least{best.cost[0], best.place[0]};
    for (int lane = 1; lane < kLanes; ++lane)
      if (const std::pair each{best.cost[lane], best.place[lane]}; each < least) least = each;
    target.cost[start + j] = least.first, target.partner[start + j] = Index(least.second);
  }
}

}  // namespace

LIFTCORE_CPU_KERNEL
most_alike(const Comparison& all, const Control& control) {
  Index most_targets = 0;
  for (Index block = 0; block < all.blocks; ++block)
    most_targets = maximum(most_targets, all.target.first[block + 1] - all.target.first[block]);
  Team team(control, all.blocks);
  Scratch<V> transposed(team, all.value_dimensions + 2 * all.frame_dimensions);
  Scratch<Best> of_targets(team, most_targets);
  return team.run(all.blocks, [&](Index block, int worker) {
    compare_block(all, block, transposed.of(worker), of_targets.of(worker));
  });
}

}  // namespace liftcore
