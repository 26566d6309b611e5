// The order of a sweep on the CPU. Threads take one band each, and follow each other as a
// wavefront, so the result is that of one sequential sweep. Nothing here depends on the messages'
// type, and one copy serves all.
#pragma once

#include <algorithm>

#include "lifting/messages.hpp"

namespace liftcore {

class BandOrder {
 public:
  static constexpr Index kStepsPerReport = 8;

  // A band's place in the grid, and the bands around it in the direction of the sweep.
  struct Place {
    Index band, top, z;
    bool band_behind, band_ahead, plane_behind;
  };

  BandOrder(const Problem& problem, int lanes, const Control& control)
      : problem_(problem),
        bands_(problem, lanes),
        progress_(bands_.count),
        team_(control, minimum(bands_.count, useful_threads(problem))) {}

  const Team& team() const { return team_; }
  bool forward() const { return forward_; }

  // Calls visit(band, worker) for each band.
  LIFTCORE_OUTLINED bool sweep(bool forward, JobRef visit) {
    forward_ = forward;
    for (Progress& band : progress_) band.done = 0;
    return team_.run(bands_.count, [&](Index job, int worker) {
      visit(forward ? job : bands_.count - 1 - job, worker);
    });
  }

  LIFTCORE_OUTLINED Place place_of(Index band) const {
    const Index in_plane = band % bands_.per_plane, z = band / bands_.per_plane;
    const bool above = in_plane > 0, below = in_plane + 1 < bands_.per_plane;
    if (forward_) return {band, in_plane * bands_.lanes, z, above, below, z > 0};
    return {band, in_plane * bands_.lanes, z, below, above, z + 1 < problem_.shape[2]};
  }

  // Reports the steps that are `done`, and waits until the next few may go. Returns false if the
  // call was stopped.
  LIFTCORE_OUTLINED bool report_and_wait(const Place& place, Index done, int worker) {
    progress_[place.band].done.store(done, std::memory_order_release);
    const Index steps = minimum(done + kStepsPerReport, bands_.steps);
    const auto wait = [&](Index bands_back, Index target) {
      const Index band = forward_ ? place.band - bands_back : place.band + bands_back;
      return team_.wait_for(progress_[band].done, minimum(target, bands_.steps), worker);
    };
    if (steps % (8 * kStepsPerReport) == 0 && team_.stopping(worker)) return false;
    return (!place.band_behind || wait(1, steps + bands_.lanes)) &&
           (!place.plane_behind || wait(bands_.per_plane, steps));
  }

  void finish(Index band) { progress_[band].done.store(bands_.steps, std::memory_order_release); }

  // The label of the pixel below a tile's last lane, or 0 off the grid.
  LIFTCORE_OUTLINED std::int32_t label_below(const std::int32_t* labelling, const Place& place,
                                             Index step) const {
    const Index x = step - bands_.lanes, y = place.top + bands_.lanes;
    const bool on_grid = x >= 0 && x < problem_.shape[0] && y < problem_.shape[1];
    return on_grid ? labelling[problem_.pixel({x, y, place.z})] : 0;
  }

  // Of a tile's pixels in the next plane.
  LIFTCORE_OUTLINED void read_labels_behind(const std::int32_t* labelling, const Place& place,
                                            Index step, std::int32_t* labels) const {
    std::fill_n(labels, bands_.lanes, 0);
    if (place.plane_behind)
      for_each_lane(place, step, [&](Index lane, Index pixel) {
        labels[lane] = labelling[pixel + problem_.stride[2]];
      });
  }

  LIFTCORE_OUTLINED void write_labels(std::int32_t* labelling, const Place& place, Index step,
                                      const std::int32_t* labels) const {
    for_each_lane(place, step, [&](Index lane, Index pixel) { labelling[pixel] = labels[lane]; });
  }

 private:
  // Calls visit(lane, pixel) for the lanes of a tile that are on the grid.
  template <class Visitor>
  LIFTCORE_INLINE void for_each_lane(const Place& place, Index step, Visitor visit) const {
    const Index end = std::min({Index(bands_.lanes), step, problem_.shape[1] - place.top});
    const Index first = problem_.pixel({step - 1, place.top, place.z});
    const Index stride = problem_.stride[1] - problem_.stride[0];
    for (Index lane = maximum<Index>(step - problem_.shape[0], 0); lane < end; ++lane)
      visit(lane, first + lane * stride);
  }

  const Problem problem_;
  const Bands bands_;
  Zeros<Progress> progress_;
  Team team_;
  bool forward_ = true;
};

}  // namespace liftcore
