// Continuous max-flow for labels without an order on a GPU.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "max_flow/potts_math.hpp"

#define LIFTCORE_MODEL_TYPE PottsFlow

#include "labelling/relaxation_passes.cuh"
