"""Pseudo-arclength continuation of any problem.

Each point takes three stages: aim at a target, correct it onto the branch, and measure its
multipliers. The targets come first from the predictor, which extends one end of the branch and then
the other. After that they come from the review, until that has no doubt left that a point could
remove.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION, Arclength
from eqfree_mpi.problems.base import Problem
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.continuation import noise_floor, predictor
from eqfree_mpi.solvers.continuation.boundary import Boundary, edge_ahead, floor_edge
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, padded, upward, with_rises
from eqfree_mpi.solvers.continuation.progress import (
    FIRST_STEP,
    BranchProgress,
    BranchStage,
    End,
    Ending,
    Plane,
    Purpose,
    Target,
)
from eqfree_mpi.solvers.continuation.review import Review
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.audit import Audit
from eqfree_mpi.solvers.newton.exact import ExactNewton
from eqfree_mpi.solvers.newton.multipliers import Multipliers, SpectrumRequest
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.solver import Finder, advance, finder_for
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import SMALLEST_TOL, Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

log = logging.getLogger(__name__)

#: For each end, and for the review. A branch may run off to infinity, or wind for ever.
MAX_TARGETS = 400
#: A step shorter than this is lost in the corrector's own error.
MIN_STEP = 1e-7
#: A point's error is at most this share of a step, or a jump could hide in it.
MAX_ERROR_OVER_STEP = 1 / 3
#: Without noise, more digits cost one Newton step, and make the multipliers sharp.
EXACT_TOL = 1e-7
#: A corrector that needs more Newton steps had a poor prediction, and a shorter step is cheaper.
#: With noise it gets twice as many, as each also refines the Jacobian.
MAX_NEWTON_STEPS = 10
#: A noisy corrector that would cost this many times as much as its neighbours is all but singular.
MAX_COST_RATIO = 30.0
#: Failures in a row that end a branch. With noise each makes the next dearer, so there are fewer.
NOISY_PATIENCE = 7
EXACT_PATIENCE = 16
#: The multipliers get at least this share of the particles that the corrector took.
SPECTRUM_SHARE = 0.3
#: A complex pair that rotates by a multiple of π in a burst looks real. This share of a burst,
#: being irrational, removes that aliasing.
SHORT_BURST = 0.618


class Tracer:
    """A `Solver`. It keeps at least `count` multipliers of each point. `describe` puts a place of
    the parameter into words."""

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        problem: Problem,
        progress: BranchProgress,
        goal: Goal,
        newton_step: NewtonStep,
        count: int,
        describe: Callable[[float], str],
    ) -> None:
        coarse_map.limited_by = goal
        self._map, self._problem, self._progress, self._tol = (
            coarse_map,
            problem,
            progress,
            goal.tol,
        )
        self._newton_step, self._count, self._describe = newton_step, count, describe

    def step(self) -> None:
        progress, target = self._progress, self._progress.target
        try:
            if progress.stage is BranchStage.AIMING or target is None:
                self._aim()
            elif target.purpose is Purpose.MULTIPLIERS:
                self._measure_at_anchor(target)
            elif progress.stage is BranchStage.CORRECTING:
                self._correct(target, self._corrector(target))
            else:
                self._measure(target, self._corrector(target))
        except OverLimit as limit:
            progress.verdict = limit.verdict
        except RunError as error:
            # The step may have led to a state that the simulator cannot take.
            if target is None or target.purpose is Purpose.FIRST:
                raise
            if progress.stage is BranchStage.AIMING:
                self._stop(Status.SIMULATOR_FAILED.verdict(error=error))
            else:
                self._fail(target, Status.SIMULATOR_FAILED.verdict(error=error))
        if progress.verdict and progress.verdict != CONVERGED:
            progress.note_rates([point.multipliers for point in progress.points])

    # Aiming.

    def _aim(self) -> None:
        progress = self._progress
        if not progress.points:
            self._begin_at(progress.search.guess, -upward(len(progress.search.guess)))
        elif progress.front.kind is Ending.OPEN:
            self._extend()
        elif progress.back.kind is Ending.OPEN:
            progress.turn_around()
        else:
            self._review()

    def _begin_at(self, anchor: Array, direction: Array) -> None:
        self._begin(Target(anchor, direction, Purpose.FIRST, 0, FIRST_STEP, 1.0, audited=True))

    def _extend(self) -> None:
        progress, front = self._progress, self._progress.front
        front.targets += 1
        if front.targets > MAX_TARGETS:
            self._stop(Status.ENDLESS.verdict(steps=MAX_TARGETS))
            return
        self._meet_floor()
        if front.kind is not Ending.OPEN:
            return
        if front.edge:
            self._approach(front.edge)
        elif (target := predictor.onward(progress, self._tol)) is None:
            front.kind = Ending.INTERVAL
        elif edge := edge_ahead(
            progress.points[-1],
            target,
            self._on_plane(target).admissible,
            self._tol * progress.largest / 10,
        ):
            self._is_modulus(int(edge.normal.argmax()))
            self._approach(edge)
        else:
            self._begin(target)

    def _approach(self, edge: Plane) -> None:
        progress, front = self._progress, self._progress.front
        if progress.back.kind is Ending.OPEN and not progress.back.targets:
            # The easy direction comes first. Its points also steady the extrapolation.
            progress.turn_around()
            return
        boundary = Boundary(progress.points, edge, progress.modulus)
        place, error = boundary.parameter
        if boundary.located(self._tol):
            front.kind, front.edge = Ending.BOUNDARY, edge
        elif front.edge and not LOW_END - Z * error < place < HIGH_END + Z * error:
            # The floor has been reached, but the threshold itself lies outside the interval.
            front.kind, front.edge = Ending.INTERVAL, None
        elif nearer := boundary.wanted(self._tol, front.failures + front.overshoots):
            self._begin(nearer)
        else:
            front.edge = edge
            details = {"kind": "boundary", "place": self._describe(place), "bound": Z * error}
            self._stop(Status.IMPRECISE.verdict(**details))

    # Noise floors.

    def _meet_floor(self) -> None:
        """Drop a last point that has descended onto a noise floor, or end a run along one at its
        threshold."""
        progress, front, points = self._progress, self._progress.front, self._progress.points
        last, component = points[-1], noise_floor.critical_component(points[-1])
        floored = [noise_floor.on_floor(point, component) for point in points]
        if floored[-1] and len(points) > 1 and not floored[-2]:
            if self._is_modulus(component):
                progress.points, front.overshoots = points[:-1], front.overshoots + 1
                front.edge = floor_edge(len(last.position), component)
        elif floored[0] and all(floored[:-1]) and not progress.floor_points:
            left = not floored[-1] or not last.clear or last.unstable != points[0].unstable
            if (front.failures or (left and len(points) > 1)) and self._is_modulus(component):
                progress.points = points[:-1] if left and len(points) > 1 else points
                front.kind = Ending.THRESHOLD

    def _is_modulus(self, component: int) -> bool:
        progress, last = self._progress, self._progress.points[-1]
        untested = (
            progress.modulus is None
            and progress.tested_components.count(component) < noise_floor.MAX_TESTS
        )
        if untested and last.run_noise[component] and progress.target:
            # The test is sharpest where the floor is least stable, as beyond a step that failed.
            site = progress.target.anchor if progress.front.failures else last.position
            answer = noise_floor.is_modulus(self._corrector(progress.target), site, component)
            spent = 1 if answer is None else noise_floor.MAX_TESTS
            progress.tested_components = progress.tested_components + [component] * spent
            if answer:
                log.info("component %d is a modulus, with a noise floor", component)
                progress.modulus = component
        return progress.modulus == component

    def _leave_floor(self, component: int) -> None:
        """Start anew on the ordered branch, where the modulus has a given height."""
        progress = self._progress
        if progress.front.kind is not Ending.THRESHOLD:
            progress.turn_around()
        last, up = progress.points[-1], floor_edge(len(progress.offset), component).normal
        progress.floor_points, progress.points = progress.points, []
        progress.front, progress.back, progress.reversed = End(), End(), False
        anchor = noise_floor.ordered_guess(last, component)
        progress.search = NoisyState(guess=anchor)
        self._begin_at(anchor, -up)

    def _review(self) -> None:
        progress = self._progress
        complaints = [end.reason for end in (progress.back, progress.front) if end.reason]
        review = Review(progress, self._tol, self._describe, self._problem.implicit)
        for target, complaint in review.doubts():
            if target and progress.reviewed < MAX_TARGETS:
                progress.reviewed += 1
                self._begin(target)
                return
            complaints += [complaint] if complaint else []
        biased = max(progress.points, key=lambda point: point.lift_bias)
        if biased.lift_bias > self._tol and not complaints:
            what = f"the point at {self._describe(biased.place)}"
            complaints = [
                Status.BIASED_LIFT.verdict(what=what, bias=biased.lift_bias, unit="`scale`")
            ]
        thresholds = [progress.back.kind, progress.front.kind].count(Ending.THRESHOLD)
        if thresholds == 1 and progress.modulus is not None and not complaints:
            self._leave_floor(progress.modulus)
            return
        complaints += [Status.SECOND_THRESHOLD.verdict()] * (thresholds > 1)
        message = "; ".join(dict.fromkeys(map(str, complaints)))
        progress.verdict = Verdict(complaints[0].status, message) if complaints else CONVERGED

    def _begin(self, target: Target) -> None:
        """The corrector keeps the last point's steps and samples, unless it has failed twice."""
        progress, corrector = self._progress, self._corrector(target)
        if target.purpose is Purpose.MULTIPLIERS:
            progress.target, progress.stage = target, BranchStage.MEASURING
            return
        guess = corrector.residuals.admissible(target.anchor + progress.offset)
        search = corrector.restarted(guess)
        if target.purpose.extends and progress.front.failures > 1:
            if isinstance(search, ExactState):
                search.steps = None
            else:
                search = NoisyState(guess=guess)
        elif isinstance(search, NoisyState) and target.slot:
            usual = progress.points[target.slot - 1].cost * target.effort / (4 * len(guess))
            search.stencil_particles = min(search.stencil_particles, usual)
        progress.target, progress.search, progress.stage = target, search, BranchStage.CORRECTING
        progress.began_particles = progress.particles

    # Correcting.

    def _on_plane(self, target: Target) -> Problem:
        normal = target.metric.normal(target.direction)
        return Arclength(
            self._problem.model, inner=self._problem, anchor=target.anchor, normal=normal
        )

    def _corrector(self, target: Target) -> Finder:
        progress, tol = self._progress, self._tol
        for point in progress.points[max(target.slot - 1, 0) : target.slot]:
            if blur := target.metric.uncertainty(point.error):
                tol = min(tol, MAX_ERROR_OVER_STEP * target.step_size * point.bound / blur)
        if isinstance(progress.search, ExactState):
            tol = min(tol / 4, EXACT_TOL)
        else:
            tol = max(tol / target.effort**0.5, min(SMALLEST_TOL, self._tol))
        residuals = Residuals(self._map, self._on_plane(target))
        return finder_for(residuals, progress.search, tol, self._newton_step)

    def _correct(self, target: Target, corrector: Finder) -> None:
        progress = self._progress
        progress.search = search = advance(corrector)
        verdict, search.verdict = search.verdict, None
        if not verdict and target.purpose is not Purpose.FIRST and search is corrector.state:
            verdict = self._hopeless(target, corrector)
        # It aims lower than it has to, and without noise it stops at the simulator's rounding.
        stalled = isinstance(search, ExactState) and search.setbacks
        if (verdict or stalled) and search.root and search.root.bound <= self._tol:
            progress.stage = BranchStage.MEASURING
        elif verdict:
            self._fail(target, verdict)

    def _hopeless(self, target: Target, corrector: Finder) -> Verdict | None:
        progress, search = self._progress, corrector.state
        away = target.metric.length(search.guess - progress.offset - target.anchor)
        allowed = max(target.step_size, target.leeway if target.leeway < np.inf else FIRST_STEP)
        if away > 2 * allowed and not self._problem.implicit:
            return Status.STRAYED.verdict()
        if search.newton_steps >= MAX_NEWTON_STEPS * (1 + isinstance(search, NoisyState)):
            if isinstance(corrector, ExactNewton) and not corrector.state.rough:
                corrector.widen_surveys()
                return None
            return Status.SLOW_CORRECTOR.verdict()
        if isinstance(search, ExactState):
            return None
        beside = progress.points[max(target.slot - 2, 0) : target.slot + 2]
        usual = max(point.cost for point in beside) * (self._tol / corrector.tol) ** 2
        spent = progress.particles - progress.began_particles + search.sample_particles
        too_dear = spent > MAX_COST_RATIO * usual * 2**progress.front.failures
        return Status.NEAR_CROSSING.verdict() if too_dear else None

    # Measuring.

    def _measure(self, target: Target, corrector: Finder) -> None:
        progress, root = self._progress, corrector.root
        spent = progress.particles - progress.began_particles
        slope = corrector.solve(upward(len(root.value)))
        if target.purpose is Purpose.FIRST:
            progress.largest = predictor.first_size(root.value, slope.value, self._tol, root.bound)
            target = target._replace(extent=progress.largest)
        before = progress.points[-1] if target.purpose.extends else None
        point, turn = predictor.arrival(target, before, root, slope)
        if turn > predictor.MAX_TURN:
            self._fail(target, Status.STRAYED.verdict())
            return

        linear = corrector.linearisation()
        values, mixes = linear.multipliers()
        mode = mixes[np.abs(values - 1).argmin()] @ linear.shifts
        point = point._replace(
            mode=target.metric.unit(mode.real + mode.imag),
            run_noise=corrector.run_noise(),
            spectrum=self._spectrum(target, corrector, SPECTRUM_SHARE * spent),
            cost=spent * (corrector.tol / self._tol) ** 2,
        )
        noisy_step = target.purpose is Purpose.NEXT and isinstance(corrector, NoisyNewton)
        if (
            before
            and noisy_step
            and not progress.front.failures
            and predictor.on_a_crossing(before, point)
        ):
            self._fail(target, Status.NEAR_CROSSING.verdict())
            return
        if target.audited:
            checks = Audit(corrector)
            noisy_start = target.purpose is Purpose.FIRST and isinstance(corrector, NoisyNewton)
            if noisy_start and (doubt := checks.slowest_mode_doubt()):
                self._fail(target, doubt)
                return
            point = point._replace(audited=True, lift_bias=self._lift_bias(checks))
        if target.tests_rotation:
            point = point._replace(tested_rotation=True, rotates=self._rotates(corrector, point))
        progress.offset = (corrector.unknowns_at_root() - root.value) * self._problem.implicit
        self._keep(target, point, turn)

    def _measure_at_anchor(self, target: Target) -> None:
        corrector, beside = self._corrector(target), self._progress.points[target.slot]
        assert isinstance(corrector, NoisyNewton)
        assert target.anchor_error is not None
        count = int(np.count_nonzero(beside.multipliers))
        request = SpectrumRequest(count, target.spectrum_particles, target.audited)
        corrector.state.stencil_particles = 0.0
        spectrum, residual = corrector.spectrum_at(target.anchor, target.anchor_error, request)
        if residual > DECISIVE:
            # No fixed point is there, so the two branches may only pass near each other.
            self._fail(target, Status.STRAYED.verdict())
            return
        error = np.abs(target.anchor_error)
        error[PARAMETER] = max(point.error[PARAMETER] for point in self._progress.points)
        point = beside._replace(position=target.anchor, error=error, spectrum=padded(spectrum))
        point = point._replace(
            role=Role.INTERPOLATED, audited=target.audited, misses=0, strayed=False
        )
        self._keep(target, point._replace(step_size=target.step_size), 0.0)

    def _spectrum(self, target: Target, corrector: Finder, particles: float) -> Multipliers:
        """All multipliers of a small problem. Of a large one, two more than are unstable."""
        most = min(self._problem.layout.size, MOST_EIGENVALUES)
        beside = self._progress.points[max(target.slot - 1, 0) : target.slot + 1]
        count = max(self._count, 2 + max((point.unstable for point in beside), default=0))
        count = most if corrector.space.complete else min(count, most)
        particles = max(particles, target.spectrum_particles)
        checks_steps = target.audited or target.purpose.extends
        while True:
            found = corrector.spectrum(
                SpectrumRequest(count, particles, target.audited, checks_steps)
            )
            if count == most or abs(found.values[-1]) + DECISIVE * found.errors[-1] < 1:
                return padded(found)
            count = min(2 * count, most)

    def _lift_bias(self, checks: Audit) -> float:
        progress, bias = self._progress, checks.lift_bias()
        if (
            bias
            and not bias.gap - 3 * bias.error < progress.lift_bias - 3 * progress.lift_bias_error
        ):
            progress.lift_bias, progress.lift_bias_error = bias.gap, bias.error
        progress.seen_bias = max(progress.seen_bias, bias.bound if bias else 0.0)
        return bias.bound if bias else 0.0

    def _rotates(self, corrector: Finder, point: Point) -> bool:
        request = SpectrumRequest(point.unstable + 2, point.spectrum.particles, burst=SHORT_BURST)
        try:
            values, errors, *_ = corrector.spectrum(request)
        except RunError:
            return False
        nearest = np.abs(np.abs(values) - 1).argmin()
        return (
            self._problem.has_long_bursts and abs(values[nearest].imag) > DECISIVE * errors[nearest]
        )

    # What comes of a target.

    def _keep(self, target: Target, point: Point, turn: float) -> None:
        progress, points, front = self._progress, list(self._progress.points), self._progress.front
        progress.record("point", np.nan, point.bound)
        stability = f"{point.unstable} unstable" if point.clear else "stability in doubt"
        log.info("a point at %s: %s", self._describe(point.place), stability)
        if target.purpose is Purpose.INSTEAD:
            old = points.pop(target.slot)
            point = point._replace(
                role=old.role, tested_rotation=old.tested_rotation, rotates=old.rotates
            )
        points.insert(target.slot, point if points else point._replace(role=Role.START))
        progress.stage, front.failures = BranchStage.AIMING, 0
        progress.largest = max(progress.largest, float(np.abs(point.position[SOLUTION]).max()))
        if target.purpose in (Purpose.NEXT, Purpose.LAST):
            front.step_size = predictor.next_step_size(target.step_size, turn)
        if target.purpose is Purpose.NEXT and predictor.closes(points):
            # The last step passed the first point, so that takes its place.
            role = Role.GIVEN if points[0].role is Role.GIVEN else Role.ORDINARY
            points[-1] = points[0]._replace(role=role)
            progress.front, progress.back = End(kind=Ending.CLOSED), End(kind=Ending.CLOSED)
        progress.points = with_rises(points, isinstance(progress.search, ExactState))

    def _fail(self, target: Target, why: Verdict) -> None:
        progress, front = self._progress, self._progress.front
        if target.purpose is Purpose.FIRST:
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
        if why.status is Status.STRAYED and isinstance(progress.search, NoisyState):
            progress.points = predictor.with_doubted_tangent(progress.points)
        patience = EXACT_PATIENCE if isinstance(progress.search, ExactState) else NOISY_PATIENCE
        if front.failures >= patience or front.step_size < MIN_STEP:
            self._stop(why)

    def _note_miss(self, target: Target, why: Verdict) -> None:
        progress, points = self._progress, list(self._progress.points)
        index = target.slot - (target.purpose is not Purpose.INSTEAD)
        old, strayed = points[index], why.status is Status.STRAYED
        strayed &= target.purpose is Purpose.BETWEEN
        points[index] = old._replace(misses=old.misses + 1, strayed=old.strayed or strayed)
        progress.points = points
        if strayed and old.strayed:
            # No smooth branch joins the two points, so a step has jumped. What lies beyond it goes.
            gap = target.metric.length(points[index + 1].position - points[index].position)
            if index < progress.origin:
                progress.turn_around()
                index = len(points) - 2 - index
            progress.points = [
                *progress.points[:index],
                progress.points[index]._replace(misses=0, strayed=False),
            ]
            progress.front = End(step_size=gap / 4, targets=progress.front.targets)
            if progress.back.kind is Ending.CLOSED:
                progress.back = End()

    def _stop(self, why: Verdict) -> None:
        front, place = self._progress.front, self._describe(self._progress.points[-1].place)
        front.kind, front.reason = Ending.STUCK, Status.STOPPED.verdict(place=place, reason=why)
