"""All that a solver knows between two of its steps. A checkpoint is a copy of this."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eqfree_mpi.parallel.tally import Tally
from eqfree_mpi.results.history import Step
from eqfree_mpi.sampler import Plan


def unknown() -> Any:
    """The default of a field that is not measured yet."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(kw_only=True)
class Progress:
    """What every solver keeps. Its fields are arrays and scalars, which a checkpoint can hold."""

    #: The sums of the measurement under way. It is the only part that changes in place.
    tally: Tally = field(default_factory=Tally)
    evolver_calls: int = 0
    particles: int = 0
    simulator_runs: int = 0
    seconds: float = 0.0
    #: Whether any realization may have drawn a random number.
    drew_random: bool = False
    history: list[Step] = field(default_factory=list)
    #: How far longer bursts would move the answer, and the standard error of that.
    lift_bias: float = np.nan
    lift_bias_error: float = np.nan
    #: Why the solver has finished; empty while it has not.
    verdict: str = ""

    def count(self, plan: Plan) -> None:
        """Add an evolver call to the cost."""
        self.evolver_calls += 1
        self.particles += plan.cost
        self.simulator_runs += plan.runs

    def record(self, kind: str, residual: float, estimate: float = np.nan, krylov: int = 0) -> None:
        step = Step(kind, self.evolver_calls, self.particles, residual, estimate, krylov)
        self.history = [*self.history, step]

    def steps(self, kind: str) -> int:
        return sum(step.kind == kind for step in self.history)
