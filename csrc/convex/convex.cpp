#include "convex/convex_math.hpp"
#include "relaxation/cell_passes.hpp"

namespace liftcore {

CellKernels convex_kernels() { return kernels_of<ConvexColumns>(); }

}  // namespace liftcore
