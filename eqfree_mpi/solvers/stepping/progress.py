"""What an evolution knows between two steps."""

from dataclasses import dataclass

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.progress import Progress, unknown


@dataclass(kw_only=True)
class SteppingProgress(Progress):
    """The progress of an evolution."""

    state: Array
    #: The longest step, and the samples of a burst relative to the first guess at them.
    step: float
    effort: float = 1.0
    #: The limit on particles that the present step was planned for; a resumed run may differ.
    planned_limit: float = 0.0
    #: The steps that the present replica has taken, and its states at the times so far.
    position: int = 0
    outputs: Array = unknown()
    #: The finished replicas' states: (replica, run at each step length, time, value).
    finished: Array = unknown()

    #: With healing: the offset of the last lift, and a running mean of its mismatch. That mean
    #: follows each state in `outputs` and `finished`.
    offset: Array = unknown()
    mismatch: Array = unknown()
    #: Whether the answer is final, and only the check of the lift is left.
    checking_lift: bool = False
