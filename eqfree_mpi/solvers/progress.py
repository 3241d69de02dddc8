"""All that a solver knows between two of its steps. A checkpoint is a copy of this."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar

import numpy as np

from eqfree_mpi.parallel.tally import Tally
from eqfree_mpi.results.history import Step
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.verdicts import Verdict

T = TypeVar("T")


def unknown() -> Any:
    """The default of a field that is not measured yet."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(kw_only=True)
class Progress:
    """What every solver keeps.

    A checkpoint can hold arrays, scalars, enums, None, records of those, and lists of records.
    Arrays and lists are replaced, and never changed in place.
    """

    #: The sums of this step's batches, by their digests. Only they change in place.
    tallies: dict[bytes, Tally] = field(default_factory=dict)
    evolver_calls: int = 0
    particles: int = 0
    simulator_runs: int = 0
    #: Of those, the ones that failed and were tried again.
    failed_runs: int = 0
    seconds: float = 0.0
    #: Whether any realization may have drawn a random number.
    drew_random: bool = False
    history: list[Step] = field(default_factory=list)
    #: How far longer bursts would move the answer, and the standard error of that.
    lift_bias: float = np.nan
    lift_bias_error: float = np.nan
    #: A bound on the error that such checks have seen beyond noise; 0 if they have seen none.
    seen_bias: float = 0.0
    #: If the solver gave up: the log modulus of a typical multiplier nearest to the unit circle,
    #: and of the largest. They show whether the burst was too short or too long.
    slowest_rate: float = np.nan
    fastest_growth: float = np.nan
    #: Why the solver has finished; None while it has not.
    verdict: Verdict | None = None

    def count(self, plan: Plan, drew: float = 0, failed: float = 0) -> None:
        """Add an evolver call, in which so many runs drew a random number, and so many failed."""
        self.evolver_calls += 1
        self.particles += plan.cost
        self.simulator_runs += plan.runs + round(failed)
        self.failed_runs += round(failed)
        self.drew_random |= bool(drew)

    def record(self, kind: str, residual: float, estimate: float = np.nan, krylov: int = 0) -> None:
        step = Step(kind, self.evolver_calls, self.particles, residual, estimate, krylov)
        self.history = [*self.history, step]

    def note_rates(self, spectra: Sequence[Any]) -> None:
        """From the multipliers at each of some points."""
        rates = [np.log(np.abs(values[values != 0])) for values in spectra if np.any(values)]
        if rates:
            self.slowest_rate = float(np.median([np.abs(each).min() for each in rates]))
            self.fastest_growth = float(max(each.max() for each in rates))

    def steps(self, kind: str) -> int:
        return sum(step.kind == kind for step in self.history)


def snapshot(record: T) -> T:
    """A copy that later steps leave as it is. It shares the arrays, and the tallies."""
    copied = copy.copy(record)
    vars(copied).update(
        {name: snapshot(value) for name, value in vars(record).items() if is_dataclass(value)}
    )
    return copied
