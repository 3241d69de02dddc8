"""Pseudo-arclength continuation of any problem.

Each point takes three stages: aim at a target, correct it onto the branch, and measure its
multipliers. The targets come first from `ends`, which extends one end of the branch and then the
other. After that they come from `review`, until that has no doubt left that a point could remove;
and with noise from `shared_fit`, until every point is within the tolerance.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.problems.base import Problem
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.continuation import predictor, refinement, shared_fit
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.ends import MAX_TARGETS, Front
from eqfree_mpi.solvers.continuation.points import Point, Role, upward, with_rises
from eqfree_mpi.solvers.continuation.progress import (
    BranchProgress,
    BranchStage,
    End,
    Ending,
    Purpose,
    Target,
)
from eqfree_mpi.solvers.continuation.review import CORNER_CLEARANCE, Review
from eqfree_mpi.solvers.newton.state import ExactState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

log = logging.getLogger(__name__)

#: A step shorter than this is lost in the corrector's own error.
MIN_STEP = 1e-7
#: Failures in a row that end a branch. With noise each makes the next dearer, so there are fewer.
NOISY_PATIENCE = 7
EXACT_PATIENCE = 16
#: A verdict names so many doubts. Further ones nearly always have the same cause.
MAX_COMPLAINTS = 4
#: An end that has jumped more often is at a corner too sharp to follow.
MAX_JUMPS = 6


class Tracer:
    """A `Solver`. It keeps at least `count` multipliers of each point. `describe` puts a place of
    the parameter into words. `given_bound` bounds the error of a given first point."""

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        problem: Problem,
        progress: BranchProgress,
        goal: Goal,
        newton_step: NewtonStep,
        count: int,
        describe: Callable[[float], str],
        given_bound: float = 0.0,
    ) -> None:
        coarse_map.limited_by = goal
        self._problem, self._progress = problem, progress
        self._tol, self._describe, self._given_bound = goal.tol, describe, given_bound
        self._corrector, self._front = self._parts(coarse_map, newton_step, count)
        self._fit = shared_fit.SharedFit(goal.tol)

    def _parts(
        self, coarse_map: CoarseMap[Any], newton_step: NewtonStep, count: int
    ) -> tuple[Corrector, Front]:
        progress, tol = self._progress, self._tol
        corrector = Corrector(coarse_map, self._problem, progress, tol, newton_step, count)
        return corrector, Front(progress, corrector, tol, self._describe)

    def step(self) -> None:
        progress, target = self._progress, self._progress.target
        try:
            if progress.stage is BranchStage.AIMING or target is None:
                self._aim()
            elif progress.stage is BranchStage.CORRECTING:
                self._correct(target)
            else:
                self._measure(target)
        except OverLimit as limit:
            progress.verdict = limit.verdict
            if target and progress.points:
                place = self._describe(target.anchor[PARAMETER])
                progress.verdict = limit.verdict.followed_by(f"The last runs were near {place}")
        except RunError as error:
            # The step may have led to a state that the simulator cannot take.
            if target is None or not progress.points:
                raise
            if progress.stage is BranchStage.AIMING:
                self._front.stop(Status.SIMULATOR_FAILED.verdict(error=error))
            else:
                self._fail(target, Status.SIMULATOR_FAILED.verdict(error=error))
        if progress.verdict and progress.verdict != CONVERGED:
            progress.note_rates(
                [point.multipliers for point in progress.points if not point.outline]
            )

    def _aim(self) -> None:
        progress = self._progress
        target: Target | None = None
        if not progress.points:
            target = self._first_target()
        elif progress.front.kind is Ending.OPEN:
            target = self._front.next_target()
        elif progress.back.kind is Ending.OPEN:
            progress.turn_around()
        else:
            target = self._review()
        if target and target.purpose is Purpose.MULTIPLIERS:
            progress.target, progress.stage = target._replace(effort=1.0), BranchStage.MEASURING
        elif target:
            progress.target, progress.stage = self._corrector.begin(target), BranchStage.CORRECTING

    def _first_target(self) -> Target | None:
        guess = self._progress.search.guess
        return predictor.first_target(guess, -upward(len(guess)))

    def _review(self) -> Target | None:
        """A target that would remove a doubt. If there is none, this gives the run its verdict."""
        progress = self._progress
        is_fitting = progress.target and progress.target.purpose is Purpose.TEST_OF_FIT
        if is_fitting and (target := self._fit.test(progress.points)):
            return target
        complaints = [end.reason for end in (progress.back, progress.front) if end.reason]
        review = Review(progress, self._tol, self._describe, self._problem.implicit)
        for target, complaint, jump in review.doubts():
            if jump is not None:
                log.info("the branch has a corner where it meets another, and is traced again")
                self._step_over_corner(jump)
                return None
            if target and progress.reviewed < MAX_TARGETS:
                progress.reviewed += 1
                return target
            complaints += [complaint] if complaint else []
        if target := self._fit.test(progress.points):
            return target
        worst = max(self._fit.points(progress.points), key=lambda p: p.bound * p.certified)
        if worst.certified and worst.bound > self._tol:
            place = self._describe(worst.place)
            complaints += [Status.IMPRECISE.verdict(kind="fixed", place=place, bound=worst.bound)]
        thresholds = [progress.back.kind, progress.front.kind].count(Ending.THRESHOLD)
        if thresholds == 1 and progress.modulus is not None and not complaints:
            return self._front.leave_floor(progress.modulus)
        biased = max(progress.points, key=lambda point: point.lift_bias)
        if biased.lift_bias > self._tol and not complaints and not thresholds:
            what, bias = f"the point at {self._describe(biased.place)}", biased.lift_bias
            complaints = [Status.BIASED_LIFT.verdict(what=what, bias=bias, unit="`scale`")]
        if self._given_bound > self._tol:
            place = self._describe(progress.points[progress.origin].place)
            vague = Status.IMPRECISE.verdict(
                kind="given branch", place=place, bound=self._given_bound
            )
            complaints += [vague.followed_by("Find it again with this interval and tolerance")]
        complaints += [Status.SECOND_THRESHOLD.verdict()] * (thresholds > 1)
        message = "; ".join(list(dict.fromkeys(map(str, complaints)))[:MAX_COMPLAINTS])
        progress.verdict = Verdict(complaints[0].status, message) if complaints else CONVERGED
        return None

    def _correct(self, target: Target) -> None:
        if (verdict := self._corrector.step(target)) == CONVERGED:
            self._progress.stage = BranchStage.MEASURING
        elif verdict:
            self._fail(target, verdict)

    def _measure(self, target: Target) -> None:
        corrector, searched = self._corrector, target.purpose is not Purpose.MULTIPLIERS
        found = corrector.measure(target) if searched else corrector.measure_at_anchor(target)
        if isinstance(found, Verdict):
            self._fail(target, found)
        else:
            self._keep(target, *found)

    def _keep(self, target: Target, point: Point, turn: float) -> None:
        progress, points, front = self._progress, list(self._progress.points), self._progress.front
        progress.record("point", np.nan, point.bound)
        stability = f"{point.unstable} unstable" if point.clear else "stability in doubt"
        log.info("a point at %s: %s", self._describe(point.place), stability)
        if target.purpose is Purpose.TEST_OF_FIT:
            point = shared_fit.scored(target, point)
        if target.purpose.repeats:
            point = refinement.merged(points.pop(target.slot), point)
        points.insert(target.slot, point if points else point._replace(role=Role.START))
        progress.stage, front.failures = BranchStage.AIMING, 0
        change = np.ptp([each.position[SOLUTION] for each in (points[0], point)], axis=0).max()
        progress.largest = max(progress.largest, predictor.size_of(point.position, change))
        if target.purpose in (Purpose.NEXT, Purpose.LAST):
            front.step_size = predictor.next_step_size(target.step_size, turn)
        if target.purpose is Purpose.NEXT and predictor.closes(points):
            # The last step passed the first point, so that takes its place.
            role = Role.GIVEN if points[0].role is Role.GIVEN else Role.ORDINARY
            points[-1] = points[0]._replace(role=role)
            progress.front, progress.back = End(kind=Ending.CLOSED), End(kind=Ending.CLOSED)
        exact = isinstance(progress.search, ExactState)
        progress.points = with_rises(shared_fit.with_shared_stability(points, target.slot), exact)
        passed = predictor.retraced(points) if target.purpose.extends and not exact else None
        if passed is not None:
            log.info("the branch has come back along itself, and is traced again")
            # The first point and all before it belong to the other direction.
            kept = max(passed, progress.origin)
            self._go_back_to(kept, points[kept].step_size or target.step_size)

    def _fail(self, target: Target, why: Verdict) -> None:
        progress, front = self._progress, self._progress.front
        if target.purpose is Purpose.FIRST:
            # After a failed audit, the corrector has set up one more search.
            if why.status in (Status.NOT_RESTORED, Status.MISSED_MODE) and not front.failures:
                progress.stage, front.failures = BranchStage.CORRECTING, 1
            else:
                progress.verdict = Status.NO_FIRST_POINT.verdict(reason=why)
            return
        log.info("no point near %s: %s", self._describe(target.anchor[PARAMETER]), why)
        progress.record("no point", np.nan)
        progress.stage = BranchStage.AIMING
        if not target.purpose.extends:
            self._note_miss(target, why)
            return
        front.failures += 1
        # A leap over a branch point that fails says nothing against the ordinary step.
        if target.purpose is not Purpose.APPROACH and target.step_size <= 2 * front.step_size:
            front.step_size = min(target.step_size, front.step_size) / 2
        exact = isinstance(progress.search, ExactState)
        # Without noise a sharp turn is the likelier cause, so shorter steps are tried first.
        if why.status is Status.STRAYED and front.failures > exact * EXACT_PATIENCE // 2:
            progress.points = predictor.with_doubted_tangent(progress.points)
        patience = EXACT_PATIENCE if exact else NOISY_PATIENCE
        if front.failures >= patience or front.step_size < MIN_STEP:
            self._front.stop(why)

    def _note_miss(self, target: Target, why: Verdict) -> None:
        progress, points = self._progress, list(self._progress.points)
        index = target.slot - (not target.purpose.repeats)
        old, strayed = points[index], why.status is Status.STRAYED
        # A residual at an interpolated position is proof by itself. A corrector may just be
        # unlucky.
        proven = strayed and (old.strayed or target.purpose is Purpose.MULTIPLIERS)
        strayed &= not target.purpose.repeats
        points[index] = old._replace(misses=old.misses + 1, strayed=old.strayed or strayed)
        progress.points = points
        if strayed and proven:
            # No smooth branch joins the two points, so a step has jumped. What lies beyond it goes.
            while points[index].role is Role.INTERPOLATED:
                index -= 1
            points = progress.points = [
                point
                for at, point in enumerate(points)
                if at <= index or point.role is not Role.INTERPOLATED
            ]
            gap = target.metric.length(points[index + 1].position - points[index].position)
            self._go_back_to(self._facing_away_from_start(index), gap / 4)

    def _step_over_corner(self, index: int) -> None:
        """The corner lies after this point. Tangents are poor beside it, so the step begins further
        back, and ends as far beyond."""
        progress, index = self._progress, self._facing_away_from_start(index)
        corner, metric = progress.points[index].position, progress.points[index].metric
        distances = [metric.length(point.position - corner) for point in progress.points[:index]]
        clear = [i for i, distance in enumerate(distances) if distance > CORNER_CLEARANCE]
        index = max([*clear, progress.origin])
        distance = metric.length(progress.points[index].position - corner)
        self._go_back_to(index, 2 * max(distance, CORNER_CLEARANCE))

    def _facing_away_from_start(self, index: int) -> int:
        """Turns the list so that the gap after this point lies beyond the first point. This gives
        the new index of the point before that gap."""
        if index >= self._progress.origin:
            return index
        self._progress.turn_around()
        return len(self._progress.points) - 2 - index

    def _go_back_to(self, index: int, step_size: float) -> None:
        """Drops the points after this one, and opens the front there."""
        progress, old_end = self._progress, self._progress.front
        last = progress.points[index]._replace(misses=0, strayed=False)
        progress.points = [*progress.points[:index], last]
        progress.front = End(step_size=step_size, targets=old_end.targets, jumps=old_end.jumps + 1)
        if progress.front.jumps > MAX_JUMPS:
            self._front.stop(Status.NEAR_MISS.verdict())
        if progress.back.kind is Ending.CLOSED:
            progress.back = End()
