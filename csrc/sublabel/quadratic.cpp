// Sublabel lifting of quadratic pieces on the CPU.
#include "sublabel/sublabel_math.hpp"

#define LIFTCORE_MODEL_TYPE QuadraticSublabels

#include "labelling/relaxation_passes.hpp"
