// The entry points of each relaxation on the CPU. All return false if they were stopped.
#pragma once

#include "common/team.hpp"
#include "labelling/relaxation_math.hpp"

namespace liftcore {

struct CellKernels {
  // Fills the costs of cells that start as zeros or as narrower cells. With a `start`, also sets
  // the columns to that answer.
  bool (*load)(const Problem&, const Cells&, const void* start, const Control&);

  // The last iteration is not over-relaxed, which leaves the flows feasible.
  bool (*step)(const Problem&, const Cells&, Index iterations, int parts, double balance,
               double relaxation, const Control&);

  bool (*certify)(const Problem&, const Cells&, CellSums<double>&, const Control&);

  // Turns the certified columns into an answer for each pixel.
  bool (*round)(const Problem&, const Cells&, double threshold, void* answer, const Control&);
};

// Moves `mean` towards `data`, and leaves the share `kept` of their difference.
bool blend_cells(const Cells& mean, const void* data, Index count, double kept, const Control&);

CellKernels convex_kernels();
CellKernels layered_flow_kernels();
CellKernels two_label_flow_kernels();
CellKernels sampled_sublabel_kernels();
CellKernels quadratic_sublabel_kernels();

}  // namespace liftcore
