// The entry points of vector-valued lifting on the CPU. All return false if they were stopped.
#pragma once

#include "common/team.hpp"
#include "vector_lifting/problem.hpp"

namespace liftcore {

inline Index scratch_bytes(const VectorProblem& problem) {
  return VectorScratch(problem, nullptr).size;
}

// kStepColumns stands for `iterations` whole steps, of which the last is not over-relaxed.
bool run_vector_pass(const VectorProblem&, const VectorState&, VectorStep, int pass,
                     Index iterations, const Control&);

// Writes the costs [pixel][y][x] of `count` pixels.
bool tabulate_matches(const Matches&, Index first_pixel, Index count, std::uint8_t* costs,
                      const Control&);

}  // namespace liftcore
