"""What a back end offers to the solvers that lift to a label axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.problem import LabelProblem, MessageScale, SurfaceTotals
from liftcore.solvers.labelling.relaxed_problem import CellLayout, CellProblem, CellSums, CostKind

# A label index for each pixel, in the back end's memory. Solvers only pass it on.
Labelling = Any
# Likewise, a labelling or a float64 value for each pixel.
Answer = Any


class Incumbent(Protocol):
    """The best labelling so far. Its energy leaves out the pixels' least costs."""

    @property
    def labelling(self) -> Labelling: ...

    @property
    def energy(self) -> float: ...

    def indices(self) -> NDArray[np.int32]:
        """Return the labelling in host memory."""

    def offer(self, candidate: Labelling) -> None:
        """Take over whichever regions of `candidate` lower the energy. May overwrite it."""

    def offer_whole(self, candidate: Labelling) -> None:
        """Take over all of `candidate` or none: quicker when nearly every pixel differs."""

    def mend(self, candidate: Labelling, by: int) -> bool:
        """Move labels by steps of 1 or -1 until they obey the Lipschitz bound, if they can."""


class Messages(Protocol):
    """Costs and flows for message passing."""

    scale: MessageScale
    flows: list[Any]

    def run(self, momentum: Sequence[int], labelling: Labelling, tilt: float = 0) -> list[float]:
        """Run one iteration for each `momentum`, in 32nds. Return their bounds, in units.

        The last one rounds into `labelling`, unless that is None.
        """

    def keep_only_flows(self) -> None:
        """Free what a successor does not read. No iteration may follow."""


class Surfaces(Protocol):
    """Relaxed columns and flows for the primal-dual method."""

    unit: float
    real_bytes: int

    def start(self, labelling: Labelling, messages: Any) -> None:
        """Load the problem, with columns from `labelling` and flows from any 16-bit `messages`."""

    def resume(self, narrower: Any) -> None:
        """Load the problem, with the columns and flows of buffers that have the same unit."""

    def run(self, iterations: int, balance: float) -> None: ...

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> SurfaceTotals: ...


class Cells(Protocol):
    """The state of one of the relaxations in csrc/labelling/relaxation_math.hpp."""

    source: CellProblem
    layout: CellLayout
    real_bytes: int

    @property
    def data(self) -> Any: ...

    def start(self, answer: Answer) -> None: ...

    def resume(self, narrower: Any) -> None: ...

    def run(self, iterations: int, parts: int, balance: float, relaxation: float) -> None: ...

    def twin(self) -> Cells:
        """Return cells for the same problem, whose state is to be set by `blend`."""

    def blend(self, latest: Any, kept: float) -> None:
        """Move towards the state of `latest`, and leave the share `kept` of the difference."""

    def certify(self) -> CellSums:
        """Return sums in working units, with no allowance for rounding."""

    def round(self, threshold: float, answer: Answer) -> None:
        """Must follow `certify`."""

    def value_energy(self, kind: CostKind, candidate: Answer, known: Answer) -> float:
        """Replace forbidden values, at worst by `known` ones. The least costs are left out."""


class Footprint(Protocol):
    """How a back end would lay out a problem, known before anything is allocated."""

    # Least costs, labellings, and what it takes to fuse them.
    bytes_per_pixel: int
    # The same for a problem that keeps no least costs.
    lean_bytes_per_pixel: int
    lanes: int

    def axis_order(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the axes that act as x, y and z. Those of length one are left out."""

    def message_bytes(
        self, lengths: Sequence[int], labels: int, flow_bytes: int, convex: bool = False
    ) -> int: ...

    def kept_flow_bytes(self, lengths: Sequence[int], labels: int) -> int:
        """Return what `keep_only_flows` leaves of 16-bit messages."""

    def surface_bytes(self, lengths: Sequence[int], labels: int, real_bytes: int) -> int: ...


class LiftingBackend(Footprint, Protocol):
    device: str

    def require_memory(self, needed: int, what: str, advice: str) -> None: ...

    def reads_in_place(self, volume: Any, dtype: np.dtype[Any]) -> bool:
        """Tell whether the kernels can read a cost volume as it is."""

    def place_cost(self, volume: Any, dtype: np.dtype[Any], borrow: bool) -> Any:
        """Return the `cost` for a LabelProblem: `volume` itself, or a copy."""

    def first_look(
        self, problem: LabelProblem, least: NDArray[np.float64]
    ) -> tuple[Labelling, int]:
        """Fill `least`. Return the cheapest labelling, and the costs' fingerprint."""

    def incumbent(self, problem: LabelProblem, cheapest: Labelling) -> Incumbent: ...

    def upload(self, array: NDArray[Any]) -> Answer:
        """Return the array in the back end's memory, which may be the array itself."""

    def download(self, array: Answer) -> NDArray[Any]:
        """Return the array in host memory, which may be the array itself."""

    def fingerprint(self, problem: LabelProblem) -> int: ...

    def new_labelling(self, problem: LabelProblem) -> Labelling: ...

    def messages(
        self,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[Any] | None = None,
        inherited_factor: int = 1,
    ) -> Messages:
        """Load `problem`. Flows start as `inherited`, which is emptied to free them early."""

    def surfaces(self, problem: LabelProblem, unit: float, real_bytes: int) -> Surfaces: ...

    def cells(self, source: CellProblem, real_bytes: int) -> Cells: ...

    def close(self) -> None:
        """Free all device memory at once, whoever still refers to it."""
