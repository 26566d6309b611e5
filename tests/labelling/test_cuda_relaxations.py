"""Each relaxation's kernels against their CPU twins, and the tasks that they serve."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime.buffers import on_host
from liftcore.solvers.sublabel.models import value_energy
from tests import scenes
from tests.labelling import iterate_states
from tests.labelling.cuda_cases import GRIDS, rich_case
from tests.labelling.iterate_states import Model
from tests.lifting.convex_oracles import ConvexCase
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
    [(Model.CONVEX, True, kind) for kind in ("huber", "lipschitz")]
    + [(model, isotropic, None) for model in list(Model)[1:] for isotropic in (False, True)],
)
def test_iterates_agree(model, isotropic, kind, axes, real_bytes, must_launch, monkeypatch):
    """Every slot, the certificate and the rounding: to 200 roundings of the numbers in use."""
    must_launch(model.value.unit)
    case, outcomes = case_for(model, axes, isotropic, kind), []
    # A row's last pixel has a flow to nowhere, which nothing reads.
    has_next = np.arange(1, case.mask.size + 1) % case.grid[-1] > 0
    for device in "cpu", "cuda":
        solver, relaxation = iterate_states.relaxation_of(case, model, device)
        backend, iterates = (
            solver._backend,
            iterate_states.started_iterates(solver, relaxation, real_bytes),
        )
        iterates.run(3, 1, 1.3, 1.5)
        iterates.resume(SimpleNamespace(data=backend.upload(on_host(iterates.data).astype("f4"))))
        mean = iterates.twin()
        mean.blend(iterates, 0)
        iterates.run(2, 2 if "FLOW" in model.name else 1, 0.8, 1.5)
        mean.blend(iterates, 0.3)
        sums = list(mean.certify())
        answer = backend.upload(on_host(relaxation._start()).copy())
        mean.round(0.45, answer)
        if "SUBLABELS" in model.name:
            sums.append(value_energy(backend, mean, relaxation._kind, answer, relaxation._start()))
        inside = case.mask.ravel()
        state = iterate_states.by_pixel(solver, mean)[inside & has_next]
        outcomes.append((state, np.array(sums), on_host(answer)[inside]))
    tolerance = 200 * np.finfo(f"f{real_bytes}").eps
    for on_cpu, on_gpu in zip(*outcomes, strict=True):
        np.testing.assert_allclose(on_gpu, on_cpu, tolerance, tolerance)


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
