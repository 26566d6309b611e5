// Finds candidate motions and their costs: PatchMatch, and the collection of its neighbours' finds.
// See Barnes, Shechtman, Finkelstein and Goldman, "PatchMatch" (2009).
#include <algorithm>

#include "common/team.hpp"
#include "flow/frames.hpp"
#include "lifting/label_lanes_math.hpp"

namespace liftcore {
namespace {

class Random {
 public:
  // From -radius to radius.
  int within(int radius) {
    state_ = state_ * 6364136223846793005u + 1442695040888963407u;
    return static_cast<int>((state_ >> 32) * (2 * radius + 1) >> 32) - radius;
  }

 private:
  std::uint64_t state_ = 0;
};

}  // namespace

// Improves `flow`, which is [y or x][node], by its neighbours' motions and by random ones.
LIFTCORE_CPU_KERNEL
patch_match(const Frames& given, int radius, int sweeps, std::int16_t* flow,
            const Control& control) {
  const Frames frames = given;
  const Index rows = frames.rows(), columns = frames.columns(), nodes = rows * columns;
  Short *down = flow, *across = flow + nodes;
  Zeros<int> costs(nodes);
  Random random;
  Team team(control, 1);
  for (int sweep = 0; sweep < sweeps; ++sweep)
    for (Index done = 0; done < rows; ++done) {
      if (team.stopping(0)) return false;
      const int way = sweep % 2 ? -1 : 1;
      const Index row = way > 0 ? done : rows - 1 - done;
      for (Index passed = 0; passed < columns; ++passed) {
        const Index column = way > 0 ? passed : columns - 1 - passed, node = row * columns + column;
        const Patch patch(frames, row, column);
        if (sweep == 0) costs[node] = patch.cost(down[node], across[node]);
        const auto consider = [&](int v, int u) {
          if ((v == down[node] && u == across[node]) || !frames.allows(v, u)) return;
          if (!patch.stays_in_view(v, u)) return;  // or any poor match would flee the frame
          const int cost = patch.cost(v, u);
          if (cost < costs[node]) costs[node] = cost, down[node] = v, across[node] = u;
        };
        if (passed > 0) consider(down[node - way], across[node - way]);
        if (done > 0) consider(down[node - way * columns], across[node - way * columns]);
        for (int reach = radius; reach > 0; reach /= 2) {
          const int v = down[node] + random.within(reach);
          consider(v, across[node] + random.within(reach));
        }
      }
    }
  return true;
}

// Gives each node the first distinct motions that the `proposals` lead to, and their costs.
// `fields` is [field][y or x][row][column], on a grid of `field_step` pixels. A proposal names a
// field, how many rows and columns away to look in it, and what to add along y and x.
LIFTCORE_CPU_KERNEL
collect_candidates(const Frames& given, const std::int16_t* fields, Index field_step,
                   const std::int32_t* proposals, Index count, std::int16_t* motions,
                   std::int16_t* cost, const Control& control) {
  const Frames frames = given;
  const Index rows = divide_up(frames.height, field_step),
              columns = divide_up(frames.width, field_step);
  Team team(control, 1 + frames.rows() * frames.columns() / 5000);
  return team.run(frames.rows(), [&](Index row, int) {
    const Index field_row = row * frames.step / field_step;
    Short found[2][kCandidates];
    std::int32_t keys[kCandidates];
    int distinct = 0;
    for (Index column = 0, latest = -1; column < frames.columns(); ++column) {
      const Index field_column = column * frames.step / field_step;
      if (field_column != latest) distinct = 0;
      for (Index i = 0; field_column != latest && i < count && distinct < kCandidates; ++i) {
        const std::int32_t* proposal = proposals + 5 * i;
        const Short* source = fields + proposal[0] * 2 * rows * columns +
                              std::clamp<Index>(field_row + proposal[1], 0, rows - 1) * columns +
                              std::clamp<Index>(field_column + proposal[2], 0, columns - 1);
        const Short v =
            std::clamp(source[0] + proposal[3], -frames.farthest[0], frames.farthest[0]);
        const Short u = std::clamp(source[rows * columns] + proposal[4], -frames.farthest[1],
                                   frames.farthest[1]);
        const std::int32_t key = v * 0x10000 + u;
        int seen = 0;
        if (i == 0) std::fill_n(found[0], kCandidates, v), std::fill_n(found[1], kCandidates, u);
        LIFTCORE_FOR (int k = 0; k < distinct; ++k) seen |= keys[k] == key;
        if (!seen) keys[distinct] = key, found[0][distinct] = v, found[1][distinct++] = u;
      }
      latest = field_column;
      const Index node = row * frames.columns() + column;
      std::memcpy(motions + node * 2 * kCandidates, found, sizeof found);
      const Patch patch(frames, row, column);
      Short* own = cost + node * kCandidates;
      for (int k = 0; k < kCandidates; ++k)
        own[k] = k < distinct ? patch.cost(found[0][k], found[1][k]) : own[0];
    }
  });
}

// Writes each node's cost under `flow`.
LIFTCORE_CPU_KERNEL
price_flow(const Frames& frames, const std::int16_t* flow, std::int16_t* cost, const Control&) {
  const Index columns = frames.columns(), nodes = frames.rows() * columns;
  for (Index node = 0; node < nodes; ++node)
    cost[node] = Patch(frames, node / columns, node % columns).cost(flow[node], flow[nodes + node]);
  return true;
}

}  // namespace liftcore
