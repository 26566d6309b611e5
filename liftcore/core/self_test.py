"""Made-up problems on which a GPU must agree with the CPU, for `doctor` and ``device="auto"``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.result import Result
from liftcore.runtime.cuda import kernels
from liftcore.runtime.cuda.gpu import Gpu


class Trial(NamedTuple):
    """Exercises the kernels of `entry`, which hands itself down. Equal trials are run only once."""

    entry: Callable[..., Any]  # a solver class or a task
    # From about how many pixels across, and the options, to `tol` and the arguments of `entry`.
    problem: Callable[..., tuple[float, dict[str, Any]]]
    options: tuple[object, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.entry.__qualname__}{self.options}"

    def prepare(self, size: int) -> Callable[[str], Result]:
        """Make the problem, and return what solves it on a device."""
        tol, arguments = self.problem(size, *self.options)

        def solve(device: str) -> Any:
            if not isinstance(self.entry, type):
                return self.entry(**arguments, tol=tol, max_iter=2000, device=device)
            with self.entry(**arguments, device=device) as solver:
                return solver.solve(tol, max_iter=5000)

        return solve


def terraces(size: int, axes: int) -> NDArray[np.float32]:
    """Return a noisy image with steps, from about 0 to 1, and a last axis of length one."""
    length = round(size ** (2 / axes))
    noise = np.random.default_rng(0).normal(0, 0.1, (length,) * axes)
    image = (4 * np.indices(noise.shape) // length).sum(0) % 4 / 3 + noise
    return np.asarray(image[..., None], np.float32)


def robust_cost(size: int, axes: int, labels: int) -> NDArray[np.float32]:
    distance = terraces(size, axes) - np.linspace(0, 1, labels, dtype=np.float32)
    return np.minimum(np.abs(distance), np.float32(0.3))


SELF_CHECK_SIZE = 21


_verdicts: dict[tuple[Gpu, Trial], str | None] = {}


def disagreement(cpu: Result, gpu: Result) -> str | None:
    """Say what is wrong with a GPU's answer to a trial, if anything."""
    if gpu.status != "converged":
        return f"it ended with status {gpu.status!r}"
    lows = [result.lower_bound or 0 for result in (cpu, gpu)]
    highs = [
        result.relaxed_energy
        if result.relaxed_energy is not None and result.relaxed_bound == result.lower_bound
        else result.energy
        for result in (cpu, gpu)
    ]
    # Both enclose one optimum. The slack is for costs that each device rounds in its own way.
    if not all(low <= high + 1e-6 * abs(high) for low in lows for high in highs):
        return "it put the optimum in [{1}, {3}], and the CPU in [{0}, {2}]".format(*lows, *highs)
    near = min(1, float(np.ptp(cpu.solution)) / 2)
    alike = float(np.mean(np.abs(gpu.solution - cpu.solution) <= near))
    return None if alike >= 0.9 else f"only {alike:.0%} of its answer is like the CPU's"


def self_check(gpu: Gpu, trial: Trial) -> None:
    if (gpu, trial) not in _verdicts:
        solve = trial.prepare(SELF_CHECK_SIZE)
        _verdicts[gpu, trial] = disagreement(solve("cpu"), solve(gpu.name))
        kernels.note_compiled(trial.name)
    if verdict := _verdicts[gpu, trial]:
        raise RuntimeError(f"{gpu.name} failed its self-check: {verdict}")
