// Continuous max-flow for labels without an order on the CPU.
#include "max_flow/potts_math.hpp"

#define LIFTCORE_MODEL_TYPE PottsFlow

#include "labelling/relaxation_passes.hpp"
