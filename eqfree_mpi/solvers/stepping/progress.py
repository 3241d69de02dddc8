"""What an evolution knows between two steps."""

from dataclasses import dataclass

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.progress import Progress, unknown


@dataclass(kw_only=True)
class SteppingProgress(Progress):
    """The progress of an evolution."""

    #: Replicas run side by side, in *waves*. A row for each of the present wave; or between waves,
    #: the initial state alone.
    state: Array
    #: The longest plain burst, or the pilot's next step; and the samples of a burst, relative to
    #: the first guess at them.
    step: float
    effort: float = 1.0
    #: The particles of a replica of the last wave, and those before the present one.
    replica_cost: float = 0.0
    wave_began: int = 0
    #: The steps that the wave has taken; and for each time so far, its states end to end.
    position: int = 0
    outputs: Array = unknown()
    #: The finished replicas' states: (replica, run at each step length, time, value).
    finished: Array = unknown()

    #: Whether projective steps were asked for and would not pay.
    plain: bool = False
    #: Rows of the pilot's steps: the length, and whether it ends at a reported time.
    strides: Array = unknown()
    #: Whether it is still under way, the bursts that it has taken, and those of its last damping.
    piloting: bool = False
    pilot_bursts: int = 0
    damping: int = 0
    #: The error that it allows a step, in tolerances. It is 0 until a pilot has begun.
    looseness: float = 0.0

    #: With healing: the offset of the last lift, and a running mean of its mismatch. That mean
    #: follows each state in `outputs` and `finished`.
    offset: Array = unknown()
    mismatch: Array = unknown()
    #: Whether the answer is final, and only the check of the lift is left.
    checking_lift: bool = False
