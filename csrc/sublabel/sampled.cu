// Sublabel lifting of a sampled cost on a GPU.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "sublabel/sublabel_math.hpp"

#define LIFTCORE_MODEL_TYPE SampledSublabels

#include "labelling/relaxation_passes.cuh"
// After the passes, whose threads it uses.
#include "sublabel/value_energy.cuh"
