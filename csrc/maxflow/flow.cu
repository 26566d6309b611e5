// The kernels of continuous max-flow.
#include "maxflow/flow_math.hpp"

#if LIFTCORE_KIND == 0
#define LIFTCORE_MODEL_TYPE LayeredFlow
#else
#define LIFTCORE_MODEL_TYPE TwoLabelFlow
#endif

#include "relaxation/cell_passes.cuh"
