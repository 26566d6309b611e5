"""Vector-valued lifting on a GPU: see csrc/vector_lifting/vector.cu."""

from __future__ import annotations

from liftcore.runtime.cpu import load_kernels as host_kernels
from liftcore.runtime.cuda.device import DeviceKernels
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import load_kernels
from liftcore.runtime.cuda.sources import Variant
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.lifting.cuda_layouts import WARP, striding_warps
from liftcore.solvers.vector_lifting.structs import Pass, VectorProblem, VectorState, VectorStep

# The pixels of one rank go in parallel: see VectorState::period.
PERIOD = 32


def variant(axes: int) -> Variant:
    return Variant("vector_lifting/vector.cu", (("AXES", max(axes, 2)),))


class CudaVectorKernels(DeviceKernels):
    def __init__(self, gpu: Gpu, axes: int) -> None:
        super().__init__(gpu)
        self._kernels = load_kernels(gpu, variant(axes))

    def prepare(self, problem: VectorProblem, state: VectorState) -> int:
        each = host_kernels().vector_scratch_bytes(problem)
        self._warps = striding_warps(problem.pixels, each)
        self._scratch = self.arena.zeros(self._warps * each, "u1")
        state.scratch, state.period = self._scratch.pointer, PERIOD
        return self._warps

    def run(
        self, problem: VectorProblem, state: VectorState, step: VectorStep, which: Pass, count: int
    ) -> None:
        def launch(kernel: Pass, warps: int = self._warps) -> None:
            threads = WARP * min(warps, self._warps)
            self._kernels.launch(f"vector_{kernel.name.lower()}", threads, problem, state, step)

        if which is Pass.STEP_COLUMNS:
            # These kernels know no zones, and take all rows once the halo is there.
            for left in reversed(range(count * (problem.own.zone != Zone.INTERIOR))):
                step.relaxation = step.relaxation if left else 1
                launch(Pass.STEP_COLUMNS)
                if problem.penalty or problem.coupling:  # else the radii are fixed
                    launch(Pass.MEASURE_EXCESS)
                    launch(Pass.STEP_RADII, -(-problem.pixels // WARP))
                launch(Pass.STEP_FLOWS)
        elif which in (Pass.SEND, Pass.CHOOSE):
            ranks = range(min(state.period, sum(problem.shape) - 2 + problem.own.origin))
            for rank in reversed(ranks) if step.backward else ranks:
                step.rank = rank
                launch(which, problem.pixels // problem.shape[0] * -(-problem.shape[0] // PERIOD))
        else:
            launch(which)
