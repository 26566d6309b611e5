"""Puts the first-order relaxations' buffers into the hands of tests."""

import enum
from unittest import mock

import numpy as np

import liftcore as lc
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.lifting import convex_relaxation
from liftcore.solvers.lifting.convex_relaxation import ConvexRelaxation
from liftcore.solvers.max_flow import models as flows
from liftcore.solvers.sublabel import models as sublabels
from liftcore.solvers.sublabel.inputs import SampledInputs


class Model(enum.Enum):
    CONVEX = convex_relaxation.CONVEX
    LAYERED_FLOW = flows.LAYERED_FLOW
    TWO_LABEL_FLOW = flows.TWO_LABEL_FLOW
    SAMPLED_SUBLABELS = sublabels.SAMPLED_SUBLABELS
    QUADRATIC_SUBLABELS = sublabels.QUADRATIC_SUBLABELS


def relaxation_alone():
    """Within this, a sampled cost goes straight to its relaxation, with no cells before it."""
    return mock.patch.object(SampledInputs, "_in_cells", False)


def relaxation_of(case, model, device):
    if model is Model.CONVEX:
        solver = case.solver(device=device)
        return solver, ConvexRelaxation(
            solver._backend, solver._problem, solver._method.incumbent, 0
        )
    flow = (lc.ContinuousMaxFlow,) if model in (Model.LAYERED_FLOW, Model.TWO_LABEL_FLOW) else ()
    with relaxation_alone():
        solver = case.solver(*flow, device=device)
    return solver, solver._method


def started_iterates(solver, relaxation, real_bytes):
    iterates = Iterates(solver._backend, relaxation.source, real_bytes)
    iterates.start(relaxation._start())
    return iterates


def by_pixel(solver, iterates):
    """A copy of the state, as (pixel, slot)."""
    layout = iterates.layout
    tiles = on_host(iterates.data).reshape(layout.shape)
    rows = np.moveaxis(tiles, 2, 3).reshape(layout.rows, -1, layout.slots)
    return rows[:, : layout.width].reshape(-1, layout.slots).copy()


def set_by_pixel(iterates, state):
    """On the CPU."""
    rows, tiles, slots, lanes = iterates.layout.shape
    padded = np.zeros((rows, tiles * lanes, slots))
    padded[:, : iterates.layout.width] = state.reshape(rows, -1, slots)
    iterates.data[:] = np.moveaxis(padded.reshape(rows, tiles, lanes, slots), 3, 2).ravel()
