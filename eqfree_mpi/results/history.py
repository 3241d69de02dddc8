"""The history of a run."""

from typing import NamedTuple


class Step(NamedTuple):
    """A line of the history. Counters include all earlier steps."""

    kind: str
    evolver_calls: int
    particles: int
    #: The largest change that the coarse map made to the answer, before this step.
    residual: float
    #: The estimated error after this step, or NaN if there is none yet.
    error_estimate: float
    krylov_iterations: int = 0
