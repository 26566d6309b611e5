"""What the solvers ask of a GPU while they iterate, as the emulated driver counts it."""

import os
import subprocess

import numpy as np
import pytest

import liftcore as lc
from bench import cuda_counts
from liftcore.core.self_test import Trial, terraces
from liftcore.runtime.cuda import sources
from tests.cuda_emulation import compiler_output

IMAGE = terraces(12, 2)[..., 0]


def made(entry, **arguments):
    return Trial(entry, lambda size: (0, arguments))


def through(entry, operator, **arguments):
    return made(entry, data=abs(operator.forward(IMAGE)), operator=operator, **arguments)


BLUR = lc.operators.Convolution(np.arange(9).reshape(3, 3) / 36, IMAGE.shape, "wrap")
COILS = lc.operators.Fourier(IMAGE > 0.3, np.stack([IMAGE, 1j + IMAGE]))
TRIALS = cuda_counts.solver_trials() | {
    "Poisson": through(lc.PrimalDual, BLUR, regularizer=lc.TV(0.1), fit="poisson"),
    "margin": through(lc.PrimalDual, BLUR, regularizer=lc.TGV(1, 1), fit="box", margin=IMAGE**2),
    "coils": through(lc.PrimalDual, COILS, regularizer=lc.TV(0.1), confidence=np.ones((2, 12, 12))),
    "wavelets": through(lc.HalfQuadratic, BLUR, weight=0.1, q=1, wavelet_weight=0.1),
    "Newton's wavelets": through(lc.SmoothingNewton, COILS, weight=IMAGE**2, wavelet_weight=0.1),
    "Potts": made(
        lc.Lifting, cost=np.random.default_rng(0).random((12, 12, 5)), regularizer=lc.Potts(0.4)
    ),
    "plain multigrid": made(lc.Multigrid, rhs=IMAGE, boundary="neumann"),
}
del TRIALS["shape matching"]  # it chooses its columns on the host

# An evaluation reads its figures, and now and then a few numbers that steer the steps.
MOST_WAITS, MOST_BYTES = 8, 400


@pytest.mark.parametrize("name", TRIALS)
def test_only_a_few_numbers_cross_while_iterating(name, emulation):
    """The first batch may still load its buffers. The smallest array would take 576 bytes."""
    _, *later = cuda_counts.batches(
        TRIALS[name], 36 if "vectors" in name else 24 if "rigid" in name else 12, 3
    )
    assert later or "chain" in name
    # On a graph the host makes the fusions, so two labellings come back in each batch.
    labels = 2 * 4 * 12**2 if name.endswith(("a graph", "8 neighbours")) else 0
    for counts in later:
        assert counts.launches
        assert counts.waits <= MOST_WAITS and counts.bytes - labels <= MOST_BYTES, counts[2:]


def test_one_sweep_solves_a_chain(emulation):
    cost = np.random.default_rng(0).integers(0, 9, (5000, 3))
    result = lc.Lifting(cost, lc.TV(2), device="cuda").solve(0)
    assert result.iterations == 1 and len(emulation.launches()) < 30
    assert result.energy == result.lower_bound == lc.Lifting(cost, lc.TV(2)).solve(0).energy


def test_the_reference_problem_fills_a_large_gpu(emulation, tmp_path):
    """The registers are those of nvcc's best code, which the other tests do not wait for."""
    variants = (
        sources.Variant.of("lifting/messages", AXES=2, ENTRY_BYTES=2, TABULATED=0, TRUNCATED=0),
        sources.Variant.of("lifting/level_sets", AXES=2, REAL_BYTES=4),
    )
    found = cuda_counts.reference_launches()
    assert len(found["anisotropic TV"]) <= 20
    for variant, launches in zip(variants, found.values(), strict=True):
        (tmp_path / "kernels.cu").write_text(sources.source_of(variant))
        command = [os.environ["LIFTCORE_EMULATED_NVCC"], "--cubin", "-arch=sm_80", "-Xptxas=-v"]
        command += [*sources.NVCC_OPTIONS, "kernels.cu"]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
        resources = compiler_output.resources(report)
        working = [launch for launch in launches if launch.kernel.endswith(("inner", "level_sets"))]
        assert len(working) >= 0.8 * len(launches)
        for launch in working:
            assert launch.warps >= 4000
            assert launch._replace(registers=resources[launch.kernel].registers).occupancy >= 0.5
