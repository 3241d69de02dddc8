"""What a continuation knows between two steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.continuation.points import Metric, Point, packed, unpacked
from eqfree_mpi.solvers.fixed_point.adaptive.progress import AdaptiveProgress
from eqfree_mpi.solvers.progress import unknown

#: What a point is sought for: to begin, to go on, to end on the interval's edge, to lie between
#: two others, or to take the place of one.
FIRST, NEXT, LAST, BETWEEN, INSTEAD = range(5)
#: The stages after the corrector's own.
MEASURING_MULTIPLIERS, AIMING = 3, 4


class Target(NamedTuple):
    """A point is sought on the plane through `anchor` that is at right angles to `direction`."""

    anchor: Array
    direction: Array
    purpose: int
    #: The index that it will have.
    slot: int
    stride: float
    extent: float
    effort: float = 1.0
    #: The least particles of a call for its multipliers.
    spectrum_particles: float = 0.0
    #: How far from the anchor the branch can be, if it is smooth here.
    leeway: float = np.inf


@dataclass(kw_only=True)
class BranchProgress(AdaptiveProgress):
    """The corrector's fields are those of the point that is being sought.

    The branch is traced in two *legs*, one each way. Between them the points are reversed, so that
    it always grows at its end.
    """

    stage: int = AIMING
    #: See `points`.
    point_vectors: Array = unknown()
    point_spectra: Array = unknown()
    point_figures: Array = unknown()
    #: The legs that have ended, the points that the first one left, and whether the present one
    #: has only its review to go.
    legs: int = 0
    first_leg: int = 1
    leg_is_over: bool = False
    #: Why a leg ended early.
    trouble: str = ""
    #: The length of the next step, and the failures since the last success.
    stride: float = 0.0
    failures: int = 0
    #: Of all kinds, so far.
    targets: int = 0
    #: The size of the states on the branch, in units of `scale`.
    largest: float = 1.0
    #: From a healed state to the one that was lifted.
    offset: Array = unknown()
    #: The steps of the multipliers' stencils, as a share of the corrector's.
    shortening: float = 1.0

    #: See `target`; and the history's length and the particles when it was set.
    target_vectors: Array = unknown()
    target_figures: Array = unknown()
    began_step: int = 0
    began_particles: int = 0

    @property
    def points(self) -> list[Point]:
        return unpacked(self.point_vectors, self.point_spectra, self.point_figures)

    @points.setter
    def points(self, points: list[Point]) -> None:
        self.point_vectors, self.point_spectra, self.point_figures = packed(points)

    @property
    def target(self) -> Target:
        purpose, slot, *rest = self.target_figures.tolist()
        return Target._make([*self.target_vectors, int(purpose), int(slot), *rest])

    @target.setter
    def target(self, target: Target) -> None:
        self.target_vectors, self.target_figures = np.array(target[:2]), np.array(target[2:], float)

    @property
    def metric(self) -> Metric:
        return Metric(len(self.state), self.target.extent)

    def steps(self, kind: str) -> int:
        """For this point."""
        return sum(step.kind == kind for step in self.history[self.began_step :])
