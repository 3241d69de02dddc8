"""What happens at the front of a branch of cycles: another step, or one of its ends."""

from collections.abc import Callable

import numpy as np

from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.continuation import predictor
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.crossings import differ
from eqfree_mpi.solvers.continuation.ends import MAX_TARGETS, Front
from eqfree_mpi.solvers.continuation.points import Metric, Point
from eqfree_mpi.solvers.continuation.progress import End, Ending, Target
from eqfree_mpi.solvers.cycle_branches.hopf_probe import new_probe, reach
from eqfree_mpi.solvers.cycle_branches.limits import Limit, limits
from eqfree_mpi.solvers.cycle_branches.progress import (
    LEVEL,
    NODES,
    CycleBranchProgress,
    SteadyHopf,
    amplitude,
    outline_of,
    size_of,
    splitting,
    swing,
)
from eqfree_mpi.solvers.newton.state import ExactState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.verdicts import Status, Verdict

#: The metric's extent is up to this many times the largest amplitude. With less, small cycles would
#: take many steps to grow; with more, a fold would be a hairpin.
EXTENT_OVER_AMPLITUDE = 4.0
#: Where the period changes faster than the nodes, a longest step changes its logarithm by this.
MAX_LEVEL_STEP = 0.25
#: A step moves the nodes about their centre by at most this share of the amplitude, so that it
#: cannot pass through a Hopf point. Beyond 0.4, the review would split each step towards one.
#: The same holds for the splitting of a doubled cycle, and its flip.
MAX_SWING_STEP = 0.35
#: The same for cycles that grow. A longer step would leave the last phase condition behind.
MAX_GROWING_STEP = 0.6

MORE_SEGMENTS = "If the cycles have sharp jumps or repel strongly, give more segments"


class CycleFront(Front):
    _progress: CycleBranchProgress

    def __init__(
        self,
        progress: CycleBranchProgress,
        corrector: Corrector,
        tol: float,
        describe: Callable[[float], str],
        given: SteadyHopf | None,
    ) -> None:
        super().__init__(progress, corrector, tol, describe)
        self._given = given

    def next_target(self) -> Target | None:
        progress, front = self._progress, self._progress.front
        front.targets += 1
        if front.targets > MAX_TARGETS:
            self.stop(Status.ENDLESS.verdict(steps=MAX_TARGETS))
            return None
        if self._reaches_limit() or self._closes():
            return None
        last, extent = progress.points[-1], _next_extent(progress.points)
        step = min(front.step_size, _longest_step(last, extent))
        if (target := predictor.along_tangent(progress.points, step, extent)) is None:
            front.kind = Ending.INTERVAL
        return target

    def stop(self, why: Verdict) -> None:
        """Ever longer periods end in a failure, which then is not the cause."""
        limit, front = dict(self._limits()).get(Ending.INFINITE_PERIOD), self._progress.front
        if not limit:
            super().stop(why.followed_by(MORE_SEGMENTS))
            return
        place, bound = self._describe(limit.threshold.place), Z * limit.threshold.error
        front.kind, front.threshold = Ending.INFINITE_PERIOD, limit.threshold
        front.reason = Status.IMPRECISE.verdict(kind="infinite-period", place=place, bound=bound)
        front.reason = front.reason.followed_by("Loosen tol, or give more segments")

    def _reaches_limit(self) -> bool:
        """Or has to wait for a probe."""
        progress = self._progress
        for kind, limit in self._limits():
            place, error = limit.threshold
            if Z * error > self._tol:
                continue
            if not limit.needs_probe:
                progress.front.kind, progress.front.threshold = kind, limit.threshold
                return True
            if all(abs(place - earlier) > reach(self._tol) / 2 for earlier in progress.probed):
                exact = isinstance(progress.search, ExactState)
                progress.probe = new_probe(limit.state, place, exact, self._tol)
                progress.probed = [*progress.probed, place]
                return True
        return False

    def _limits(self) -> list[tuple[Ending, Limit]]:
        """Those that the points show within the interval."""
        progress = self._progress
        found = limits(progress.points, self._given, progress.hopf_points, self._tol)
        shown = [(kind, limit) for kind, limit in found.items() if limit and limit.is_shown]
        return [each for each in shown if LOW_END < each[1].threshold.place < HIGH_END]

    def _closes(self) -> bool:
        """Round a closed branch the nodes come back at other phases, so the extremes are compared.
        The last step then overlaps the first, and must not repeat a bifurcation."""
        progress, points = self._progress, self._progress.points
        if len(points) < 5:
            return False
        plain = [_without_phase(point) for point in points]
        plain[0] = plain[0]._replace(tangent=plain[1].position - plain[0].position)
        if not predictor.closes(plain):
            return False
        if differ(points[0], points[-1]):
            progress.points, progress.front.step_size = points[:-1], points[-1].step_size / 2
            return False
        progress.front, progress.back = End(kind=Ending.CLOSED), End(kind=Ending.CLOSED)
        return True


def _without_phase(point: Point) -> Point:
    outline = outline_of(point)
    return point._replace(
        position=np.append(outline.extremes, point.position[LEVEL:]),
        error=np.append(outline.errors, point.error[LEVEL:]),
    )


def first_extent(size: float) -> float:
    """Of the metric, for a cycle of this amplitude."""
    return EXTENT_OVER_AMPLITUDE * size


def _next_extent(points: list[Point]) -> float:
    """It follows the branch's slope, as far as the cycles' size, the motion of their centre or the
    change of their period calls for. It changes gradually, so that the steps on either side of a
    point are of like length."""
    last, segments = points[-1], len(outline_of(points[-1]).flows)
    slope = last.tangent / max(abs(last.tangent[PARAMETER]), 1e-300)
    largest = max(amplitude(point.position, segments) for point in points)
    centre = slope[NODES].reshape(segments, -1).mean(axis=0)
    by_centre = min(np.sqrt(np.mean(centre**2)), 1)
    by_period = min(abs(slope[LEVEL]), MAX_LEVEL_STEP / predictor.MAX_STEP) / np.sqrt(
        len(slope) - 1
    )
    by_swing = np.clip(amplitude(slope, segments), largest, first_extent(largest))
    wanted = max(by_swing, by_centre, by_period)
    return float(np.clip(wanted, last.extent / 2, 1.6 * last.extent))


def _longest_step(last: Point, extent: float) -> float:
    tangent, segments = (
        Metric(len(last.position), extent).unit(last.tangent),
        len(outline_of(last).flows),
    )
    steps = [MAX_LEVEL_STEP / max(abs(tangent[LEVEL]), 1e-300)]
    for part in (swing, splitting):
        own, change = part(last.position, segments), part(tangent, segments)
        share = MAX_GROWING_STEP if np.sum(own * change) > 0 else MAX_SWING_STEP
        steps.append(share * size_of(own) / max(size_of(change), 1e-300))
    return float(min(steps))
