// One iteration of the primal-dual method. Only TGV has slopes and stresses.
#pragma once

namespace liftcore {

struct PdhgStep {
  double image, slope, dual, stress;  // step sizes
  double extrapolation, relaxation;
};

}  // namespace liftcore
