"""The two relaxations of csrc/sublabel/sublabel_math.hpp, and the energy of their answers."""

from __future__ import annotations

import enum

import numpy as np

from liftcore.runtime.buffers import Buffer
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.problem import Answer
from liftcore.solvers.labelling.relaxed_problem import Model

SAMPLED_SUBLABELS = Model("sublabel/sampled", fixed_slots=0, slots_per_level=6, first_settled=3)
QUADRATIC_SUBLABELS = Model("sublabel/quadratic", fixed_slots=0, slots_per_level=9, first_settled=3)


class CostKind(enum.IntEnum):
    """Where the cost of a continuous value comes from: see csrc/sublabel/value_energy.hpp."""

    SAMPLES = 0
    PIECES = 1
    ENVELOPES = 2
    NONE = 3  # which leaves the regulariser


def value_energy(
    backend: LabellingBackend, iterates: Iterates, kind: CostKind, candidate: Answer, known: Answer
) -> float:
    """Replace forbidden values, at worst by `known` ones. The least costs are left out."""
    allowed = backend.on_device(known)

    def own_energy(values: Buffer) -> float:
        if not backend.device.on_gpu:
            iterates.launch("value_energy", kind, values, allowed, energy := np.zeros(()))
            return float(energy)
        for variation in 0, 1:
            iterates.launch("sum_values", kind, values, allowed, variation, iterates.parts)
        return iterates.summed_parts().relaxed

    own = backend.written(candidate, own_energy)
    return own if backend.slab is None else backend.slab.ranks.totals([own])[0]
