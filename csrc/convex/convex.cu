// The kernels of the isotropic quadratic, Huber and Lipschitz relaxations.
#include "convex/convex_math.hpp"

#define LIFTCORE_MODEL_TYPE ConvexColumns

#include "relaxation/cell_passes.cuh"
