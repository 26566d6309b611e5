"""The memory that PrimalDual takes."""

from __future__ import annotations

import math

from liftcore.core.memory import MemoryNeed
from liftcore.core.rows import pitch_of
from liftcore.operators.measurement import Sizes
from liftcore.solvers.primal_dual.buffers import slot_count

# Of a value of the image: its data in both precisions, the start, and two answers.
BYTES_PER_VALUE = 45


# Of a confidence or a limit that varies, in the user's units and in both precisions.
BYTES_PER_FIELD_VALUE = 26


# Of ADMM's copies of the image, and the Poisson solve that gives a bound through an operator.
BYTES_PER_BOUND_VALUE = 100

# Of the repair that gives a bound for TGV, for each slot of the state.
BYTES_PER_REPAIRED_SLOT = 10


def state_bytes(sizes: Sizes, second_order: bool) -> int:
    """In float32."""
    slots = slot_count(max(sizes.axes, 2), second_order)
    return 4 * slots * math.prod(sizes.shape[:3]) * pitch_of(sizes.shape[3], 16)


def memory_need(sizes: Sizes, second_order: bool, has_margin: bool) -> MemoryNeed:
    pointwise = not sizes.operator_bytes
    fields = sizes.uneven_trust + 2 * (pointwise and has_margin)
    each = BYTES_PER_VALUE + BYTES_PER_FIELD_VALUE * fields
    each += BYTES_PER_BOUND_VALUE * (not pointwise and not second_order)
    if second_order and (sizes.uneven_trust or not pointwise):
        each += BYTES_PER_REPAIRED_SLOT * slot_count(max(sizes.axes, 2), True)
    on_host = each * sizes.values + sizes.operator_bytes + sizes.data_bytes
    return MemoryNeed(state_bytes(sizes, second_order) + 12 * sizes.values, on_host)
