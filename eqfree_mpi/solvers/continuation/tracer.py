"""Pseudo-arclength continuation: aim at a point, correct it, and measure its multipliers."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.sampler import SteppingSampler
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.continuation import review, strides
from eqfree_mpi.solvers.continuation.corrector import (
    Corrector,
    DeterministicCorrector,
    NoisyCorrector,
    Slope,
)
from eqfree_mpi.solvers.continuation.crossings import crossings
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, filled
from eqfree_mpi.solvers.continuation.progress import (
    AIMING,
    BETWEEN,
    FIRST,
    INSTEAD,
    LAST,
    MEASURING_MULTIPLIERS,
    NEXT,
    BranchProgress,
    Target,
)
from eqfree_mpi.solvers.fixed_point.adaptive.progress import SEARCHING
from eqfree_mpi.solvers.fixed_point.adaptive.stages import check_lift
from eqfree_mpi.solvers.fixed_point.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.solver import SMALLEST_TOL, Goal
from eqfree_mpi.solvers.verdicts import CONVERGED

log = logging.getLogger(__name__)

#: A branch may run off to infinity, or wind for ever.
MOST_TARGETS = 400
#: A point's error is at most this share of a stride, or a jump could hide in it.
RESOLUTION = 1 / 3
#: Without noise, more digits cost one Newton step, and make the multipliers sharp.
EXACT_AIM = 1e-7
#: The corrector is cut short after so many Newton steps, or at so many times its usual cost.
MOST_NEWTON, MOST_COST = 10, 30.0
#: Failures in a row that end a leg: with noise, where each makes the next dearer, and without.
PATIENCE, EXACT_PATIENCE = 7, 16
#: Of a large state, so many multipliers are measured beyond the unstable ones.
SPARE = 2
STRAYED = "the corrector went to another branch, or found none"
SINGULAR = "the corrector is all but singular, as it is where two branches cross"


class Tracer:
    """A `Solver`. `name` puts the parameter's place into words."""

    def __init__(
        self,
        coarse_map: CoarseMap[SteppingSampler[Any]],
        progress: BranchProgress,
        goal: Goal,
        newton_step: NewtonStep,
        eigenvalues: int,
        checks_lift: bool,
        name: Callable[[float], str],
    ) -> None:
        coarse_map.limited_by = goal
        self._map, self._progress, self._goal = coarse_map, progress, goal
        self._newton_step, self._count = newton_step, eigenvalues
        self._checks_lift, self._name = checks_lift, name

    def step(self) -> None:
        progress = self._progress
        try:
            if progress.stage == AIMING:
                self._aim()
            elif progress.stage == SEARCHING:
                self._correct(self._corrector())
            else:
                self._measure(self._corrector())
        except OverLimit as limit:
            progress.verdict = limit.verdict
        except RunError as error:
            # The step may have led to a state that the simulator cannot take.
            if progress.target.purpose == FIRST:
                raise
            self._fail(str(error))

    def _corrector(self) -> Corrector:
        progress, target = self._progress, self._progress.target
        tol = self._goal.tol
        for point in progress.points[max(target.slot - 1, 0) : target.slot]:
            if blur := progress.metric.blur(point.error):
                tol = min(
                    tol, RESOLUTION * max(target.stride, progress.stride) * point.bound / blur
                )
        if progress.deterministic:
            goal = replace(self._goal, tol=min(tol / 4, EXACT_AIM))
            return DeterministicCorrector(self._map, progress, goal, self._newton_step)
        goal = replace(self._goal, tol=max(tol / target.effort**0.5, SMALLEST_TOL))
        return NoisyCorrector(self._map, progress, goal, self._newton_step)

    def _aim(self) -> None:
        progress, points = self._progress, self._progress.points
        if progress.targets >= MOST_TARGETS and not progress.leg_is_over:
            self._end_leg(f"it has not left the interval in {MOST_TARGETS} steps")
        tol, exact, ended = self._goal.tol, progress.deterministic, progress.leg_is_over
        target = next(review.wanted(points, tol, exact, ended), None)
        if target is None and not ended:
            target = strides.onward(progress, points)
        if target is None:
            self._turn(points)
            return
        progress.target, progress.targets = target, progress.targets + 1
        self._corrector().begin(afresh=progress.failures > 1)

    def _turn(self, points: list[Point]) -> None:
        """After a leg's review."""
        progress = self._progress
        if not progress.leg_is_over:
            progress.leg_is_over = True
            return
        progress.legs += 1
        if progress.legs == 1:
            progress.points = [point.reversed() for point in reversed(points)]
            progress.first_leg, progress.stride = len(points), strides.FIRST_STRIDE
            progress.leg_is_over, progress.failures, progress.targets = False, 0, 0
            return
        vague = [
            f"the {each.kind} point at {self._name(each.parameter[0])} could be located only to "
            f"{Z * each.parameter[1]:.1e} of the interval"
            for each in crossings(points)
            if Z * each.parameter[1] > self._goal.tol
        ]
        progress.verdict = "; ".join(filter(None, [progress.trouble, *vague])) or CONVERGED

    def _correct(self, corrector: Corrector) -> None:
        progress, target = self._progress, corrector.target
        corrector.step()
        verdict, progress.verdict = progress.verdict, ""
        if not verdict and target.purpose != FIRST:
            verdict = self._hopeless(corrector)
        # It may have aimed lower than it has to.
        if verdict and progress.error_estimate <= self._goal.tol:
            progress.stage = MEASURING_MULTIPLIERS
        elif verdict and target.purpose == FIRST:
            progress.verdict = f"there is no first point: {verdict}"
        elif verdict:
            self._fail(str(verdict))

    def _hopeless(self, corrector: Corrector) -> str:
        progress, target = self._progress, corrector.target
        away = progress.metric.length(progress.state - progress.offset - target.anchor)
        if away > 2 * max(target.stride, target.leeway) and not corrector.sampler.healing:
            return STRAYED
        if progress.steps("newton") >= MOST_NEWTON * (1 + (not progress.deterministic)):
            return "the corrector does not converge"
        beside = progress.points[max(target.slot - 2, 0) : target.slot + 2]
        usual = max(point.cost for point in beside) * (self._goal.tol / corrector.goal.tol) ** 2
        planned = max(progress.bulk_particles, 4 * corrector.size * progress.stencil_particles)
        spent = progress.particles - progress.began_particles + planned * corrector.dense
        if spent > MOST_COST * usual * 2**progress.failures and not progress.deterministic:
            return SINGULAR
        return ""

    def _measure(self, corrector: Corrector) -> None:
        progress, target = self._progress, corrector.target
        strictness = 1.0 if progress.deterministic else self._goal.tol / corrector.goal.tol
        cost = (progress.particles - progress.began_particles) / strictness**2
        slope = corrector.slope()
        if target.purpose == FIRST:
            progress.largest = strides.first_size(
                progress.answer, slope.tangent, self._goal.tol, progress.error_estimate
            )
        point, bend = strides.judged(progress, slope)
        if bend > strides.MOST_BEND:
            self._fail(STRAYED)
            return
        if target.purpose == FIRST and self._checks_lift:
            check_lift(corrector)
        point = self._with_stability(
            corrector, point._replace(cost=cost, strictness=strictness), slope
        )
        if strides.on_a_crossing(progress, point):
            self._fail(SINGULAR)
            return
        progress.offset = (progress.state - progress.answer) * bool(corrector.sampler.healing)
        progress.record("point", np.nan, point.bound)
        stability = f"{point.unstable} unstable" if point.decided else "stability in doubt"
        log.info("a point at %s: %s", self._name(point.state[-1]), stability)
        self._keep(point, target, bend)

    def _with_stability(self, corrector: Corrector, point: Point, slope: Slope) -> Point:
        target, most = corrector.target, min(corrector.size - 1, MOST_EIGENVALUES)
        beside = self._progress.points[max(target.slot - 1, 0) : target.slot + 1]
        count = max(self._count, SPARE + max((each.unstable for each in beside), default=0))
        count = most if corrector.dense else min(count, most)
        while True:
            found, particles, state_share = corrector.multipliers(count)
            if count == most or abs(found.values[-1]) + DECISIVE * found.errors[-1] < 1:
                break
            count = min(2 * count, most)
        own, mixes = slope.linear.multipliers()
        mode = mixes[np.abs(own - 1).argmin()] @ slope.linear.changes
        # Each real multiplier above 1 changes the sign of a determinant. A large state's subspace
        # may not have them all, so there the tangent gives the sign.
        values, sign = (own, 1) if corrector.dense else (found.values, np.sign(point.tangent[-1]))
        return point._replace(
            mode=self._progress.metric.unit(mode.real + mode.imag),
            multipliers=filled(found.values),
            multiplier_errors=filled(found.errors),
            orientation=float(sign or 1) * (-1) ** int(np.sum(values.real > 1)),
            spectrum_cost=particles / target.effort,
            state_share=state_share,
        )

    def _keep(self, point: Point, target: Target, bend: float) -> None:
        progress, points = self._progress, self._progress.points
        points[target.slot : target.slot + (target.purpose == INSTEAD)] = [point]
        progress.first_leg += target.purpose == BETWEEN and target.slot < progress.first_leg
        progress.stage, progress.failures = AIMING, 0
        progress.largest = max(progress.largest, float(np.abs(point.state[:-1]).max()))
        if target.purpose in (NEXT, LAST):
            progress.stride = strides.after(target.stride, bend)
            if target.purpose == NEXT and strides.closes(points, progress.metric):
                # The last step passed the start, so that takes its place.
                points[-1], progress.legs = points[0], 1
                progress.leg_is_over = True
        progress.points = points

    def _fail(self, why: str) -> None:
        progress, points, target = self._progress, self._progress.points, self._progress.target
        log.info("no point near %s: %s", self._name(target.anchor[-1]), why)
        progress.record("no point", np.nan)
        progress.stage, progress.verdict = AIMING, ""
        progress.failures += 1
        if target.purpose in (NEXT, LAST):
            # A longer step may get past a singular point.
            longer = progress.failures == 1 and "singular" in why
            shorter = min(target.stride, progress.stride, strides.LONGEST_STRIDE) / 2
            progress.stride = (
                min(2 * target.stride, 3 * strides.LONGEST_STRIDE) if longer else shorter
            )
            patience = EXACT_PATIENCE if progress.deterministic else PATIENCE
            if progress.failures >= patience or progress.stride < strides.SHORTEST_STRIDE:
                self._end_leg(why)
            return
        before = target.slot - (target.purpose == BETWEEN)
        points[before] = points[before]._replace(misses=points[before].misses + 1)
        broken = target.purpose == BETWEEN and why == STRAYED and target.slot >= progress.first_leg
        if broken and progress.targets < MOST_TARGETS:
            # No smooth branch joins the two points beside it, so a step has jumped.
            gap = progress.metric.length(points[target.slot].state - points[before].state)
            points[before:] = [points[before]._replace(misses=0.0)]
            progress.stride, progress.leg_is_over = gap / 4, False
            progress.legs = int(progress.first_leg > 1 or (progress.legs and not self._closed()))
        progress.points = points

    def _closed(self) -> bool:
        vectors = self._progress.point_vectors
        return len(vectors) > 1 and np.array_equal(vectors[0, 0], vectors[-1, 0])

    def _end_leg(self, why: str) -> None:
        progress = self._progress
        trouble = f"the branch stops at {self._name(progress.points[-1].state[-1])}: {why}"
        progress.trouble = "; ".join(filter(None, [progress.trouble, trouble]))
        progress.leg_is_over = True
