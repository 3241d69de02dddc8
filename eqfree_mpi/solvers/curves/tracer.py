"""Follows a curve both ways, decides the test functions, locates their zeros, and audits."""

import logging
from collections.abc import Callable

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.solvers.coarse_map import OverLimit
from eqfree_mpi.solvers.curves import special, stepping
from eqfree_mpi.solvers.curves.conditions import Condition, HopfCondition
from eqfree_mpi.solvers.curves.corrector import CurveCorrector
from eqfree_mpi.solvers.curves.progress import (
    DECIDED,
    PLACES,
    SPECIAL_KINDS,
    TAKENS,
    CurvePoint,
    CurveProgress,
    CurveSearch,
    SpecialPoint,
    StencilFrame,
    Task,
)
from eqfree_mpi.solvers.curves.stencil import MAX_REACH, MAX_STEP, NoRoom
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

log = logging.getLogger(__name__)

#: A curve that has not left the intervals by then runs off to infinity in its state.
MAX_POINTS = 400
#: Each failure halves the step. After so many in a row, the cause is not its length.
MAX_FAILURES = 7
#: A sign in doubt is measured again so often, each time with so many times the samples. More would
#: spend the whole budget on a test function that only touches 0.
MAX_REPEATS, REPEAT_EFFORT = 4, 4.0
#: The first point and a repeated one may lie this far from their guesses. Further off, they more
#: likely belong to another curve.
WIDE_RADIUS = 0.15
#: A lift's bias that lasts for longer than a burst shows only in part, so it counts so many times.
LIFT_MARGIN = 2.0
#: A suspect lift is tested so often. The last test then has a quarter of the first one's noise.
MAX_AUDITS = 3
#: The Bogdanov–Takens test of a pair of multipliers at −1.
TEST_AT_MINUS_ONE = -4.0


def _first_search(guess: Array, is_noisy: bool) -> CurveSearch:
    """At the present value of the second parameter. The first stencil finds the critical modes."""
    size, share = len(guess) - 2, 1 / 3 if is_noisy else 1 / 30
    critical = np.eye(size)[:2]
    frame = StencilFrame(
        critical, np.full(len(critical), share * MAX_REACH), np.full(len(guess), share * MAX_STEP)
    )
    return CurveSearch(
        task=Task.FIRST,
        anchor=guess,
        normal=np.eye(len(guess))[-1],
        radius=WIDE_RADIUS,
        centre=guess,
        frame=frame,
        particles=0.0,
    )


