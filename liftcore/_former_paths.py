"""Keeps old pickles readable: a pickle names the module that defined its class when it was made."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from liftcore.core.result import Record
from liftcore.operators import Radon, matrices

# Modules that a release had and that are gone, with their public names.
FORMER = {
    "pieces": "QuadraticPieces",
    "regularizers": "TGV TV Huber Lipschitz Quadratic",
    "result": "ConvergenceWarning Record Result",
    "solvers.half_quadratic": "HalfQuadratic",
    "solvers.lifting.cost_strips": "CostStrips",
    "solvers.product_solver": "MatchResult",
    "solvers.reweighted": "SmoothedResult",
    "solvers.smoothing_newton": "SmoothingNewton",
    "tasks.denoise": "DenoiseResult denoise",
    "tasks.match": "match_shapes",
    "tasks.morph": "interpolate_shapes",
    "tasks.priors": "RestoreResult",
    "tasks.reconstruct": "reconstruct",
    "tasks.restore": "deblur dequantize inpaint zoom",
}


def register(public: dict[str, Any]) -> None:
    entries = public | {"Record": Record}
    for path, names in FORMER.items():
        module = sys.modules[f"liftcore.{path}"] = ModuleType(f"liftcore.{path}")
        vars(module).update({name: entries[name] for name in names.split()})
    matrices.Radon = Radon  # type: ignore[attr-defined]
