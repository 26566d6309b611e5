#include "max_flow/flow_math.hpp"
#include "labelling/relaxation_passes.hpp"

namespace liftcore {

CellKernels layered_flow_kernels() { return kernels_of<LayeredFlow>(); }
CellKernels two_label_flow_kernels() { return kernels_of<TwoLabelFlow>(); }

}  // namespace liftcore
