// Continuous max-flow for two labels on a GPU.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "max_flow/flow_math.hpp"

#define LIFTCORE_MODEL_TYPE TwoLabelFlow

#include "labelling/relaxation_passes.cuh"
