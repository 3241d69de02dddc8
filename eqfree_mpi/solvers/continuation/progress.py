"""What a continuation knows between two steps."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.solvers.continuation.points import Metric, Point, Role
from eqfree_mpi.solvers.newton.solver import SearchState
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.verdicts import Verdict

#: Half of the longest step, since nothing is known of the curvature yet.
FIRST_STEP = 0.05


class BranchStage(Enum):
    AIMING = auto()
    CORRECTING = auto()
    MEASURING = auto()


class Purpose(Enum):
    """What a point is sought for."""

    FIRST = auto()
    #: To go on by a whole step.
    NEXT = auto()
    #: To go on to the end of the interval.
    LAST = auto()
    #: To go a part of the way to the edge of the admissible states.
    APPROACH = auto()
    #: To go to the mirror image of the last point, across the tip of a pitchfork.
    ACROSS = auto()
    BETWEEN = auto()
    #: To add samples to a point, whose stability or position is in doubt.
    INSTEAD = auto()
    #: To add samples to the point at which the fitted branch is least certain.
    TEST_OF_FIT = auto()
    #: To measure the multipliers at the anchor itself, where the corrector would be singular.
    MULTIPLIERS = auto()

    @property
    def extends(self) -> bool:
        return self in (Purpose.NEXT, Purpose.LAST, Purpose.APPROACH, Purpose.ACROSS)

    @property
    def repeats(self) -> bool:
        return self in (Purpose.INSTEAD, Purpose.TEST_OF_FIT)


class Target(NamedTuple):
    """A point is sought on the plane through `anchor` that is at right angles to `direction`."""

    anchor: Array
    direction: Array
    purpose: Purpose
    #: The index that the point will have.
    slot: int
    step_size: float
    extent: float
    #: The least that is asked for. `Effort` adds what the point needs to stay on the branch.
    effort: float = 0.0
    #: The fewest particles for its multipliers.
    spectrum_particles: float = 0.0
    #: How far from the anchor the branch can be, if it is smooth here.
    leeway: float = np.inf
    #: Whether to try longer bursts there; and a shorter one, which shows an aliased rotation.
    audited: bool = False
    tests_rotation: bool = False
    #: For MULTIPLIERS and TEST_OF_FIT, the likeliest error of the anchor.
    anchor_error: Array | None = None

    @property
    def place(self) -> float:
        return float(self.anchor[PARAMETER])

    @property
    def metric(self) -> Metric:
        return Metric(len(self.anchor), self.extent)


class PastSearch(NamedTuple):
    """What a later search near this position starts with. See `NoisyState`."""

    position: Array
    lengths: Array
    axes: Array
    particles: float
    #: Of each residual, for one particle.
    variance: Array


class Ending(Enum):
    OPEN = auto()
    INTERVAL = auto()
    #: The branch is a loop.
    CLOSED = auto()
    #: It meets the edge of the admissible states.
    BOUNDARY = auto()
    #: It ran along a noise floor, up to a threshold.
    THRESHOLD = auto()
    #: Its cycles shrink to a steady state.
    HOPF = auto()
    #: The two turns of its doubled cycles merge.
    FLIP = auto()
    #: The period of its cycles grows without bound.
    INFINITE_PERIOD = auto()
    STUCK = auto()


class Plane(NamedTuple):
    """The positions x with normal · x = level."""

    normal: Array
    level: float


class Threshold(NamedTuple):
    """The parameter's place at a boundary, and its standard error."""

    place: float
    error: float


@dataclass(kw_only=True)
class End:
    """One end of the branch."""

    kind: Ending = Ending.OPEN
    #: That of its next step; and its targets so far, and its failures since the last success.
    step_size: float = FIRST_STEP
    targets: int = 0
    failures: int = 0
    #: The jumps to another branch that were undone.
    jumps: int = 0
    #: For a BOUNDARY, the edge, with its normal pointing inwards.
    edge: Plane | None = None
    #: While it is open, the edge that it has begun to approach.
    nearing: Plane | None = None
    #: Whether the branch may reach that edge, by the latest test.
    may_reach: bool = False
    #: For a BOUNDARY that runs from the edge have confirmed, what they give. For an end of cycles,
    #: their limit.
    threshold: Threshold | None = None
    #: The steps towards an edge which ended on it or on its noise floor, and were dropped.
    overshoots: int = 0
    #: Why it is STUCK.
    reason: Verdict | None = None


@dataclass(kw_only=True)
class BranchProgress(Progress):
    """The branch grows at its `front`, which is the end of the list. To work on the other end, the
    list is reversed."""

    stage: BranchStage = BranchStage.AIMING
    points: list[Point] = field(default_factory=list)
    front: End = field(default_factory=End)
    back: End = field(default_factory=End)
    #: Whether the list has been reversed an odd number of times. At first it goes to lower values.
    reversed: bool = False
    #: The targets that the review has set.
    reviewed: int = 0
    #: The size of the solutions on the branch, in units of `scale`.
    largest: float = 1.0
    #: With noise, one for each point.
    past_searches: list[PastSearch] = field(default_factory=list)
    #: A bound on how far other time steps were seen to move a point.
    time_step_bias: float = 0.0

    #: The component that is known to be a modulus, and those that were tested. See `noise_floor`.
    modulus: int | None = None
    tested_components: list[int] = field(default_factory=list)
    #: If the run began on its noise floor: the points there, in order towards the threshold.
    floor_points: list[Point] = field(default_factory=list)

    #: The point that is being sought, the corrector's state, and the particles before it began.
    target: Target | None = None
    search: SearchState
    began_particles: int = 0
    #: From what the problem reported at the last point to the unknowns there.
    offset: Array

    def turn_around(self) -> None:
        self.points = [point.reversed() for point in reversed(self.points)]
        self.front, self.back, self.reversed = self.back, self.front, not self.reversed

    @property
    def origin(self) -> int:
        """The index of the point at which the run began."""
        special = (
            i for i, point in enumerate(self.points) if point.role in (Role.START, Role.GIVEN)
        )
        return next(special, 0)
