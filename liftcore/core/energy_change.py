"""The estimate that a solver stops on where it has no usable bound."""

from __future__ import annotations


class EnergyChange:
    def __init__(self, least_iterations: int, since: float = 0.5) -> None:
        """The change is measured from this share of the iterations on."""
        self._least, self._since = least_iterations, since
        self._course: list[tuple[int, float]] = []

    def observe(self, iterations: int, energy: float) -> None:
        self._course.append((iterations, energy))

    def relative(self, slack: float, energy: float) -> float:
        """Return the energy's change over the last part of the run, plus `slack`, as a share."""
        done = self._course[-1][0]
        if done < self._least:
            return 1.0
        earlier = [i for i, (then, _) in enumerate(self._course) if then <= self._since * done]
        if not earlier:
            return 1.0
        energies = [value for _, value in self._course[earlier[-1] :]]
        return min((max(energies) - min(energies) + max(slack, 0)) / energy, 1)
