"""What a solver is, and what it aims at."""

from dataclasses import dataclass
from typing import Protocol

CONVERGED = "converged"
#: This share of the limit on particles is kept for the last call, which is made for the record.
RESERVE = 0.08


@dataclass(frozen=True)
class Goal:
    tol: float
    max_particles: float

    def exceeded(self) -> str:
        return f"it would take more than the limit of {self.max_particles:.3g} particles"


class Solver(Protocol):
    def step(self) -> None:
        """Advance the `Progress`, and set its verdict when there is no more to do.

        A step must depend on the progress alone, so that a resumed run repeats it to the bit.
        """
