"""Convex terms, max-flow and sublabel lifting: kernels against their CPU twins, and solves."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime.cuda.foreign import on_host
from liftcore.solvers.labelling.relaxed_problem import Model
from liftcore.solvers.lifting import cuda_layouts as layouts
from tests import scenes
from tests.labelling import iterate_states as cell_states
from tests.labelling import oracles
from tests.lifting import convex_oracles
from tests.lifting.convex_oracles import KINDS, ConvexCase
from tests.lifting.test_cuda_kernels import (
    GRIDS,  # noqa: F401
    both,  # noqa: F401
    cpu_order,  # noqa: F401
    memory_order,  # noqa: F401
    rich_case,  # noqa: F401
    seam_view,  # noqa: F401
)
from tests.sublabel import oracles as sublabel_oracles

# Each variant takes seconds to compile, so these two stand for all four.
VARIANTS = [(2, 4), (3, 8)]


def case_for(model, axes, isotropic, kind):
    labels = {Model.TWO_LABEL_FLOW: 2, Model.SAMPLED_SUBLABELS: 13}.get(model, 4)
    case = rich_case(GRIDS[axes], labels, isotropic)
    if model is Model.CONVEX:
        case.weights = [weight + (kind == "lipschitz") for weight in case.weights]
        return ConvexCase(**vars(case), kind=kind)
    if model in (Model.LAYERED_FLOW, Model.TWO_LABEL_FLOW):
        return case
    pieces = model is Model.QUADRATIC_SUBLABELS
    other = sublabel_oracles.sublabel_case(3, case.grid, labels, pieces, plain=True)
    return dataclasses.replace(other, **vars(case), ends=other.ends if pieces else np.r_[0, 5, 12])


@pytest.mark.parametrize(("axes", "real_bytes"), VARIANTS)
@pytest.mark.parametrize(
    ("model", "isotropic", "kind"),
    [(Model.CONVEX, True, kind) for kind in KINDS]
    + [(model, isotropic, None) for model in list(Model)[1:] for isotropic in (False, True)],
)
def test_cells_agree(model, isotropic, kind, axes, real_bytes, must_launch, monkeypatch):
    """Every slot, the certificate and the rounding: to 200 roundings of the numbers in use."""
    must_launch(layouts.cell_variant(model, axes, real_bytes))
    case, outcomes = case_for(model, axes, isotropic, kind), []
    # A row's last pixel has a flow to nowhere, which nothing reads.
    has_next = np.arange(1, case.mask.size + 1) % case.grid[-1] > 0
    for device in "cpu", "cuda":
        solver, relaxation = cell_states.relaxation_of(case, model, device)
        backend, cells = solver._backend, cell_states.started_cells(solver, relaxation, real_bytes)
        cells.run(3, 1, 1.3, 1.5)
        cells.resume(
            SimpleNamespace(data=backend.upload(backend.download(cells.data).astype("f4")))
        )
        mean = cells.twin()
        mean.blend(cells, 0)
        cells.run(2, 2 if "FLOW" in model.name else 1, 0.8, 1.5)
        mean.blend(cells, 0.3)
        sums = list(mean.certify())
        answer = backend.upload(backend.download(relaxation._start()).copy())
        mean.round(0.45, answer)
        if "SUBLABELS" in model.name:
            sums.append(mean.value_energy(relaxation._kind, answer, relaxation._start()))
        inside = case.mask.ravel()
        state = cell_states.by_pixel(solver, mean)[inside & has_next]
        outcomes.append((state, np.array(sums), backend.download(answer)[inside]))
    tolerance = 200 * np.finfo(f"f{real_bytes}").eps
    for on_cpu, on_gpu in zip(*outcomes, strict=True):
        np.testing.assert_allclose(on_gpu, on_cpu, tolerance, tolerance)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("axes", "flow_bytes"), [(2, 4), (2, 8), (3, 4)])
@pytest.mark.usefixtures("cpu_order")
def test_convex_messages_agree(axes, flow_bytes, kind, even, must_launch):
    """To 20 roundings of the narrowest numbers, from which the messages start."""
    must_launch(layouts.message_variant(axes, flow_bytes, convex=True))
    case = ConvexCase(**vars(rich_case(GRIDS[axes], 11, even=even)), kind=kind)
    case.weights = [weight + 2 * (kind == "lipschitz") for weight in case.weights]
    bounds, labels, costs = [], [], []
    for solver in both(case):
        backend, problem, scale = solver._backend, solver._problem, solver._method._scale(4)
        narrower = backend.messages(problem, scale)
        narrower.run([0], None)
        messages = backend.messages(problem, scale._replace(flow_bytes=flow_bytes), narrower.flows)
        labelling = backend.new_labelling(problem)
        bounds.append(messages.run([0, 0, 28], None) + messages.run([31, 9], labelling, tilt=-0.01))
        labels.append(on_host(labelling)[case.mask.ravel()])
        costs.append(next(seam_view(messages, problem)))
    np.testing.assert_allclose(*costs, 1e-6)
    np.testing.assert_allclose(*bounds, 20 * np.finfo("f4").eps)
    assert np.array_equal(*labels)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_convex_bound_holds_against_brute_force(seed, kind, isotropic):
    case = convex_oracles.convex_case(seed, (2, 3), 4, kind, isotropic)
    check = oracles.checking_callback(case, convex_oracles.brute_force_optimum(case), [])
    with case.solver(device="cuda") as solver:
        for iterations in [0] + [1] * 10 + [60]:
            check(solver.solve(tol=1e-5, max_iter=iterations))
    assert solver.result.gap <= 1e-5 or (isotropic and kind != "quadratic")


@pytest.mark.parametrize("labels", [2, 5])
def test_max_flow_finds_the_minimum_cut(labels):
    case = oracles.random_case(1, (7, 9), labels)
    solver = case.solver(lc.ContinuousMaxFlow, device="cuda")
    result = solver.solve(
        1e-4, callback=oracles.checking_callback(case, oracles.max_flow_optimum(case), [])
    )
    assert (result.status, result.device) == ("converged", "cuda:0")
    oracles.check_flows(case, solver.flows(), result.lower_bound)


@pytest.mark.parametrize("pieces", [False, True])
def test_sublabel_encloses_the_cone_programme(pieces):
    case = sublabel_oracles.sublabel_case(4, (5, 11), 4 if pieces else 13, pieces, isotropic=True)
    result = case.solver(device="cuda").solve(1e-4)
    assert result.lower_bound <= sublabel_oracles.relaxation_optimum(case) <= result.relaxed_energy
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)


def test_tasks():
    left, right, truth = (image[10:30, 40:80] for image in scenes.box_pair())
    stack = scenes.focal_stack(48, 4)[0]
    for task in (
        lambda device: lc.stereo(left, right, (0, 12), method="sublabel", tol=1e-2, device=device),
        lambda device: lc.segment(left, device=device),
        lambda device: lc.denoise(left[..., 0], fit="truncated-linear", device=device),
        lambda device: lc.unwrap_phase(
            (truth / 4 + left[..., 0] / 50) % (2 * np.pi), device=device
        ),
        lambda device: lc.depth_from_focus(stack, device=device),
    ):
        on_cpu, on_gpu = task("cpu"), task("cuda")
        assert on_gpu.device == "cuda:0"
        assert on_gpu.lower_bound <= on_cpu.energy and on_cpu.lower_bound <= on_gpu.energy
        assert np.mean(np.abs(on_gpu.solution - on_cpu.solution) < 0.5) > 0.9
