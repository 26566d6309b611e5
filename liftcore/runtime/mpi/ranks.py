"""The MPI processes that share one problem, and all that they say to each other.

Every wait also listens for word of a failure, which a blocking collective could not.
"""

from __future__ import annotations

import functools
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine

T = TypeVar("T")

GATHER, HALO, FAILURE = range(3)
CONVERSATIONS = 10_000  # MPI promises tags up to 32,767

# With more ranks than cores, one that spins would keep the awaited one from running.
SPINNING_SECONDS, NAP_SECONDS = 2e-3, 5e-5

# Before MPI 4, and in Open MPI 5, a count is a C int.
MOST_MESSAGE_BYTES = 2**30

# MPI may still read these.
_abandoned: list[Any] = []


class RankFailure(RuntimeError):
    """Another rank failed."""


class _Channel:
    """Our own copy of a user's communicator, which lives as long as that does."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.conversations = comm.Dup(), 0


@functools.cache
def _channel_key() -> int:
    mpi = sys.modules["mpi4py.MPI"]
    return int(mpi.Comm.Create_keyval(delete_fn=lambda _, __, channel: channel.comm.Free()))


def ranks_of(comm: object) -> Ranks | None:
    """Return None for no communicator, or one of a single rank. A task passes on its own Ranks."""
    if comm is None or isinstance(comm, Ranks):
        return comm
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or not comm:
        raise TypeError(f"comm must be an mpi4py communicator, got {type(comm).__name__}")
    return Ranks(comm) if comm.Get_size() > 1 else None


class Ranks:
    """All ranks must make one at the same point, and then make the same calls."""

    def __init__(self, comm: Any) -> None:
        self._mpi = sys.modules["mpi4py.MPI"]
        if (channel := comm.Get_attr(_channel_key())) is None:
            comm.Set_attr(_channel_key(), channel := _Channel(comm))
        # Tags of its own keep what a failure left behind from reaching the next solver.
        self._comm, self._tag = channel.comm, 3 * (channel.conversations % CONVERSATIONS)
        channel.conversations += 1
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.has_before, self.has_after = self.rank > 0, self.rank + 1 < self.size
        self._sending: list[Any] = []
        self._receiving: list[Any] = []
        self._failure: str | None = None

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, it raises on all."""
        if self._failure is not None:
            raise RankFailure(f"this solver cannot go on, as {self._failure}")
        try:
            yield
            self.gather(None)
        except BaseException as error:
            self._give_up(error)
            raise

    def _give_up(self, error: BaseException) -> None:
        if self._failure is None:
            self._failure = f"rank {self.rank} failed: {str(error) or type(error).__name__}"
            for other in set(range(self.size)) - {self.rank}:
                self._sending.append(self._comm.isend(self._failure, other, self._tag + FAILURE))
        for request in filter(None, self._receiving):
            request.Cancel()
            request.Test()
        _abandoned.extend(self._sending + self._receiving)
        self._sending, self._receiving = [], []

    def _wait(self, ready: Callable[[], T]) -> T:
        started = time.perf_counter()
        while not (outcome := ready()):
            if word := self._comm.improbe(self._mpi.ANY_SOURCE, self._tag + FAILURE):
                self._failure = word.recv()
                raise RankFailure(self._failure)
            if time.perf_counter() - started < SPINNING_SECONDS:
                os.sched_yield()
            else:
                time.sleep(NAP_SECONDS)
        return outcome

    def gather(self, own: T) -> list[T]:
        """Return every rank's object, in their order. This is Bruck's method, in log2 rounds."""
        known, tag = [own], self._tag + GATHER
        while (count := len(known)) < self.size:
            pieces = _pieces(np.frombuffer(pickle.dumps(known[: self.size - count], 5), np.uint8))
            # A message that is not full ends the object.
            pieces += [pieces[0][:0]] * (len(pieces[-1]) == MOST_MESSAGE_BYTES)
            sent = [self._comm.Isend(p, (self.rank - count) % self.size, tag) for p in pieces]
            self._sending += sent
            known += pickle.loads(self._received((self.rank + count) % self.size, tag))
            self._wait(functools.partial(self._mpi.Request.Testall, sent))
            del self._sending[-len(sent) :]
        return known[-self.rank :] + known[: -self.rank]

    def _received(self, source: int, tag: int) -> bytes:
        pieces: list[bytearray] = []
        status = self._mpi.Status()
        while not pieces or len(pieces[-1]) == MOST_MESSAGE_BYTES:
            message = self._wait(lambda: self._comm.Improbe(source, tag, status))
            pieces.append(bytearray(status.Get_count()))
            message.Recv(pieces[-1])
        return b"".join(pieces)

    def totals(self, numbers: Sequence[float]) -> list[float]:
        """All ranks get the same bits, and so make the same decisions."""
        columns = zip(*self.gather(list(numbers)), strict=True)
        return [math.fsum(c) if all(map(math.isfinite, c)) else sum(c) for c in columns]

    def require_same(self, **values: object) -> None:
        first, *others = self.gather(values)
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs.get(name) != value:
                    raise ValueError(
                        f"{name} must agree on all ranks, but rank 0 has {str(value)[:80]} and "
                        f"rank {rank} has {str(theirs.get(name))[:80]}"
                    )

    @functools.cached_property
    def on_node(self) -> list[int]:
        """The ranks on this one's machine."""
        names = self.gather(self._mpi.Get_processor_name())
        return [rank for rank, name in enumerate(names) if name == names[self.rank]]

    @functools.cached_property
    def sharing_cores(self) -> int:
        """How many ranks may run on this one's cores. A launcher may have bound each to its own."""
        neighbours, cores = self.on_node, self.gather(machine.allowed_cores())
        return sum(not cores[rank].isdisjoint(cores[self.rank]) for rank in neighbours)

    def node_total(self, own: int) -> int:
        neighbours, everyone = self.on_node, self.gather(own)
        return sum(everyone[rank] for rank in neighbours)

    def agree_on_memory(self, require: Callable[[], None]) -> None:
        """Raise MemoryError on all ranks or on none, so that all may do without."""
        refusal = None
        try:
            require()
        except MemoryError as error:
            refusal = f"on rank {self.rank}, {error}"
        if refusal := next(filter(None, self.gather(refusal)), None):
            raise MemoryError(refusal)

    @contextmanager
    def swapping(self, upwards: NDArray[Any], downwards: NDArray[Any]) -> Iterator[list[Any]]:
        """Trade arrays with the ranks before and after, while the block runs.

        Afterwards the list holds what came from each, shaped like what went there, or None.
        """
        arrived: list[Any] = [None, None]
        sides = (self.has_before, upwards, -1), (self.has_after, downwards, 1)
        for side, (exists, outgoing, step) in enumerate(sides):
            if exists:
                arrived[side] = np.empty(outgoing.shape, outgoing.dtype)
                address = self.rank + step, self._tag + HALO
                self._receiving += [self._comm.Irecv(p, *address) for p in _pieces(arrived[side])]
                self._sending += [self._comm.Isend(p, *address) for p in _pieces(outgoing)]
        yield arrived
        self._wait(lambda: self._mpi.Request.Testall(self._sending + self._receiving))
        self._sending, self._receiving = [], []


def _pieces(array: NDArray[Any]) -> list[NDArray[np.uint8]]:
    """Messages between two ranks arrive in the order in which they were sent."""
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return np.split(raw, range(MOST_MESSAGE_BYTES, len(raw), MOST_MESSAGE_BYTES))
