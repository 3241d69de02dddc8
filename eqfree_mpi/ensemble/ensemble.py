"""Evolver calls, shared among the ranks.

Rank 0 runs the solver and broadcasts each state. All ranks, rank 0 too, then run their share of
the realizations, and one Allreduce sums the measures. As only one rank decides, unlike nodes
cannot take different branches.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from eqfree_mpi.ensemble import exact_sum, sharing
from eqfree_mpi.ensemble.agreement import Comm, on_root, shareable
from eqfree_mpi.ensemble.stopping import StopRequest
from eqfree_mpi.ensemble.tally import GROUPS, Tally
from eqfree_mpi.errors import Interrupted, RunError
from eqfree_mpi.protocol import Array, Experiment, Integers, Model, Plan

T = TypeVar("T")

#: A long call goes in rounds of about this length, so that a stop or a failure is soon noticed.
ROUND_SECONDS = 0.3
#: Particles a second on one rank, until it has been measured.
FIRST_SPEED = 5e7


@dataclass(frozen=True)
class Records:
    """What one rank's realizations measured in the last round."""

    #: Its rows among those of all ranks.
    rows: slice
    stratum: Integers
    index: Integers
    measures: Array


@dataclass(frozen=True)
class _Order:
    state: Array
    plan: Plan
    stream: int
    start: int
    stop: int


class Ensemble:
    """A model's realizations on a communicator. The same seed gives the same bits on any."""

    def __init__(
        self, comm: Comm, model: Model, seed: int, stop: StopRequest | None = None
    ) -> None:
        self.comm = comm
        self.model = model
        self.seed = seed
        self.records = Records(slice(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        #: Called on rank 0 after each round, with the share of the call that is done.
        self.on_round: Callable[[float], None] = lambda done: None
        self._stop = stop or StopRequest()
        self._speed = FIRST_SPEED * comm.size
        self._prepared: tuple[bytes, Experiment] | None = None

    def lead(self, solver: Callable[[], T]) -> T:
        """Collective. Run `solver` on rank 0 while the others serve its calls to `measure`.

        All ranks get its value, or all raise its error.
        """

        def dismissing() -> T:
            try:
                return solver()
            finally:
                self.comm.bcast(None)

        while self.comm.rank != 0 and (order := self.comm.bcast(None)) is not None:
            self._work(order)
        return on_root(self.comm, dismissing)

    def measure(
        self, state: Array, plan: Plan, stream: int, tally: Tally, may_stop: bool = True
    ) -> None:
        """On rank 0, within `lead`: add to the tally the realizations that it still lacks.

        Calls with the same stream use the same random numbers. After `Interrupted` the tally is
        sound, and another call finishes it.
        """
        total = int(plan.realizations.sum())
        while tally.done < total:
            stop = self._end_of_round(plan, tally.done)
            began = time.monotonic()
            order = self.comm.bcast(_Order(state, plan, stream, tally.done, stop))
            sums, reason, failure = self._work(order)
            if failure:
                raise failure
            work = _cost_before(plan, stop) - _cost_before(plan, tally.done)
            self._speed = max(work / (time.monotonic() - began), self._speed / 2)
            tally.sums += sums
            tally.done = stop
            self.on_round(_cost_before(plan, stop) / plan.cost)
            if reason and may_stop:
                raise Interrupted(f"stopped by {reason}")

    def record(self, state: Array, plan: Plan, stream: int) -> None:
        """On rank 0, within `lead`: make a call in one round, so that `records` covers it all."""
        order = _Order(state, plan, stream, 0, int(plan.realizations.sum()))
        _, _, failure = self._work(self.comm.bcast(order))
        if failure:
            raise failure

    def experiment(self, state: Array) -> Experiment:
        """The model's experiment for this state. The last one is kept."""
        if self._prepared is None or self._prepared[0] != state.tobytes():
            self._prepared = state.tobytes(), self.model.prepare(state)
        return self._prepared[1]

    def _end_of_round(self, plan: Plan, start: int) -> int:
        goal = _cost_before(plan, start) + self._speed * ROUND_SECONDS
        ends = np.append(0, np.cumsum(plan.realizations))
        stop = int(np.interp(goal, np.append(0, np.cumsum(plan.by_stratum)), ends))
        turns = max((stop - start) // self.comm.size, 1)
        return int(ends[-1] if stop == ends[-1] else min(start + turns * self.comm.size, ends[-1]))

    def _work(self, order: _Order) -> tuple[Integers, str | None, Exception | None]:
        """Collective. The round's sums, and any rank's reason to stop or failure."""
        sums = Tally.empty(self.model.strata, self.model.width).sums
        failure = None
        try:
            self.records = self._run(order)
            place = (self.records.index % GROUPS, self.records.stratum)
            np.add.at(sums, place, exact_sum.to_limbs(self.records.measures))
        except Exception as error:
            failure = shareable(error, self.comm.rank)
        reason = self._stop.reason()
        message = np.append(sums.ravel(), int(failure is not None or reason is not None))
        total = np.empty_like(message)
        self.comm.Allreduce(message, total)
        if total[-1]:
            reasons, failures = zip(*self.comm.allgather((reason, failure)), strict=True)
            reason, failure = next(filter(None, reasons), None), next(filter(None, failures), None)
        return total[:-1].reshape(sums.shape), reason, failure

    def _run(self, order: _Order) -> Records:
        comm, plan = self.comm, order.plan
        mine = sharing.owned(order.start, order.stop, comm.rank, comm.size)
        stratum, index = sharing.locate(plan, mine)
        keys = sharing.keys(self.seed, order.stream, stratum, index)
        measures = np.empty((len(index), self.model.width))
        bounds = np.searchsorted(stratum, np.arange(self.model.strata + 1))
        experiment = self.experiment(order.state)
        for which in np.flatnonzero(np.diff(bounds)):
            rows = slice(bounds[which], bounds[which + 1])
            measures[rows] = experiment.run(int(which), int(plan.particles[which]), keys[rows])
        for row in np.flatnonzero(~np.all(np.abs(measures) < exact_sum.LIMIT, axis=1)):
            raise RunError(
                f"realization {index[row]} of stratum {stratum[row]} measured {measures[row]}, "
                "which is not finite or too large to sum"
            )
        return Records(mine, stratum, index, measures)


def _cost_before(plan: Plan, number: int) -> int:
    """The particles in the first `number` realizations."""
    before = np.cumsum(plan.realizations) - plan.realizations
    return int(np.clip(number - before, 0, plan.realizations) @ plan.particles)
