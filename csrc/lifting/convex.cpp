// The relaxation of isotropic quadratic, Huber and Lipschitz terms on the CPU.
#include "lifting/convex_math.hpp"

#define LIFTCORE_MODEL_TYPE ConvexColumns

#include "labelling/relaxation_passes.hpp"
