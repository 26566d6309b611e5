// Continuous max-flow for two labels on the CPU.
#include "max_flow/flow_math.hpp"

#define LIFTCORE_MODEL_TYPE TwoLabelFlow

#include "labelling/relaxation_passes.hpp"
