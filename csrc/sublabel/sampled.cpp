// Sublabel lifting of a sampled cost on the CPU.
#include "sublabel/sublabel_math.hpp"

#define LIFTCORE_MODEL_TYPE SampledSublabels

#include "labelling/relaxation_passes.hpp"