class CurveTracer:
    """`residuals` are those of a steady state, and `guess` is a position near the curve. `describe`
    puts a pair of places into words."""

    def __init__(
        self,
        residuals: Residuals,
        condition: type[Condition],
        guess: Array,
        progress: CurveProgress,
        goal: Goal,
        describe: Callable[[Array], str],
    ) -> None:
        residuals.map.limited_by, self._guess = goal, guess
        self._progress, self._tol, self._describe = progress, goal.tol, describe
        self._corrector = CurveCorrector(residuals, condition, progress, goal.tol)
        self._is_hopf, self._may_audit = (
            condition is HopfCondition,
            residuals.problem.has_long_bursts,
        )

    def step(self) -> None:
        progress = self._progress
        if (search := progress.search or self._next_search()) is None:
            progress.verdict = self._verdict()
            return
        progress.search = search
        try:
            if search.task in (Task.AUDIT, Task.AUDIT_SPECIAL):
                self._check_lift(search)
                return
            outcome = self._corrector.step(search)
        except OverLimit as limit:
            progress.verdict = limit.verdict
            return
        if search.task in (Task.NEXT, Task.EDGE) and not isinstance(outcome, Verdict):
            search.centre = outcome.position if outcome else search.centre
            if stepping.keep_inside(search, progress.points[-1].position):
                return
        if outcome is not None:
            progress.search = None
            if isinstance(outcome, Verdict):
                self._failed(search, outcome)
            else:
                self._arrived(search, outcome)

    def _next_search(self) -> CurveSearch | None:
        progress, points = self._progress, self._progress.points
        if not points:
            return _first_search(self._guess, self._corrector.is_noisy)
        if len(points) == 1 and (audit := self._audit(Task.AUDIT, 0, points[0])):
            return audit
        while progress.ends < 2:
            last = progress.points[-1]
            if len(points) >= MAX_POINTS:
                self._give_up(Status.ENDLESS.verdict(steps=MAX_POINTS))
            elif stepping.leaves(last) or self._is_saddle(last):
                self._turn_around()
            else:
                return stepping.next_search(progress.points, progress.step_size, self._tol)
        return self._repeat() or self._location() or self._last_audits()

    def _is_saddle(self, point: CurvePoint) -> bool:
        """Whether a curve of Hopf points has passed its end, at a Bogdanov–Takens point."""
        return self._is_hopf and point.signs[TAKENS] > 0

    def _turn_around(self) -> None:
        progress = self._progress
        progress.points = [
            point._replace(
                tangent=-point.tangent, normal=-point.normal, orientation=-point.orientation
            )
            for point in reversed(progress.points)
        ]
        progress.ends += 1
        progress.step_size, progress.failures = stepping.FIRST_STEP, 0

    def _give_up(self, reason: Verdict) -> None:
        progress = self._progress
        stopped = Status.CURVE_STOPPED.verdict(place=self._at(progress.points[-1]), reason=reason)
        progress.trouble = progress.trouble or stopped.message
        self._turn_around()

    def _repeat(self) -> CurveSearch | None:
        points = self._progress.points
        if not self._corrector.is_noisy:
            return None
        open_ones = [i for _, i in special.doubtful(points) if points[i].repeats < MAX_REPEATS]
        if not open_ones:
            return None
        index = min(open_ones, key=lambda each: points[each].repeats)
        search = self._again(Task.REPEAT, index, points[index])
        search.particles *= REPEAT_EFFORT
        return search

    def _location(self) -> CurveSearch | None:
        points, brackets = self._progress.points, list(special.brackets(self._progress.points))
        if len(brackets) == len(self._progress.special):
            return None
        bracket = brackets[len(self._progress.special)]
        guess, own = special.first_guess(points, bracket), points[bracket.left : bracket.right + 1]
        nearest = min(own, key=lambda point: float(np.linalg.norm(point.position - guess)))
        radius = float(np.linalg.norm(own[-1].position - own[0].position)) + 2 * self._tol
        search = stepping.search_from(nearest, Task.LOCATE, guess, nearest.tangent, radius)
        search.bracket = bracket
        return search

    def _last_audits(self) -> CurveSearch | None:
        points = self._progress.points
        sites = [(Task.AUDIT, i, points[i]) for i in (0, -1) if not self._is_saddle(points[i])]
        sites += [(Task.AUDIT_SPECIAL, i, s.point) for i, s in enumerate(self._progress.special)]
        return next(filter(None, (self._audit(*site) for site in sites)), None)

    def _audit(self, task: Task, index: int, point: CurvePoint) -> CurveSearch | None:
        if point.audited or not self._may_audit:
            return None
        search = self._again(task, index, point)
        if task is Task.AUDIT_SPECIAL:
            search.bracket = self._progress.special[index].bracket
        return search

    def _again(self, task: Task, index: int, point: CurvePoint) -> CurveSearch:
        search = stepping.search_from(point, task, point.position, point.normal, WIDE_RADIUS)
        search.index = index
        return search

    def _arrived(self, search: CurveSearch, point: CurvePoint) -> None:
        progress, points = self._progress, self._progress.points
        if search.task is Task.FIRST:
            progress.points, progress.step_size = [point], stepping.FIRST_STEP
            if self._is_saddle(point):
                progress.points = []
                self._failed(search, Status.STRAYED.verdict())
        elif search.task is Task.REPEAT:
            old = points[search.index]
            self._put(search.index, point._replace(repeats=old.repeats + 1, audited=old.audited))
        elif search.task is Task.LOCATE:
            assert search.bracket
            progress.special = [*progress.special, SpecialPoint(search.bracket, point)]
            log.info("a %s point at %s", SPECIAL_KINDS[search.bracket.test], self._at(point))
        else:
            self._extend(search, point)

    def _extend(self, search: CurveSearch, point: CurvePoint) -> None:
        progress, first = self._progress, self._progress.points[0]
        highest = point.tests[TAKENS] + DECIDED * point.test_errors[TAKENS]
        last = progress.points[-1]
        if stepping.turn(last, point) > stepping.MAX_TURN or stepping.jumps(last, point, self._tol):
            self._failed(search, Status.STRAYED.verdict())
        elif self._is_hopf and highest < TEST_AT_MINUS_ONE - 2 * point.bound:
            self._failed(search, Status.PAIR_AT_MINUS_ONE.verdict())
        else:
            progress.points, progress.failures = [*progress.points, point], 0
            progress.step_size = stepping.step_size(progress.points, progress.step_size, self._tol)
            progress.record("point", np.nan, point.bound)
            gap = np.abs(point.reported - first.reported).max()
            if search.task is Task.CLOSE and gap <= 2 * (point.bound + first.bound) + self._tol:
                progress.ends = 2

    def _failed(self, search: CurveSearch, reason: Verdict) -> None:
        progress, place = self._progress, self._describe(search.anchor[PLACES])
        log.info("no point was found near %s: %s", place, reason)
        if search.task is Task.FIRST:
            is_lost = reason.status in (Status.STRAYED, Status.SLOW_CORRECTOR, Status.DEGENERATE)
            reason = Status.NOT_THERE.verdict(reason=reason) if is_lost else reason
            progress.verdict = Status.NO_FIRST_POINT.verdict(reason=reason)
        elif search.task is Task.REPEAT:
            self._put(search.index, progress.points[search.index]._replace(repeats=MAX_REPEATS))
        elif search.bracket:
            kind = SPECIAL_KINDS[search.bracket.test]
            progress.verdict = Status.NOT_LOCATED.verdict(kind=kind, place=place, reason=reason)
        else:
            progress.failures, progress.step_size = progress.failures + 1, progress.step_size / 2
            if progress.failures >= MAX_FAILURES:
                self._give_up(reason)

    def _check_lift(self, search: CurveSearch) -> None:
        """With noise, a gap counts only if ever larger samples keep showing it."""
        progress, place = self._progress, self._describe(search.centre[PLACES])
        try:
            gap, error = self._corrector.lift_effect(search)
        except (RunError, NoRoom, np.linalg.LinAlgError) as failure:
            log.info("the lift was not checked at %s: %s", place, failure)
            self._mark_audited(search)
            return
        progress.record("lift check", gap)
        search.stencils, search.particles = search.stencils + 1, REPEAT_EFFORT * search.particles
        is_proven = LIFT_MARGIN * (gap - 2 * SEEN * error) > self._tol
        is_suspect = gap > SEEN / 2 * error and LIFT_MARGIN * gap > self._tol / SEEN
        if (
            self._corrector.is_noisy
            and is_suspect
            and not is_proven
            and search.stencils < MAX_AUDITS
        ):
            return
        self._mark_audited(search)
        if not gap - SEEN * error < progress.lift_bias - SEEN * progress.lift_bias_error:
            progress.lift_bias, progress.lift_bias_error = gap, error
        if gap > SEEN * error:
            progress.seen_bias = max(progress.seen_bias, LIFT_MARGIN * gap + Z * error)
        if progress.seen_bias > self._tol:
            what, unit = f"the point at {place}", "`scale` or of an interval"
            progress.verdict = Status.BIASED_LIFT.verdict(what=what, bias=gap, unit=unit)

    def _mark_audited(self, search: CurveSearch) -> None:
        progress, index = self._progress, search.index
        progress.search = None
        if search.task is Task.AUDIT:
            self._put(index, progress.points[index]._replace(audited=True))
            return
        progress.special, (bracket, point) = list(progress.special), progress.special[index]
        progress.special[index] = SpecialPoint(bracket, point._replace(audited=True))

    def _put(self, index: int, point: CurvePoint) -> None:
        self._progress.points = list(self._progress.points)
        self._progress.points[index] = point

    def _verdict(self) -> Verdict:
        points = self._progress.points
        if self._progress.trouble:
            return Verdict(Status.CURVE_STOPPED, self._progress.trouble)
        for test, index in special.doubtful(points):
            return Status.TEST_IN_DOUBT.verdict(
                kind=SPECIAL_KINDS[test], place=self._at(points[index])
            )
        return CONVERGED

    def _at(self, point: CurvePoint) -> str:
        return self._describe(point.position[PLACES])
