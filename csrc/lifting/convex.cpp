#include "lifting/convex_math.hpp"
#include "labelling/relaxation_passes.hpp"

namespace liftcore {

CellKernels convex_kernels() { return kernels_of<ConvexColumns>(); }

}  // namespace liftcore
