"""Replicas calls, shared among the ranks.

Rank 0 runs the solver and broadcasts each state. All ranks, rank 0 too, then run their share of
the realizations, and one Allreduce sums the measures. As only one rank decides, unlike nodes
cannot take different branches.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import Interrupted, RunError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel import exact_sum, sharing
from eqfree_mpi.parallel.agreement import Comm, shareable
from eqfree_mpi.parallel.stopping import StopRequest
from eqfree_mpi.parallel.tally import Tally
from eqfree_mpi.sampler import Integers, Plan, Sampler

log = logging.getLogger(__name__)


#: A long call goes in rounds of about this length, so that a stop or a failure is soon noticed.
ROUND_SECONDS = 0.3
#: Particles a second on one rank, until it has been measured.
FIRST_SPEED = 5e7
#: A rank holds no more measures than this in a round, unless one realization has more.
MOST_MEASURES = 2**21
#: The level at which each round is logged. It is below DEBUG, which the progress bar shows.
TIMING = 5


@dataclass(frozen=True)
class Records:
    """What one rank's realizations measured in the last round."""

    #: Its rows among those of all ranks.
    rows: slice
    stratum: Integers
    index: Integers
    measures: Array


class Round(NamedTuple):
    """Where one rank's time went in a round. The log carries it, for `eqfree bench`."""

    plan: Plan
    #: The round's first realization, which is 0 if it begins a call.
    start: int
    #: Seconds in this rank's realizations, and in the work around them that every rank repeats.
    sampling: float
    repeated: float
    broadcast_bytes: int
    summed_bytes: int


@dataclass(frozen=True)
class _Order:
    state: Array
    plan: Plan
    stream: int
    start: int
    stop: int


