// The kernels of the isotropic quadratic, Huber and Lipschitz relaxations.
#include "lifting/convex_math.hpp"

#define LIFTCORE_MODEL_TYPE ConvexColumns

#include "labelling/relaxation_passes.cuh"
