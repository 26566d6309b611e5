"""The sweeps of TRW-S on any graph, on either device: see csrc/lifting/graph_message_math.hpp."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.memory import BufferList
from liftcore.core.precision import can_widen
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import host_copy, on_host, opened
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.graph import GraphProblem, Kind
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import above_least
from liftcore.solvers.labelling.message_passing import CURVED_BACKOFF, NONCONVEX, Sweeps, Tilt
from liftcore.solvers.labelling.topology import Lists

GraphMessages = struct_type("lifting/graph_message_math.hpp", "GraphMessages")
GraphUnits = struct_type("lifting/graph_message_math.hpp", "GraphUnits")


def nesterov_momentum(iteration: int) -> float:
    """Return Nesterov's sequence, within limits. An overshoot starts it anew."""
    return min(max(iteration / (iteration + 3), 0.75), 0.96)


SCHEDULE = NONCONVEX._replace(momentum=nesterov_momentum, batch_cells=2**27, first_gap=0.01)

# The most units that a node's capacities add up to, by the bytes of a value. A cost has four times
# as many.
ROOM = {4: 2.0**27, 8: 2.0**44}

# With fewer units than this in a node's share of the energy, 32 bits are not worth a start.
FEWEST_UNITS = 32

# The units follow the energy, and are chosen anew once that has fallen to this share.
STALE_UNITS = 2.0**-8

EDGES_PER_COPY = 2**12


def stride_of(hardware: Hardware, labels: int) -> int:
    return labels if hardware.on_gpu else 4 if labels <= 4 else labels + -labels % 8


def loaded_buffers(nodes: int, edges: int, stride: int, kind: Kind, value_bytes: int) -> BufferList:
    value, slopes = f"i{value_bytes}", edges * (kind is not Kind.POTTS)
    return BufferList(
        cost=((nodes, stride), value), capacity=(edges, value), slope=(slopes, f"f{value_bytes}")
    )


def message_buffers(edges: int, stride: int, value_bytes: int) -> BufferList:
    messages = (edges, stride), f"i{value_bytes}"
    return BufferList(current=messages, previous=messages)


def graph_bytes(
    hardware: Hardware, nodes: int, edges: int, labels: int, kind: Kind, value_bytes: int = 4
) -> int:
    """Without the tables."""
    stride = stride_of(hardware, labels)
    scratch = hardware.on_gpu * 2 * nodes * stride * value_bytes
    loaded = loaded_buffers(nodes, edges, stride, kind, value_bytes)
    return loaded.nbytes + message_buffers(edges, stride, value_bytes).nbytes + scratch


