// The primal-dual method for isotropic TV on the CPU: the buffers and the entry points.
#pragma once

#include "common/team.hpp"
#include "lifting/messages.hpp"
#include "lifting/problem.hpp"

namespace liftcore {

// The labels, both ends included, among which a tile's pixels may move. Elsewhere v is 0 or 1 and
// has no gradient, so iterations skip those cells.
struct Window {
  std::int32_t lowest, highest;
};

// A tile is `lanes` neighbouring pixels of a row. For each label it holds the fields below, and
// after the last label one more such record, of per-pixel constants.
enum Field { kCost, kColumn, kFlow };         // kFlow + axis
enum PixelConstant { kRadius, kTau, kGain };  // kGain + axis; tau is 0 for pixels outside

struct Surfaces {
  int lanes;        // kLanes, or 1 for grids too thin to fill them
  int real_bytes;   // sizeof(Real)
  double unit;      // the energy that 1.0 stands for
  void* cells;      // Real [row][tile][label][field][lane]
  Window* windows;  // [row][tile]
};

struct SurfaceTotals {
  double relaxed_energy;  // all in the user's units, less the pixels' least costs
  double bound;
  // The gap between them has three parts:
  double primal_slack;  // mass on labels that are not their window's best
  double dual_slack;    // flows that do not follow the gradient at full length
  double window_slack;  // better labels outside the windows
  double active_cells;
};

// Fills the costs and constants. With a `start`, also sets the columns to that labelling, and with
// `messages`, the flows to theirs.
bool load_surfaces(const Problem& problem, const Surfaces& surfaces, const std::int32_t* start,
                   const Messages* messages, const Control& control);

// Over-relaxed iterations and then a plain one, which leaves columns and flows feasible. `balance`
// lengthens the dual step and shortens the primal one.
bool step_surfaces(const Problem& problem, const Surfaces& surfaces, Index iterations,
                   double balance, const Control& control);

// Evaluates both sides in float64, thresholds the columns into `labelling`, and moves each window
// to the labels in use and those whose reduced cost undercuts them. A label leaves when it is worse
// by `margin` times the weights of the pixel's edges.
bool certify_surfaces(const Problem& problem, const Surfaces& surfaces, double threshold,
                      double margin, std::int32_t* labelling, SurfaceTotals& totals,
                      const Control& control);

// Addresses, and the problem's geometry in the working units: the widest label step is 1, and so
// is the largest inverse spacing.
template <class Real, int Lanes, int Axes>
struct SurfaceTiles {
  static constexpr Index kRecord = (kFlow + Axes) * Lanes;

  Real* cells;
  Window* windows;
  Index labels, per_row, height, depth;
  double weight_scale;  // from the user's weights to radii
  double inverse_spacing[Axes];
  std::vector<double> steps;  // [l]: from label l - 1 to l

  SurfaceTiles(const Problem& problem, const Surfaces& surfaces)
      : cells(static_cast<Real*>(surfaces.cells)),
        windows(surfaces.windows),
        labels(problem.labels),
        per_row(divide_up(problem.shape[0], Lanes)),
        height(problem.shape[1]),
        depth(problem.shape[2]),
        steps(labels) {
    const double widest = problem.widest_step();
    for (Index l = 1; l < labels; ++l) steps[l] = problem.step(l - 1) / widest;
    double finest = 0;
    for (int axis = 0; axis < Axes; ++axis) finest = maximum(finest, problem.inverse_spacing[axis]);
    for (int axis = 0; axis < Axes; ++axis)
      inverse_spacing[axis] = problem.inverse_spacing[axis] / finest;
    weight_scale = widest * finest / surfaces.unit;
  }

  Index rows() const { return height * depth; }
  Real* records(Index tile) const { return cells + tile * (labels + 1) * kRecord; }
  Real* constants(Index tile) const { return records(tile) + labels * kRecord; }

  // The tiles before and after along each axis; at a border, the tile itself.
  void neighbours(Index row, Index column, Index (&before)[Axes], Index (&after)[Axes]) const {
    const Index tile = row * per_row + column;
    const Index position[3] = {column, row % height, row / height};
    const Index length[3] = {per_row, height, depth}, stride[3] = {1, per_row, per_row * height};
    for (int axis = 0; axis < Axes; ++axis) {
      before[axis] = position[axis] > 0 ? tile - stride[axis] : tile;
      after[axis] = position[axis] + 1 < length[axis] ? tile + stride[axis] : tile;
    }
  }

  // The labels between which the forward differences of a tile can be other than zero.
  Window gradient_window(Index tile, const Index (&after)[Axes]) const {
    Window all = windows[tile];
    if (all.lowest > all.highest) return all;
    for (int axis = 0; axis < Axes; ++axis) {
      all.lowest = minimum(all.lowest, windows[after[axis]].lowest);
      all.highest = maximum(all.highest, windows[after[axis]].highest);
    }
    return all;
  }
};

// Calls visit(Real, lanes, axes) with the type and constants that `surfaces` stands for.
template <int Lanes, class Visitor>
auto with_surface_types(const Problem& problem, const Surfaces& surfaces, Visitor visit) {
  const auto with_real = [&](auto lanes, auto axes) {
    return surfaces.real_bytes == 4 ? visit(float(), lanes, axes) : visit(double(), lanes, axes);
  };
  const auto with_lanes = [&](auto axes) {
    return surfaces.lanes == 1 ? with_real(Constant<1>(), axes)
                               : with_real(Constant<Lanes>(), axes);
  };
  return problem.axes == 2 ? with_lanes(Constant<2>()) : with_lanes(Constant<3>());
}

}  // namespace liftcore
