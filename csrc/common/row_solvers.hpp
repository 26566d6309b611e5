// The CPU's entry points for the solvers on a RowGrid. Each takes its problem's struct, and runs a
// pass `count` times. It returns false if it was stopped.
#pragma once

#include "common/team.hpp"

namespace liftcore {

struct RowSolver {
  Index problem_bytes;
  bool (*run)(const void* problem, int pass, Index count, const Control&);
};

extern const RowSolver kManifoldSolver, kCurvatureSolver, kMultigridSolver;

}  // namespace liftcore
