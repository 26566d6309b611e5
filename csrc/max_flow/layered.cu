// The kernels of continuous max-flow.
#include "max_flow/flow_math.hpp"

#if LIFTCORE_KIND == 0
#define LIFTCORE_MODEL_TYPE LayeredFlow
#else
#define LIFTCORE_MODEL_TYPE TwoLabelFlow
#endif

#include "labelling/relaxation_passes.cuh"
