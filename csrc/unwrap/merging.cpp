// Unwraps a phase by joining regions, the surest first, as in Boruvka's spanning tree.
//
// Each edge votes for the number of turns between its pixels. In a round, every region joins the
// neighbour about which its border votes most clearly. A cliff is thus crossed last, however long
// it is, and one bad edge cannot outvote a border.
#include <algorithm>
#include <numeric>
#include <vector>

#include "common/team.hpp"

namespace liftcore {
namespace {

using Region = std::int32_t;

struct Vote {
  Region first, second;
  std::int32_t turns;  // the second's, less the first's
  float weight, length;
};

// Union-find, in which each region knows its turns relative to its parent.
struct Forest {
  std::vector<Region> parent;
  std::vector<std::int32_t> turns;

  explicit Forest(Index count) : parent(count), turns(count) {
    std::iota(parent.begin(), parent.end(), 0);
  }

  // Also returns the turns relative to that root, and halves the path.
  Region root_of(Region region, std::int32_t& total) {
    for (total = 0; parent[region] != region; region = parent[region]) {
      turns[region] += turns[parent[region]];
      parent[region] = parent[parent[region]];
      total += turns[region];
    }
    return region;
  }

  // The same vote, between the roots and with the lower one first.
  Vote between_roots(Vote vote) {
    std::int32_t of_first, of_second;
    vote.first = root_of(vote.first, of_first), vote.second = root_of(vote.second, of_second);
    vote.turns += of_first - of_second;
    if (vote.first > vote.second) std::swap(vote.first, vote.second), vote.turns = -vote.turns;
    return vote;
  }

  void join(const Vote& vote) {
    const Vote roots = between_roots(vote);
    if (roots.first != roots.second)
      parent[roots.second] = roots.first, turns[roots.second] = roots.turns;
  }
};

// Drops the votes within a region, and adds up those that say the same.
void gather(std::vector<Vote>& votes, Forest& forest) {
  std::size_t kept = 0;
  for (const Vote& vote : votes)
    if (const Vote roots = forest.between_roots(vote); roots.first != roots.second)
      votes[kept++] = roots;
  votes.resize(kept);
  const auto key = [](const Vote& v) {
    return std::make_pair(std::int64_t(v.first) << 32 | v.second, v.turns);
  };
  std::sort(votes.begin(), votes.end(), [&](auto& a, auto& b) { return key(a) < key(b); });
  kept = 0;
  for (const Vote& vote : votes)
    if (kept && key(votes[kept - 1]) == key(vote))
      votes[kept - 1].weight += vote.weight, votes[kept - 1].length += vote.length;
    else
      votes[kept++] = vote;
  votes.resize(kept);
}

void join_surest(const std::vector<Vote>& votes, Forest& forest) {
  std::vector<float> clarity(forest.parent.size(), -1);
  std::vector<Index> chosen(forest.parent.size());
  for (std::size_t start = 0, end; start < votes.size(); start = end) {
    const Vote& pair = votes[start];
    std::size_t winner = start;
    float weight = 0, length = 0;
    for (end = start;
         end < votes.size() && votes[end].first == pair.first && votes[end].second == pair.second;
         ++end) {
      weight += votes[end].weight, length += votes[end].length;
      if (votes[end].weight > votes[winner].weight) winner = end;
    }
    // Between the border's sum and its mean, and less if it is of two minds.
    const float share = votes[winner].weight / weight;
    const float score = votes[winner].weight * share * share / root(length);
    for (const Region region : {pair.first, pair.second})
      if (!(score <= clarity[region])) clarity[region] = score, chosen[region] = winner;
  }
  for (std::size_t region = 0; region < chosen.size(); ++region)
    if (clarity[region] != -1) forest.join(votes[chosen[region]]);
}

}  // namespace

// `weights` and `steps` are [axis][pixel], for the edge to the pixel `strides[axis]` further on. An
// edge without weight does not exist.
LIFTCORE_CPU_KERNEL
merge_regions(const float* weights, const std::int32_t* steps, const Index* strides, int axes,
              Index pixels, std::int32_t* turns, const Control& control) {
  std::vector<Vote> votes;
  votes.reserve(axes * pixels);
  for (Index pixel = 0; pixel < pixels; ++pixel)
    for (int axis = 0; axis < axes; ++axis)
      if (const Index edge = axis * pixels + pixel; weights[edge] > 0)
        votes.push_back(
            {Region(pixel), Region(pixel + strides[axis]), steps[edge], weights[edge], 1});
  Forest forest(pixels);
  Team team(control, 1);
  while (!votes.empty()) {
    if (team.stopping(0)) return false;
    join_surest(votes, forest);
    gather(votes, forest);
  }
  for (Index pixel = 0; pixel < pixels; ++pixel) forest.root_of(pixel, turns[pixel]);
  return true;
}

}  // namespace liftcore
