"""The relaxations of flow_math.hpp and potts_math.hpp, in csrc/max_flow."""

from __future__ import annotations

from liftcore.solvers.labelling.relaxation import Tuning
from liftcore.solvers.labelling.relaxed_problem import Model

LAYERED_FLOW = Model("max_flow/layered", fixed_slots=2, slots_per_level=4, first_settled=3)
TWO_LABEL_FLOW = Model("max_flow/two_label", fixed_slots=0, slots_per_level=3, first_settled=2)
POTTS_FLOW = Model("max_flow/potts", fixed_slots=6, slots_per_level=3, first_settled=2)

TUNINGS = {
    TWO_LABEL_FLOW: Tuning(step_ratio=1.0, slack_ratio=0.5, relaxation=1.8, least_share=1e-3),
    POTTS_FLOW: Tuning(step_ratio=1.0, slack_ratio=0.5, relaxation=1.8, least_share=1e-3),
    LAYERED_FLOW: Tuning(step_ratio=1.5, slack_ratio=3.0, relaxation=1.0, least_share=0.5),
}


def flow_model(labels: int, ordered: bool) -> Model:
    return TWO_LABEL_FLOW if labels == 2 else LAYERED_FLOW if ordered else POTTS_FLOW
