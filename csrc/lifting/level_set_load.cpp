// Turns the user's problem into the tiles that the primal-dual method works on.
#include "common/pack.hpp"
#include "lifting/level_set_math.hpp"
#include "lifting/level_sets.hpp"

namespace liftcore {
namespace {

template <class Real, int Lanes, int Axes>
class LevelSetLoader {
  using Tiles = LevelSetTiles<Real, Lanes, Axes>;

 public:
  LevelSetLoader(const Problem& problem, const LevelSets& level_sets, const std::int32_t* start,
                 const Messages* messages)
      : problem_(problem),
        level_sets_(level_sets),
        tiles_(problem, level_sets),
        steps_(problem, level_sets),
        start_(start),
        messages_(messages) {}

  bool run(const Control& control) const {
    Team team(control, useful_threads(problem_));
    const Index tiles = tiles_.rows() * tiles_.per_row;
    team.claim_pages(tiles_.cells, (tiles_.records(tiles) - tiles_.cells) * sizeof(Real));
    return team.run(tiles_.rows(), [&](Index row, int worker) {
      for (Index column = 0; column < tiles_.per_row; ++column) {
        if (column % 64 == 63 && team.stopping(worker)) return;
        const Index tile = row * tiles_.per_row + column;
        if (start_) tiles_.windows[tile] = {0, static_cast<std::int32_t>(problem_.labels - 1)};
        for (int lane = 0; lane < Lanes; ++lane) {
          const Index at[3] = {column * Lanes + lane, row % tiles_.height, row / tiles_.height};
          if (!problem_.contains(at)) continue;
          with_cost(problem_, [&](auto cost) LIFTCORE_LAMBDA {
            load_column(cost, problem_.pixel(at), tiles_.records(tile) + lane);
          });
          tiles_.load_constants(problem_, at, tiles_.constants(tile) + lane);
          if (messages_) load_duals(at, tiles_.records(tile) + lane);
        }
        if (messages_) project_duals(tile);
      }
    });
  }

 private:
  template <class Cost>
  void load_column(const Cost* cost, Index pixel, Real* records) const {
    const Index labels = problem_.labels;
    const double least = problem_.least[pixel];
    const Tiles tiles = tiles_;
    for (Index l = 0; l < labels; ++l)
      records[l * Tiles::kRecord + kCost * Lanes] = tiles.cost(cost[pixel * labels + l] - least);
    for (Index l = 0; start_ && l <= start_[pixel]; ++l)
      records[l * Tiles::kRecord + kColumn * Lanes] = 1;
  }

  // After a backward sweep, the 16-bit message that a pixel has from the next one is minus the dual
  // across their edge, times the label step and the inverse spacing.
  void load_duals(const Index (&at)[3], Real* records) const {
    const int lanes = messages_->lanes, lane = at[1] % lanes;
    const Bands bands(problem_, lanes);
    const Index tile = bands.tile(at[2] * bands.per_plane + at[1] / lanes, at[0] + 1 + lane);
    const Index levels = problem_.labels - 1;
    for (int axis = 0; axis < Axes; ++axis) {
      const std::int16_t* message = static_cast<const std::int16_t*>(messages_->current[axis]) +
                                    (tile + bands.edge_offset(axis)) * levels * lanes + lane;
      const double scale = -messages_->scale.unit / level_sets_.unit / tiles_.inverse_spacing[axis];
      for (Index l = 1; l <= levels; ++l)
        records[l * Tiles::kRecord + (kDual + axis) * Lanes] =
            static_cast<Real>(message[(l - 1) * lanes] * scale);
    }
  }

  void project_duals(Index tile) const {
    using V = Pack<Real, Lanes>;
    const V radius = V::load(tiles_.constants(tile) + kRadius * Lanes);
    for (Index l = 1; l < problem_.labels; ++l) {
      Real* stored = tiles_.records(tile) + l * Tiles::kRecord + kDual * Lanes;
      const V per_step(static_cast<Real>(1 / maximum(steps_[l], kLeastWarmStep)));
      V dual[Axes];
      for (int axis = 0; axis < Axes; ++axis)
        dual[axis] = V::load(stored + axis * Lanes) * per_step;
      const V shrink = shrink_factor(squared_norm(dual), radius);
      for (int axis = 0; axis < Axes; ++axis) (dual[axis] * shrink).store(stored + axis * Lanes);
    }
  }

  const Problem problem_;
  const LevelSets level_sets_;
  const Tiles tiles_;
  const LabelSteps steps_;
  const std::int32_t* start_;
  const Messages* messages_;
};

}  // namespace

// Fills the costs and constants. With a `start`, also sets the columns to that labelling, and with
// `messages`, the duals to theirs.
LIFTCORE_CPU_KERNEL
load_level_sets(const Problem& problem, const LevelSets& level_sets, const std::int32_t* start,
                const Messages* messages, const Control& control) {
  return with_level_set_types<kLanes>(problem, level_sets, [&](auto real, auto lanes, auto axes) {
    const LevelSetLoader<decltype(real), lanes.value, axes.value> loader(problem, level_sets, start,
                                                                         messages);
    return loader.run(control);
  });
}

}  // namespace liftcore
