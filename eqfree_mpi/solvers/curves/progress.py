"""What the tracer of a curve knows between two steps.

A *position* is the state that is lifted, in units of `scale`, followed by the places of the two
parameters in their intervals.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.progress import Progress

#: The two parts of a position.
STATE, PLACES = slice(-2), slice(-2, None)
#: The kinds of special point, in the order of their test functions.
SPECIAL_KINDS = ("cusp", "bogdanov-takens")
CUSP, TAKENS = range(2)
#: A test function's sign is decided at so many errors from 0. With fewer, noise would make pairs of
#: special points; with more, points beside one would be dear.
DECIDED = 3.5


class StencilFrame(NamedTuple):
    """The shape of a stencil."""

    #: Orthonormal rows that span the two critical modes, or the one of a state with one component.
    #: On a curve of folds the first is the null vector, with the same sense all along the curve.
    critical: Array
    #: How far the stencil extends along each of those, and along each coordinate of a position.
    reaches: Array
    steps: Array
    #: The share of the usual truncation that the lengths aim at. It is less where noise is slight.
    slack: float = 1.0


class CurvePoint(NamedTuple):
    position: Array
    #: The state that is reported, followed by the places; and one standard error of each.
    reported: Array
    error: Array
    #: On the largest error that the tolerance applies to, at 99% confidence.
    bound: float
    #: A unit vector, with the standard error of its angle.
    tangent: Array
    tangent_error: float
    #: Of the plane on which the point was sought.
    normal: Array
    #: The sign of the Newton system's determinant, which changes only where two curves cross.
    orientation: float
    #: The test functions, which change their signs at special points.
    tests: Array
    test_errors: Array
    #: The multipliers of one burst.
    multipliers: Array
    #: What a search nearby should start with: its stencil, and the particles at each node.
    frame: StencilFrame
    particles: float
    #: How often it was measured again to decide a sign.
    repeats: int = 0
    audited: bool = False

    @property
    def signs(self) -> Array:
        """Of the test functions; 0 where the samples leave one in doubt."""
        return np.asarray(np.sign(self.tests) * (np.abs(self.tests) > DECIDED * self.test_errors))


class Bracket(NamedTuple):
    """Two points, by their indices, between which this test function changes its sign."""

    test: int
    left: int
    right: int


class SpecialPoint(NamedTuple):
    bracket: Bracket
    point: CurvePoint


class Task(Enum):
    FIRST = auto()
    #: A step along the curve; one that ends on the edge of an interval; one that closes the curve.
    NEXT = auto()
    EDGE = auto()
    CLOSE = auto()
    #: A point again, with more samples.
    REPEAT = auto()
    LOCATE = auto()
    #: A point or a special point again, with two bursts in each run.
    AUDIT = auto()
    AUDIT_SPECIAL = auto()


@dataclass(kw_only=True)
class CurveSearch:
    """For the point of the curve on the plane through `anchor`."""

    task: Task
    anchor: Array
    normal: Array
    #: It has strayed if it ends further than this from the anchor.
    radius: float
    #: The centre, the shape and the samples of the next stencil.
    centre: Array
    frame: StencilFrame
    particles: float
    #: The point or the special point that is measured again.
    index: int = 0
    #: If it seeks a special point: the plane then moves to the zero of the test function.
    bracket: Bracket | None = None
    #: The stencils so far, and the bound that the latest gave.
    stencils: int = 0
    bound: float = np.inf
    last_step: Array | None = None
    #: Without noise: whether the stencil's size was chosen at this point.
    surveyed: bool = False


@dataclass(kw_only=True)
class CurveProgress(Progress):
    #: In their order along the curve. New points are added at the end.
    points: list[CurvePoint] = field(default_factory=list)
    special: list[SpecialPoint] = field(default_factory=list)
    search: CurveSearch | None = None
    #: How many of the curve's two ends are finished.
    ends: int = 0
    #: The length of the next step, and the steps in a row that have failed.
    step_size: float = 0.0
    failures: int = 0
    #: Why an end was given up. The rest of the curve is still worked out.
    trouble: str = ""
