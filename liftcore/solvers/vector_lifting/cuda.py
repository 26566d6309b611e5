"""The launches of vector lifting on a GPU: see csrc/vector_lifting/vector.cu."""

from __future__ import annotations

import numpy as np

from liftcore.runtime.arguments import Struct
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import WARP, striding_warps
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.vector_lifting.problem import VectorProblem

# The pixels of one colour go in parallel: see VectorState::period.
PERIOD = 32


class CudaPasses:
    """Launches what is one kernel on the CPU. It sets the state's period and scratch memory."""

    def __init__(self, device: Device, problem: Struct, state: Struct) -> None:
        self._kernels = device.kernels("vector_lifting/vector", AXES=max(problem.axes, 2))
        sizes = VectorProblem.from_buffer_copy(problem)  # the CPU reads none of its buffers
        each = np.zeros((), np.int64)
        Cpu(1).kernels("vector_lifting/vector").launch("scratch_bytes", sizes, each)
        self.warps = striding_warps(problem.pixels, int(each))
        state.scratch, state.period = device.zeros(self.warps * int(each), "u1"), PERIOD

    def launch(
        self, name: str, problem: Struct, state: Struct, step: Struct, iterations: int = 1
    ) -> None:
        def start(kernel: str, warps: int = self.warps) -> None:
            self._kernels.launch(
                kernel, problem, state, step, threads=WARP * min(warps, self.warps)
            )

        if name == "vector_step":
            # These kernels know no zones, and take all rows once the halo is there.
            for left in reversed(range(iterations * (problem.own.zone != Zone.INTERIOR))):
                step.relaxation = step.relaxation if left else 1
                start("vector_step_columns")
                if problem.penalty or problem.coupling:  # else the radii are fixed
                    start("vector_measure_excess")
                    start("vector_step_radii", -(-problem.pixels // WARP))
                start("vector_step_duals")
        elif name in ("vector_send", "vector_choose"):
            colours = range(min(state.period, sum(problem.shape) - 2 + problem.own.origin))
            for colour in reversed(colours) if step.backward else colours:
                step.colour = colour
                start(name, problem.pixels // problem.shape[0] * -(-problem.shape[0] // PERIOD))
        else:
            start(name)
