// The first look at a cost volume.
#pragma once

#include "common/team.hpp"
#include "labelling/problem.hpp"

namespace liftcore {

// Writes each pixel's least cost, NaN if it has a NaN and 0 outside the mask, and its first label
// of that cost, unless `least` is null. `fingerprint` tells, later, whether the volume is still the
// same. Returns false if it was stopped.
bool scan_cost(const Problem& problem, double* least, std::int32_t* cheapest,
               std::uint64_t& fingerprint, const Control& control);

}  // namespace liftcore
