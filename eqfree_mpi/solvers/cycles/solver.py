"""The stages of finding one cycle."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Problem
from eqfree_mpi.problems.shooting import Loop, Shooting
from eqfree_mpi.problems.steady import Steady
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import CoarseMap, OverLimit
from eqfree_mpi.solvers.continuation.points import Outline
from eqfree_mpi.solvers.cycles import first_loop, floquet
from eqfree_mpi.solvers.cycles.diagnosis import ModelTests
from eqfree_mpi.solvers.cycles.edge_tracking import CLOSED_GAP, turn_on_edge
from eqfree_mpi.solvers.cycles.first_loop import POINTS, RETURN_RANGE, CoarsePath, Return
from eqfree_mpi.solvers.cycles.outline import measured_outline
from eqfree_mpi.solvers.cycles.relifting import relifting
from eqfree_mpi.solvers.cycles.waveform import (
    NOISE_SHARE,
    Waveform,
    error_axes,
    interpolated,
    measured_waveform,
    rough_waveform,
    turns,
)
from eqfree_mpi.solvers.newton.audit import Audit
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.multipliers import Multipliers
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.premises import audit_premises
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.solver import Finder, SearchState, advance, finder_for
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import SMALLEST_TOL, Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

log = logging.getLogger(__name__)

#: A turn of a trajectory is tried only if it closes to this share of its extent. From a wider gap,
#: Newton's method would most often fall into the steady state inside.
MAX_GAP = 0.4
#: If its first turn leads to no cycle, the trajectory goes on until a turn closes to this share,
#: or for so many periods.
SETTLED_GAP = 0.02
MAX_PERIODS = 24
#: A new trajectory has so many points, which cover the latest return that is looked for.
COURSE_POINTS = int(RETURN_RANGE * POINTS) + 2
#: With noise, each of its points has so many runs of so many particles.
COURSE_RUNS = 4
COURSE_PARTICLES = 2**14
#: The root is first sought to this share of the tolerance, as its error grows between the nodes.
#: Without noise, a digit costs little.
EXACT_AIM = 0.05
NOISY_AIM = 0.6
#: With noise, the first stencils change the period by this share, and a parameter by this share of
#: its interval. The search then adapts them.
FIRST_PERIOD_STEP = 0.1
#: With noise, the multipliers get this share of the particles that the cycle took. With less, a
#: weakly attracting cycle would often pass for one of a family.
MULTIPLIER_SHARE = 0.3
#: A search starts again for a finer root or a shorter cycle at most so often.
MAX_RESTARTS = 5
#: A cycle's extent has to be so many times the bound on its error. Two states may differ by twice
#: that bound and still be one steady state.
MIN_EXTENT = 4.0
#: Smaller turns of the trajectory, in units of `scale`, are a steady state's rounding.
ROUNDING_EXTENT = 1e-13


class CycleStage(Enum):
    STARTING = auto()
    TRACKING_EDGE = auto()
    FOLLOWING = auto()
    SEARCHING = auto()
    TRACING = auto()
    AUDITING = auto()
    MEASURING_MULTIPLIERS = auto()
    DIAGNOSING = auto()


@dataclass(kw_only=True)
class CycleProgress(Progress):
    stage: CycleStage = CycleStage.STARTING
    #: Where the run goes on if the present search fails.
    fallback: CycleStage = CycleStage.DIAGNOSING
    #: At the period, in bursts.
    guess: float
    #: The trajectory from the initial state.
    course: CoarsePath
    #: The present search: its reference, its state, and its share of the tolerance.
    loop: Loop | None = None
    search: SearchState | None = None
    aim: float = 1.0
    restarts: int = 0
    waveform: Waveform | None = None
    outline: Outline | None = None
    spectrum: Multipliers | None = None
    #: Why the latest search failed.
    failure: Verdict | None = None
    #: One turn of a cycle that is shorter than the guess. It is taken if no longer one is found.
    shorter: CoarsePath | None = None


def first_search(guess: Array, loop: Loop, exact: bool) -> SearchState:
    """With noise, the first stencils suit the size of the cycle, and not that of the state."""
    if exact:
        return ExactState(guess=guess)
    lengths = np.full(len(guess), FIRST_PERIOD_STEP)
    steps = floquet.NOISY_STEP * floquet.stencil_extents(loop.anchors)
    lengths[: loop.anchors.size] = np.tile(steps, len(loop.anchors))
    return NoisyState(guess=guess, lengths=lengths)


class CycleSolver:
    """A `Solver`. `count` is the number of multipliers, and `constrained` adds any
    conservation laws to a problem."""

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        progress: CycleProgress,
        goal: Goal,
        newton_step: NewtonStep,
        constrained: Callable[[Problem], Problem],
        segments: int,
        count: int,
    ) -> None:
        coarse_map.limited_by = goal
        self._map, self._progress, self._tol = coarse_map, progress, goal.tol
        self._newton_step, self._constrained = newton_step, constrained
        self._guess, self._segments, self._count = progress.guess, segments, count
        self._model = coarse_map.sampler
        self._plain = Residuals(coarse_map, Steady(self._model, self._model.first_control))

    def step(self) -> None:
        progress = self._progress
        stages = {
            CycleStage.STARTING: self._start,
            CycleStage.TRACKING_EDGE: self._track_edge,
            CycleStage.FOLLOWING: self._follow,
            CycleStage.SEARCHING: self._search,
            CycleStage.TRACING: self._trace,
            CycleStage.AUDITING: self._audit,
            CycleStage.MEASURING_MULTIPLIERS: self._measure,
            CycleStage.DIAGNOSING: self._diagnose,
        }
        try:
            stages[progress.stage]()
        except OverLimit as limit:
            progress.verdict = progress.failure or limit.verdict
        except RunError as error:
            # A step may have led to a state that the simulator cannot take.
            if progress.stage not in (CycleStage.SEARCHING, CycleStage.TRACING):
                raise
            self._fail(Status.NO_CYCLE.verdict().followed_by(f"In the search, {error}"))

    def _start(self) -> None:
        """From the first turn of the initial state's trajectory."""
        progress = self._progress
        # A failure in the very first run is the simulator's own, and ends the job.
        course = first_loop.with_next_point(progress.course, self._plain, self._guess, self._plan)
        course = progress.course = self._extended(course, COURSE_POINTS)
        progress.record("trajectory", np.nan)
        progress.stage = progress.fallback = CycleStage.TRACKING_EDGE
        found = first_loop.best_return(course, self._model.healing, self._guess)
        if found and found.gap < CLOSED_GAP:
            self._begin(course, found)

    def _track_edge(self) -> None:
        progress = self._progress
        first = first_loop.best_return(progress.course, self._model.healing, self._guess)
        found = turn_on_edge(progress.course, self._trajectory, self._guess, self._model.healing)
        progress.record("trajectory", np.nan)
        progress.stage = progress.fallback = CycleStage.FOLLOWING
        if found:
            self._begin(*found)
        elif first and CLOSED_GAP <= first.gap < MAX_GAP:
            progress.course = course = self._extended(progress.course, POINTS)
            second = first_loop.best_return(course, first.start + first.period, self._guess)
            # If the turns close in, following them costs far less than Newton's steps.
            if not (second and second.gap < first.gap / 2):
                self._begin(course, first)

    def _follow(self) -> None:
        """For one more guessed period, towards an attracting cycle."""
        progress, guess, before = self._progress, self._guess, len(self._progress.course.times)
        course = self._extended(progress.course, POINTS)
        progress.course, end = course, course.times[-1]
        progress.record("trajectory", np.nan)
        start = max(end - RETURN_RANGE * guess, self._model.healing)
        found = first_loop.best_return(course, start, guess)
        is_still = self._extent(course.states[-POINTS:]) < ROUNDING_EXTENT
        has_ended = len(course.times) < before + POINTS or end > MAX_PERIODS * guess
        # The trajectory may linger beside a shorter cycle that repels it.
        has_settled = found and found.gap < SETTLED_GAP and not progress.shorter
        if has_ended or is_still or has_settled:
            progress.fallback = CycleStage.DIAGNOSING
            if found and found.gap < MAX_GAP and not is_still:
                self._begin(course, found)
            else:
                self._fail(progress.failure or Status.NO_RETURN.verdict())

    def _trajectory(self, state: Array) -> CoarsePath:
        start = CoarsePath(np.zeros(1), self._model.admissible(state)[None])
        return self._extended(start, COURSE_POINTS)

    def _extended(self, course: CoarsePath, count: int) -> CoarsePath:
        return first_loop.extended(course, self._plain, self._guess, self._plan, count)

    def _begin(self, course: CoarsePath, found: Return) -> None:
        progress = self._progress
        progress.loop = first_loop.loop_of(course, found, self._segments, self._model.healing)
        guess = self._shooting.admissible(self._shooting.first_guess(course.states[0]))
        exact = self._model.repeatable and not isinstance(progress.search, NoisyState)
        progress.search = first_search(guess, progress.loop, exact)
        progress.aim, progress.stage = EXACT_AIM if exact else NOISY_AIM, CycleStage.SEARCHING
        progress.waveform, progress.failure = None, None
        # The audit would refuse it too, but a noisy search of a staircase takes long.
        if not exact and (fault := self._tests.time_steps(self._shooting.nodes(guess)[0])):
            progress.verdict = Status.FALSE_PREMISE.verdict(reason=fault)

    def _search(self) -> None:
        progress, finder = self._progress, self._finder()
        progress.search = search = advance(finder)
        verdict, search.verdict = search.verdict, None
        if search is not finder.state:
            progress.aim = NOISY_AIM
        elif verdict and search.root and search.root.bound <= self._tol:
            progress.stage = CycleStage.TRACING
        elif verdict and verdict.status is Status.ROUNDING:
            self._fail(verdict)
        elif verdict:
            is_flat = self._extent(self._shooting.nodes(search.guess)) < MIN_EXTENT * self._tol
            self._fail((Status.STEADY if is_flat else Status.NO_CYCLE).verdict())

    def _trace(self) -> None:
        progress, finder = self._progress, self._finder()
        found = progress.waveform = measured_waveform(finder, self._shooting, self._tol)
        progress.record("waveform", np.nan, found.bound)
        is_stuck = finder.root.bound > finder.tol or progress.restarts >= MAX_RESTARTS
        progress.restarts += 1
        if found.bound > self._tol and not is_stuck:
            room = self._tol * np.sqrt(1 - NOISE_SHARE**2) * NOISY_AIM / NOISE_SHARE
            # If the root is fine enough, the waveform's own noise is measured again.
            if found.carried > room:
                progress.aim = 0.9 * room / found.carried * finder.root.bound / self._tol
                finder.state.root, progress.stage = None, CycleStage.SEARCHING
                if isinstance(finder.state, ExactState):
                    finder.state.tried_certificate = False
        elif self._extent(found.states) < MIN_EXTENT * found.bound:
            self._fail(Status.STEADY.verdict())
        elif found.bound > self._tol:
            progress.verdict = Status.SENSITIVE.verdict(bound=found.bound)
        else:
            self._count_turns(finder, found)

    def _count_turns(self, finder: Finder, found: Waveform) -> None:
        progress = self._progress
        if (count := turns(found, self._tol)) > 1 and progress.restarts <= MAX_RESTARTS:
            log.info("that orbit goes round a cycle %d times", count)
            period = self._shooting.period(finder.root.value)
            phases = np.linspace(0, 1 / count, POINTS)
            may_double = count == 2 and period < np.sqrt(2) * self._guess and not progress.shorter
            progress.shorter = CoarsePath(period * phases, interpolated(found.states, phases))
            if may_double:
                # A doubled cycle may attract the trajectory, and fit the guess better.
                progress.waveform, progress.restarts = None, 0
                progress.stage = CycleStage.FOLLOWING
            else:
                self._take_shorter()
        elif count > 1:
            self._fail(Status.NO_CYCLE.verdict())
        else:
            progress.stage = CycleStage.AUDITING

    def _take_shorter(self) -> None:
        course, self._progress.shorter = self._progress.shorter, None
        assert course
        self._begin(course, Return(0.0, float(course.times[-1]), 0.0))

    def _audit(self) -> None:
        progress, finder, found = self._progress, self._finder(), self._progress.waveform
        assert found
        if isinstance(finder.state, NoisyState) and (doubt := Audit(finder).slowest_mode_doubt()):
            self._fail(doubt)
            return
        gain = found.carried / finder.root.bound
        effect = audit_premises(
            finder, self._tol / gain, others=[relifting(finder, self._shooting.evolving)]
        )
        if effect.verdict:
            progress.verdict, progress.waveform = effect.verdict, found._replace(bound=np.inf)
            return
        progress.seen_bias = bias = gain * effect.bound
        progress.waveform = found._replace(bound=min(found.bound + bias, self._tol))
        progress.stage = CycleStage.MEASURING_MULTIPLIERS

    def _measure(self) -> None:
        progress, finder = self._progress, self._finder()
        error, plan = error_axes(finder)[0][0], finder.audit_plan(0)
        if isinstance(finder, NoisyNewton):
            plan = floquet.noisy_plan(finder, self._shooting, MULTIPLIER_SHARE * progress.particles)
        found = floquet.floquet_multipliers(finder, self._shooting, self._count, error, plan)
        progress.outline = measured_outline(finder, self._shooting, self._tol)
        progress.record("eigenvalues", np.nan)
        progress.spectrum, progress.verdict = found, CONVERGED
        # The search's own Jacobian may have missed such a mode, or have taken noise for its decay.
        if np.any(np.abs(found.values - 1) < SEEN * found.errors) and progress.waveform:
            progress.verdict = Status.NEUTRAL_CYCLE.verdict()
            progress.waveform = progress.waveform._replace(bound=np.inf)

    def _fail(self, verdict: Verdict) -> None:
        progress = self._progress
        log.info("no cycle from this guess: %s", verdict)
        progress.failure, progress.waveform = verdict, None
        progress.restarts = 0
        progress.stage = progress.fallback

    def _diagnose(self) -> None:
        progress = self._progress
        assert progress.failure
        if progress.shorter:
            self._take_shorter()
            return
        cause = self._tests.time_steps(progress.course.states[0]) or self._tests.lift(
            progress.course
        )
        progress.verdict = progress.failure.followed_by(cause and f"Also, {cause}")

    def _finder(self) -> Finder:
        search, tol = self._progress.search, self._progress.aim * self._tol
        assert search
        tol = max(tol, SMALLEST_TOL) if isinstance(search, NoisyState) else tol
        residuals = Residuals(self._map, self._constrained(self._shooting))
        return finder_for(residuals, search, tol, self._newton_step)

    @property
    def _shooting(self) -> Shooting:
        assert self._progress.loop
        return Shooting(self._model, self._model.first_control, reference=self._progress.loop)

    @property
    def _tests(self) -> ModelTests:
        return ModelTests(self._plain, self._guess, self._plan, self._tol)

    @property
    def _plan(self) -> Plan:
        if self._model.repeatable:
            return self._plain.one_run()
        return self._map.plan(np.full(1, float(COURSE_RUNS * COURSE_PARTICLES)), COURSE_RUNS)

    @staticmethod
    def _extent(states: Array) -> float:
        return float(np.ptp(states, axis=0).max())


class FirstCycleSolver(CycleSolver):
    """For the start of a branch. Its work is done at the stage AUDITING, as the tracer measures and
    audits that cycle like any other."""

    def _trace(self) -> None:
        finder = self._finder()
        found = rough_waveform(finder, self._shooting)
        self._progress.restarts += 1
        if self._extent(found.states) < MIN_EXTENT * finder.root.bound:
            self._fail(Status.STEADY.verdict())
        else:
            self._count_turns(finder, found)
