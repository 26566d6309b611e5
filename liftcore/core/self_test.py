"""Made-up problems that hold a GPU against the CPU: see devices.Trial.

The solvers name their trials, so each is imported here only when it runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import Solver
from liftcore.core.regularizers import TGV, TV, Huber, Lipschitz, Quadratic, Regularizer
from liftcore.core.result import Result
from liftcore.meshes.intrinsic import normalised, squared_distances
from liftcore.solvers.labelling.problem import Penalty
from liftcore.solvers.sublabel.pieces import QuadraticPieces


def _terraces(size: int, axes: int) -> NDArray[np.float32]:
    """Return a noisy image with steps, from about 0 to 1, and a last axis of length one."""
    length = round(size ** (2 / axes))
    noise = np.random.default_rng(0).normal(0, 0.1, (length,) * axes)
    image = (4 * np.indices(noise.shape) // length).sum(0) % 4 / 3 + noise
    return np.asarray(image[..., None], np.float32)


def _robust_cost(size: int, axes: int, labels: int) -> NDArray[np.float32]:
    distance = _terraces(size, axes) - np.linspace(0, 1, labels, dtype=np.float32)
    return np.minimum(np.abs(distance), np.float32(0.3))


def _solving(build: Callable[[str], Solver], tol: float = 1e-3) -> Callable[[str], Result]:
    def solve(device: str) -> Result:
        with build(device) as solver:
            return solver.solve(tol, max_iter=5000)

    return solve


@dataclass(frozen=True)
class LiftingTrial:
    axes: int
    isotropic: bool
    penalty: Penalty = Penalty.TOTAL_VARIATION

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.lifting.solver import Lifting

        convex = self.penalty is not Penalty.TOTAL_VARIATION
        labels = min(size // 4 + 2, 16 if convex else 64)
        cost, weight = _robust_cost(size, self.axes, labels), 0.4 / labels
        regularizers: list[Regularizer] = [
            TV(weight, self.isotropic),
            Quadratic(weight / 2, self.isotropic),
            Huber(weight, 2, self.isotropic),
            Lipschitz(labels / 2, self.isotropic),
        ]
        tol = 1e-2 if convex and self.isotropic else 1e-3
        return _solving(
            lambda device: Lifting(cost, regularizers[self.penalty], device=device), tol
        )


@dataclass(frozen=True)
class FlowTrial:
    axes: int
    two_labels: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.max_flow.solver import ContinuousMaxFlow

        cost = _robust_cost(size, self.axes, 2 if self.two_labels else 4)
        return _solving(lambda device: ContinuousMaxFlow(cost, TV(0.1), device=device))


@dataclass(frozen=True)
class SublabelTrial:
    axes: int
    pieces: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.sublabel.solver import SublabelLifting

        image = 12 * _terraces(size, self.axes)
        cost: QuadraticPieces | NDArray[np.float32] = (
            QuadraticPieces(0.05, -0.1 * image, 0.05 * image**2)
            if self.pieces
            else _robust_cost(size, self.axes, 13)
        )
        labels = np.linspace(0, 12, 4 if self.pieces else 13)
        return _solving(lambda device: SublabelLifting(cost, TV(0.03), labels, 3, device=device))


@dataclass(frozen=True)
class VectorTrial:
    axes: int
    joint: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.vector_lifting.solver import VectorLifting

        first = _robust_cost(size // 3, self.axes, min(size // 8 + 2, 32))
        second = first[..., ::-1]
        cost = first[..., None] + second[..., None, :] if self.joint else [first, second]
        term = TV(0.3 / first.shape[-1])
        return _solving(lambda device: VectorLifting(cost, term, device=device), 1e-2)


@dataclass(frozen=True)
class RestorationTrial:
    axes: int
    second_order: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.primal_dual.solver import PrimalDual

        image, term = _terraces(size, self.axes), TGV(0.05, 0.05) if self.second_order else TV(0.05)
        return _solving(
            lambda device: PrimalDual(image, term, channel_axis=-1, device=device), 1e-2
        )


@dataclass(frozen=True)
class DiffusionTrial:
    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.nonconvex.smoothing_newton import SmoothingNewton

        image = _terraces(size, 2)[..., 0]
        return _solving(
            lambda device: SmoothingNewton(image, 0.05, q=1, smoothing=0.05, device=device)
        )


@dataclass(frozen=True)
class ManifoldTrial:
    axes: int
    second_order: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.manifold_tv.solver import ManifoldTV

        twist = np.array([[0, 1, 0, 1], [-1, 0, 1, 0], [0, -1, 0, 1]], np.float32)
        field = np.eye(3, 4) + _terraces(size // 2, self.axes)[..., None] * twist
        prior = "hessian" if self.second_order else "gradient"
        return _solving(
            lambda device: ManifoldTV(field, 0.1, "SE", prior=prior, device=device), 1e-2
        )


@dataclass(frozen=True)
class CurvatureTrial:
    axes: int

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.mean_curvature.solver import MeanCurvature

        image = _terraces(size, self.axes)
        return _solving(
            lambda device: MeanCurvature(image, 0.025, channel_axis=-1, device=device), 1e-2
        )


@dataclass(frozen=True)
class MultigridTrial:
    axes: int

    def prepare(self, size: int) -> Callable[[str], Result]:
        from liftcore.solvers.multigrid.solver import Multigrid

        image = _terraces(size, self.axes)[..., 0]
        return _solving(lambda device: Multigrid(image, coefficient=2 + image, device=device), 1e-6)


@dataclass(frozen=True)
class MatchingTrial:
    def prepare(self, size: int) -> Callable[[str], Result]:
        from scipy.spatial import ConvexHull

        from liftcore.solvers.shape_matching.solver import ShapeMatching

        rng, meshes = np.random.default_rng(0), []
        for _ in range(2):
            points = normalised(rng.normal(size=(min(size // 2 + 4, 300), 3)))
            faces = ConvexHull(points).simplices
            inwards = np.linalg.det(points[faces] - points.mean(0)) < 0
            meshes.append((points, np.where(inwards[:, None], faces[:, ::-1], faces)))
        source, target = meshes
        cost = squared_distances(source[0], target[0])
        return _solving(
            lambda device: ShapeMatching(source, target, cost, descriptors=0, device=device)
        )