class GraphSweeps(Sweeps):
    problem: GraphProblem

    def __init__(
        self, backend: LabellingBackend, problem: GraphProblem, incumbent: Incumbent
    ) -> None:
        tabulated = problem.edges.kind is Kind.TABLE
        schedule = SCHEDULE._replace(backoff=CURVED_BACKOFF) if tabulated else SCHEDULE
        super().__init__(problem, incumbent, backend.new_labelling(problem), schedule)
        self._backend, self._device = backend, backend.device
        self._stride = stride_of(backend.device, len(problem.values))
        self.value_bytes, self.widest_value_bytes = 4, 8
        self._messages: dict[str, Any] = {}
        self._per_unit, self._struct = 1.0, GraphMessages()
        self._loaded, self._loaded_energy = False, 0.0

    def inherit(self, earlier: Sweeps) -> None:
        assert isinstance(earlier, GraphSweeps)
        self._messages, self._per_unit = earlier._messages, earlier._per_unit
        self.value_bytes = earlier.value_bytes

    def _units(self) -> dict[str, Any]:
        """Choose the finest power of two with which no sum can overflow."""
        problem, edges = self.problem, self.problem.edges
        # No better labelling can afford more, and to lower all prices to it leaves more digits.
        most, largest = min(2 * self.incumbent.energy, problem.ceiling), edges.largest()
        total = np.zeros(())
        units = {"most": most, "largest": largest}
        self._backend.home.kernels("lifting/graph_messages").launch(
            "sum_capacities", problem.moves_struct, GraphUnits(**units), total
        )
        room = min(ROOM[self.value_bytes], 2.0**58 / problem.pixels)
        per_unit = 2.0 ** math.floor(math.log2(room / max(float(total), 1e-280)))
        scale = edges.values[-1] - edges.values[0]
        if edges.kind is Kind.TABLE:  # a huge entry must not take the digits of the usual ones
            lightest = float(edges.weight.min(where=edges.weight > 0, initial=math.inf))
            scale = min(float(edges.largest(finite=True).max()), most / lightest)
        return units | {"per_unit": per_unit, "ceiling": 4 * room, "price_scale": scale or 1.0}

    def _prices(self, scale: float) -> NDArray[Any] | None:
        edges, labels = self.problem.edges, len(self.problem.values)
        if edges.kind is Kind.POTTS:
            return None
        if edges.tables is None:
            prices = np.zeros((2, self._stride), f"f{self.value_bytes}")
            prices[0, :labels] = (edges.values - edges.values[0]) / scale
            prices[1, : labels - 1] = np.diff(edges.values) / scale
            return prices
        prices = np.full(
            (len(edges.tables), 2, labels, self._stride), np.inf, f"f{self.value_bytes}"
        )
        with np.errstate(over="ignore"):  # such a price is above its edge's capacity anyway
            np.divide(edges.tables, scale, out=prices[:, 0, :, :labels], casting="same_kind")
        prices[:, 1, :, :labels] = prices[:, 0, :, :labels].swapaxes(1, 2)
        return prices

    def _load(self) -> None:
        """Fill the buffers, and put any earlier messages into the new units."""
        problem, device, host = self.problem, self._device, self._backend.home
        units = self._units()
        starved = units["per_unit"] * self.incumbent.energy < FEWEST_UNITS * problem.pixels
        if starved and self.value_bytes < self.widest_value_bytes and self.widen():
            units = self._units()
        count, width = problem.topology.edges, self.value_bytes
        buffers = loaded_buffers(problem.pixels, count, self._stride, problem.edges.kind, width)
        loaded = {name: each for name, each in buffers.allocate(host).items() if each.size}
        sizes = {"value_bytes": width, "stride": self._stride}
        arguments = (
            problem.moves_struct,
            GraphMessages(**sizes, **loaded),
            GraphUnits(**units),
            count,
        )
        host.kernels("lifting/graph_messages").launch("load_graph", *arguments)

        self._carry_messages(units["per_unit"] / self._per_unit, loaded.get("capacity"))
        loaded["prices"] = self._prices(units["price_scale"])
        placed = {
            name: each if each is None else device.upload(each) for name, each in loaded.items()
        }
        self._struct = GraphMessages(**sizes, **placed, **self._messages)
        self._per_unit, self._loaded = units["per_unit"], True
        self._loaded_energy = self.incumbent.energy
        self._kernels = device.kernels("lifting/graph_messages", VALUE_BYTES=width)
        if device.on_gpu:
            self._graph = problem.graph(self._backend.uploaded)
            self._scratch = device.zeros(
                2 * self._stride * max(self._threads(each) for each in self._launches()),
                f"i{width}",
            )

    def _carry_messages(self, factor: float, capacity: Any) -> None:
        """Allocate the messages if need be. Earlier ones are scaled, and held to the capacities."""
        earlier, width = self._messages.get("current"), self.value_bytes
        if earlier is None or earlier.dtype.itemsize != width:
            self._messages = {}
            buffers = message_buffers(self.problem.topology.edges, self._stride, width)
            self._messages = buffers.allocate(self._device)
        if earlier is None or capacity is None:
            return
        earlier = on_host(earlier)
        with opened(self._messages["current"]) as current:
            for start in range(0, len(current), EDGES_PER_COPY):
                part = slice(start, start + EDGES_PER_COPY)
                current[part] = np.minimum(earlier[part] * min(factor, 1e30), capacity[part, None])
        self._messages["previous"][:] = self._messages["current"]

    def _launches(self) -> list[tuple[int, int]]:
        """Return the `first` and the `count` of sweep_nodes, for each colour."""
        topology = self.problem.topology
        if isinstance(topology, Lists):
            return [(a, b - a) for a, b in itertools.pairwise(topology.starts.tolist()) if a < b]
        return [
            (colour, -(-topology.grid[-1] // topology.period)) for colour in range(topology.period)
        ]

    def _threads(self, launch: tuple[int, int]) -> int:
        topology = self.problem.topology
        return launch[1] * (1 if isinstance(topology, Lists) else math.prod(topology.grid[:-1]))

    def _iterate_on_gpu(self, momentum: float, labelling: Any) -> int:
        messages, bound = self._struct, self._device.zeros((), np.int64)
        messages.momentum, messages.labelling = momentum, labelling
        for forward, launches in (1, self._launches()), (0, self._launches()[::-1]):
            for launch in launches:
                arguments = self._graph, messages, *launch, forward, self._scratch, bound
                self._kernels.launch("sweep_nodes", *arguments, threads=self._threads(launch))
        return int(on_host(bound))

    def _iterate(self, momenta: Sequence[float], labelling: Any) -> list[int]:
        """Return the bounds in units."""
        if self._device.on_gpu:
            labellings = [None] * (len(momenta) - 1) + [labelling]
            return list(map(self._iterate_on_gpu, momenta, labellings))
        self._struct.labelling, bounds = labelling, np.empty(len(momenta), np.int64)
        structs, phases = (self.problem.moves_struct, self._struct), self.problem.topology.phases
        schedule = np.array(momenta, float), len(momenta)
        self._kernels.launch("sweep_graph", *structs, *phases, *schedule, bounds)
        return list(bounds.tolist())

    def run(self, momenta: Sequence[float], tilt: Tilt) -> list[float]:
        if not self._loaded or self.incumbent.energy < STALE_UNITS * self._loaded_energy:
            self._load()
        self._struct.tilt = min(tilt.size * self._per_unit, 2.0**20) * tilt.multiple
        bounds = self._backend.written(self.rounding, partial(self._iterate, momenta))
        return [self._proven(max(bounds)), self._proven(bounds[-1])]

    def _proven(self, bound: int) -> float:
        """Under the Potts term no price has been a product of two floats."""
        edges = self.problem.edges
        value = rounding.shrunk(max(bound, 0) / self._per_unit, 32 + edges.roundings)
        return (
            value if edges.kind is Kind.POTTS else rounding.shrunk(value, 3, f"f{self.value_bytes}")
        )

    def short_of_digits(self, gap: float, tol: float, stuck: bool) -> bool:
        if not self._loaded or self.value_bytes == self.widest_value_bytes:
            return False
        energy = self.incumbent.energy
        noise = (self.problem.pixels + self.problem.topology.edges) / self._per_unit
        noise += energy - self._proven(round(energy * self._per_unit))
        exact = self.problem.whole_costs and self.problem.edges.kind is Kind.POTTS
        return (stuck and gap < 20 * noise) or (
            not exact and tol * energy < noise and gap < 2 * noise
        )

    def widen(self) -> GraphSweeps | None:
        problem = self.problem
        sizes = problem.pixels, problem.topology.edges, len(problem.values), problem.edges.kind
        if not can_widen(self._backend, graph_bytes(self._device, *sizes, 8)):
            self.widest_value_bytes = self.value_bytes
            return None
        self.value_bytes, self._loaded = 8, False
        return self

    def min_marginals(self) -> list[NDArray[np.float64]]:
        problem, labels = self.problem, len(self.problem.values)
        assert problem.least is not None
        beliefs = problem.cost.reshape(problem.pixels, -1) - problem.least[:, None]
        if self._messages:
            if not self._loaded:
                self._load()
            # Those of the forward sweep come from a copy, so that a later solve is as it would be.
            copies = {name: host_copy(each) for name, each in self._messages.items()}
            stored = {
                name: on_host(vars(self._struct)[name])
                for name in ("cost", "capacity", "slope", "prices")
                if vars(self._struct).get(name) is not None
            }
            received = np.zeros((problem.pixels, labels))
            messages = GraphMessages(
                value_bytes=self.value_bytes, stride=self._stride, **stored, **copies
            )
            self._backend.home.kernels("lifting/graph_messages").launch(
                "sum_received", problem.moves_struct, messages, received
            )
            beliefs += problem.in_given_order(received) / self._per_unit
        return [above_least(beliefs)]
