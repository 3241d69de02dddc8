"""What a solver is, and what it aims at."""

import math
from dataclasses import dataclass
from typing import Protocol

from eqfree_mpi.solvers.verdicts import Status, Verdict

#: A noisy simulator is not asked for more: its finite realizations would bias the result.
SMALLEST_TOL = 3e-5
#: The check of a model's lift runs so many bursts from one lift. A bias may fade slowly: in the
#: Ising model two bursts show a fifth of it.
CHECK_BURSTS = 8
#: This share of the limit on particles is kept for the last call, which is made for the record.
RESERVE = 0.08


@dataclass(frozen=True)
class Goal:
    tol: float
    max_particles: float
    max_runs: float = math.inf

    def exceeded(self, runs: bool = False) -> Verdict:
        limit = f"{self.max_runs:.0f} runs" if runs else f"{self.max_particles:.3g} particles"
        return Status.OVER_LIMIT.verdict(limit=limit)


class Solver(Protocol):
    def step(self) -> None:
        """Advance the `Progress`, and set its verdict when there is no more to do.

        A step must depend on the progress alone, so that a resumed run repeats it to the bit.
        """
