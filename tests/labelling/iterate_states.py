"""Puts the first-order relaxations' buffers into the hands of tests."""

import numpy as np

import liftcore as lc
from liftcore.solvers.labelling.relaxed_problem import Model
from liftcore.solvers.lifting.convex_relaxation import ConvexRelaxation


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
    cells = solver._backend.cells(relaxation.source, real_bytes)
    cells.start(relaxation._start())
    return cells


def by_pixel(solver, cells):
    """A copy of the state, as (pixel, slot)."""
    layout = cells.layout
    tiles = solver._backend.download(cells.data).reshape(layout.shape)
    rows = np.moveaxis(tiles, 2, 3).reshape(layout.rows, -1, layout.slots)
    return rows[:, : layout.width].reshape(-1, layout.slots).copy()


def set_by_pixel(cells, state):
    """On the CPU."""
    rows, tiles, slots, lanes = cells.layout.shape
    padded = np.zeros((rows, tiles * lanes, slots))
    padded[:, : cells.layout.width] = state.reshape(rows, -1, slots)
    cells.data[:] = np.moveaxis(padded.reshape(rows, tiles, lanes, slots), 3, 2).ravel()
