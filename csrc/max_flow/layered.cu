// Continuous max-flow for three or more labels on a GPU.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "max_flow/flow_math.hpp"

#define LIFTCORE_MODEL_TYPE LayeredFlow

#include "labelling/relaxation_passes.cuh"
