// The relaxation of isotropic quadratic, Huber and Lipschitz terms on a GPU.
// Variants: AXES=2,3 REAL_BYTES=4,8
#include "lifting/convex_math.hpp"

#define LIFTCORE_MODEL_TYPE ConvexColumns

#include "labelling/relaxation_passes.cuh"