class Ensemble:
    """A sampler's realizations on a communicator. The same seed gives the same bits on any."""

    def __init__(
        self, comm: Comm, sampler: Sampler[Any], seed: int, stop: StopRequest | None = None
    ) -> None:
        self.comm = comm
        self.sampler = sampler
        self.seed = seed
        self.records = Records(slice(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        #: Called on rank 0 after each round, with the share of the call that is done.
        self.on_round: Callable[[float], None] = lambda done: None
        self._stop = stop or StopRequest()
        self._speed = FIRST_SPEED * comm.size
        self._last_lift: tuple[bytes, Any] | None = None

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0: within this block, the ranks that `serve` take part in its evolver calls."""
        try:
            yield
        finally:
            self.comm.bcast(None)

    def serve(self) -> None:
        """On the other ranks: work until rank 0 stops leading."""
        while (order := self.comm.bcast(None)) is not None:
            self._work(order)

    def measure(
        self, state: Array, plan: Plan, stream: int, tally: Tally, may_stop: bool = True
    ) -> None:
        """On rank 0, while `leading`: add to the tally the realizations that it still lacks.

        Calls with the same stream use the same random numbers. After `Interrupted` the tally is
        sound, and another call finishes it.
        """
        total, cost = plan.runs, plan.cost
        most = max(MOST_MEASURES // self.sampler.width, 1) * self.comm.size
        spent = _cost_before(plan, tally.done) if tally.done else 0
        while tally.done < total:
            goal = spent + self._speed * ROUND_SECONDS
            stop = total if goal >= cost else self._end_of_round(plan, tally.done, goal)
            stop = min(stop, tally.done + most)
            began = time.monotonic()
            order = self.comm.bcast(_Order(state, plan, stream, tally.done, stop))
            sums, reason, failure = self._work(order)
            if failure:
                raise failure
            work = (cost if stop == total else _cost_before(plan, stop)) - spent
            spent += work
            self._speed = max(work / (time.monotonic() - began), self._speed / 2)
            tally.add(sums, stop)
            self.on_round(spent / cost)
            if reason and may_stop:
                raise Interrupted(f"stopped by {reason}")

    def record(self, state: Array, plan: Plan, stream: int) -> None:
        """On rank 0, while `leading`: make a call in one round, so that `records` covers it all."""
        order = _Order(state, plan, stream, 0, plan.runs)
        _, _, failure = self._work(self.comm.bcast(order))
        if failure:
            raise failure

    def lifted(self, state: Array) -> Any:
        """The sampler's lift of this state. The last one is kept."""
        if self._last_lift is None or self._last_lift[0] != state.tobytes():
            self._last_lift = state.tobytes(), self.sampler.lift(state)
        return self._last_lift[1]

    def _end_of_round(self, plan: Plan, start: int, goal: float) -> int:
        ends = np.append(0, np.cumsum(plan.realizations))
        stop = int(np.interp(goal, np.append(0, np.cumsum(plan.by_stratum)), ends))
        turns = max((stop - start) // self.comm.size, 1)
        return int(ends[-1] if stop == ends[-1] else min(start + turns * self.comm.size, ends[-1]))

    def _work(self, order: _Order) -> tuple[Integers, str | None, Exception | None]:
        """Collective. The round's sums, and any rank's reason to stop or failure."""
        began = time.perf_counter()
        # The sums, and a last entry that counts the ranks with something to say.
        groups = min(order.plan.groups, int(order.plan.realizations.max()))
        shape = groups, self.sampler.strata, self.sampler.width, exact_sum.LIMBS
        message = np.zeros(math.prod(shape) + 1, np.int64)
        sampling, failure = 0.0, None
        try:
            self.records, sampling = self._run(order)
            row = self.records.index % groups * self.sampler.strata + self.records.stratum
            exact_sum.add_to_rows(message, row, self.records.measures / self.sampler.magnitude)
        except Exception as error:
            failure = shareable(error, self.comm.rank)
        reason = self._stop.reason()
        message[-1] = failure is not None or reason is not None
        if log.isEnabledFor(TIMING):
            plan, repeated = order.plan, time.perf_counter() - began - sampling
            sent = order.state.nbytes + plan.realizations.nbytes + plan.particles.nbytes
            timing = Round(plan, order.start, sampling, repeated, sent, message.nbytes)
            log.log(TIMING, "a round took %.3g s", sampling + repeated, extra={"round": timing})
        total = np.empty_like(message)
        self.comm.Allreduce(message, total)
        if total[-1]:
            reasons, failures = zip(*self.comm.allgather((reason, failure)), strict=True)
            reason, failure = next(filter(None, reasons), None), next(filter(None, failures), None)
        return total[:-1].reshape(shape), reason, failure

    def _run(self, order: _Order) -> tuple[Records, float]:
        """This rank's realizations, and the seconds that they took."""
        comm, plan = self.comm, order.plan
        mine = sharing.owned(order.start, order.stop, comm.rank, comm.size)
        stratum, index = sharing.locate(plan, mine)
        keys = sharing.keys(self.seed, order.stream, stratum, index)
        measures = np.empty((len(index), self.sampler.width))
        bounds = list(map(int, np.searchsorted(stratum, np.arange(self.sampler.strata + 1))))
        lifted = self.lifted(order.state)
        began = time.perf_counter()
        for which, particles in enumerate(map(int, plan.particles)):
            if (first := bounds[which]) < (end := bounds[which + 1]):
                measures[first:end] = self.sampler.evolve(lifted, which, particles, keys[first:end])
        seconds = time.perf_counter() - began
        limit = exact_sum.LIMIT * self.sampler.magnitude
        for row in np.flatnonzero(~np.all(np.abs(measures) < limit, axis=1)):
            raise RunError(
                f"realization {index[row]} of stratum {stratum[row]} measured {measures[row]}, "
                "which is not finite or too large to sum"
            )
        return Records(mine, stratum, index, measures), seconds


def _cost_before(plan: Plan, number: int) -> int:
    """The particles in the first `number` realizations."""
    before = np.cumsum(plan.realizations) - plan.realizations
    return int(np.clip(number - before, 0, plan.realizations) @ plan.particles)
