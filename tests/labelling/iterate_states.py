"""Puts the first-order relaxations' buffers into the hands of tests."""

import enum

import numpy as np

import liftcore as lc
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.iterates import CellBuffers
from liftcore.solvers.lifting import convex_relaxation
from liftcore.solvers.lifting.convex_relaxation import ConvexRelaxation
from liftcore.solvers.max_flow import models as flows
from liftcore.solvers.sublabel import models as sublabels


class Model(enum.Enum):
    CONVEX = convex_relaxation.CONVEX
    LAYERED_FLOW = flows.LAYERED_FLOW
    TWO_LABEL_FLOW = flows.TWO_LABEL_FLOW
    SAMPLED_SUBLABELS = sublabels.SAMPLED_SUBLABELS
    QUADRATIC_SUBLABELS = sublabels.QUADRATIC_SUBLABELS


def relaxation_of(case, model, device):
    if model is Model.CONVEX:
        solver = case.solver(device=device)
        return solver, ConvexRelaxation(solver._backend, solver._problem, solver._incumbent)
    flow = model in (Model.LAYERED_FLOW, Model.TWO_LABEL_FLOW)
    solver = (
        case.solver(lc.ContinuousMaxFlow, device=device) if flow else case.solver(device=device)
    )
    return solver, solver._method


def started_cells(solver, relaxation, real_bytes):
    cells = CellBuffers(solver._backend, relaxation.source, real_bytes)
    cells.start(relaxation._start())
    return cells


def by_pixel(solver, cells):
    """A copy of the state, as (pixel, slot)."""
    layout = cells.layout
    tiles = on_host(cells.data).reshape(layout.shape)
    rows = np.moveaxis(tiles, 2, 3).reshape(layout.rows, -1, layout.slots)
    return rows[:, : layout.width].reshape(-1, layout.slots).copy()


def set_by_pixel(cells, state):
    """On the CPU."""
    rows, tiles, slots, lanes = cells.layout.shape
    padded = np.zeros((rows, tiles * lanes, slots))
    padded[:, : cells.layout.width] = state.reshape(rows, -1, slots)
    cells.data[:] = np.moveaxis(padded.reshape(rows, tiles, lanes, slots), 3, 2).ravel()
