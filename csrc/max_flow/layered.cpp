// Continuous max-flow for three or more labels on the CPU.
#include "max_flow/flow_math.hpp"

#define LIFTCORE_MODEL_TYPE LayeredFlow

#include "labelling/relaxation_passes.hpp"
