"""Timing one rank while the others are idle, and where a solve's time goes."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from eqfree_mpi.bench.timing import seconds_of
from eqfree_mpi.parallel import ensemble
from eqfree_mpi.parallel.agreement import Comm, on_root

T = TypeVar("T")

#: An idle rank looks this often for the end of the wait.
POLL_SECONDS = 0.02


class Trace(NamedTuple):
    """A solve, as one rank saw it."""

    seconds: float
    rounds: list[ensemble.Round]

    @property
    def sampling(self) -> float:
        return sum(each.sampling for each in self.rounds)

    @property
    def repeated(self) -> float:
        return sum(each.repeated for each in self.rounds)

    @property
    def serial(self) -> float:
        """On one rank, this is the time between the calls."""
        return self.seconds - self.sampling - self.repeated

    @property
    def calls(self) -> list[ensemble.Round]:
        """The first round of each."""
        return [each for each in self.rounds if each.start == 0]

    @property
    def particles(self) -> int:
        return sum(call.plan.cost for call in self.calls)


def trace(solve: Callable[[], object]) -> Trace:
    collector, log = _Collector(), ensemble.log
    level, propagate = log.level, log.propagate
    log.addHandler(collector)
    log.setLevel(ensemble.TIMING)
    log.propagate = False
    try:
        return Trace(seconds_of(solve), collector.rounds)
    finally:
        log.removeHandler(collector)
        log.setLevel(level)
        log.propagate = propagate


def alone_on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Like `on_root`, but the others sleep. Spinning in MPI would slow a core that they share."""

    def then_wake() -> T:
        try:
            return action()
        finally:
            comm.Ibarrier().Wait()

    if comm.rank != 0:
        done = comm.Ibarrier()
        while not done.Test():
            time.sleep(POLL_SECONDS)
    return on_root(comm, then_wake)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.rounds: list[ensemble.Round] = []

    def emit(self, record: logging.LogRecord) -> None:
        if timing := getattr(record, "round", None):
            self.rounds.append(timing)
