"""The tracer's parts for cycles, and how it gets its first one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Problem
from eqfree_mpi.problems.shooting import Loop, Shooting
from eqfree_mpi.problems.steady import steady_state
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation import predictor
from eqfree_mpi.solvers.continuation.corrector import Corrector
from eqfree_mpi.solvers.continuation.ends import Front
from eqfree_mpi.solvers.continuation.points import upward
from eqfree_mpi.solvers.continuation.progress import (
    BranchProgress,
    BranchStage,
    Ending,
    Purpose,
    Target,
)
from eqfree_mpi.solvers.continuation.tracer import Tracer
from eqfree_mpi.solvers.cycle_branches.corrector import CycleCorrector
from eqfree_mpi.solvers.cycle_branches.front import CycleFront, first_extent
from eqfree_mpi.solvers.cycle_branches.hopf_mode import harmonic_loop
from eqfree_mpi.solvers.cycle_branches.hopf_probe import HopfProbe
from eqfree_mpi.solvers.cycle_branches.limits import agrees
from eqfree_mpi.solvers.cycle_branches.progress import (
    FIRST_LEVEL,
    CycleBranchProgress,
    SteadyHopf,
    amplitude,
    swing,
)
from eqfree_mpi.solvers.cycles.solver import (
    FIRST_PERIOD_STEP,
    MIN_EXTENT,
    CycleStage,
    FirstCycleSolver,
    first_search,
)
from eqfree_mpi.solvers.newton.certificate import MIN_RUNS
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import Goal
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

#: The first cycle beside a Hopf point has this amplitude, as a share of the state's size up to
#: `scale`. A larger one is far from harmonic, and a smaller one is lost in a simulator's rounding.
FIRST_AMPLITUDE = 0.03
#: Where no such cycle is found, these multiples of that amplitude are tried in turn.
AMPLITUDE_FACTORS = (1, 0.4, 2.5, 0.1, 0.01)


class CycleTracer(Tracer):
    """It starts from the `given` Hopf point, or else from `progress.first_cycle`. `constrained`
    adds any conservation laws to a problem."""

    _progress: CycleBranchProgress

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        progress: CycleBranchProgress,
        goal: Goal,
        newton_step: NewtonStep,
        constrained: Callable[[Problem], Problem],
        segments: int,
        count: int,
        describe: Callable[[float], str],
        given: SteadyHopf | None,
    ) -> None:
        self._map, self._constrained = coarse_map, constrained
        self._segments, self._given = segments, given
        self._goal, self._newton_step = goal, newton_step
        self._cycle_solver = progress.first_cycle and FirstCycleSolver(
            coarse_map, progress.first_cycle, goal, newton_step, constrained, segments, count
        )
        steady = constrained(steady_state(coarse_map.sampler))
        super().__init__(coarse_map, steady, progress, goal, newton_step, count, describe)

    def step(self) -> None:
        if self._progress.probe:
            self._step_probe(self._progress.probe)
            return
        try:
            super().step()
        except RunError as error:
            # The trials have run, so a guess or a step is to blame, and not the simulator.
            if not self._given or self._progress.points:
                raise
            self._start_again(Status.SIMULATOR_FAILED.verdict(error=error))

    def _step_probe(self, probe: BranchProgress) -> None:
        progress, probe.particles = self._progress, self._progress.particles
        tracer = HopfProbe(
            self._map, self._problem, probe, self._goal, self._newton_step, 0, self._describe
        )
        try:
            tracer.step()
        except RunError as error:
            probe.verdict = Status.SIMULATOR_FAILED.verdict(error=error)
        if probe.verdict:
            progress.record("eigenvalues", np.nan)
            progress.hopf_points = [*progress.hopf_points, *tracer.hopf_points()]
            progress.probe = None

    def _parts(
        self, coarse_map: CoarseMap[Any], newton_step: NewtonStep, count: int
    ) -> tuple[Corrector, Front]:
        progress, tol = self._progress, self._tol
        corrector = CycleCorrector(
            coarse_map, self._problem, progress, tol, newton_step, count, self._constrained
        )
        return corrector, CycleFront(progress, corrector, tol, self._describe, self._given)

    def _first_target(self) -> Target | None:
        progress = self._progress
        if not (loop := self._beside(self._given) if self._given else self._from_guess()):
            return None
        place, progress.first_loop = self._map.sampler.first_control.parameter, loop
        anchor = np.append(loop.anchors, [FIRST_LEVEL, place])
        direction = -upward(len(anchor))
        if self._given:
            direction = np.append(swing(anchor, self._segments), [0, 0])
        if isinstance(progress.search, NoisyState) and not self._given:
            progress.search = _with_parameter(progress.search, anchor)
        else:
            progress.search = first_search(anchor, loop, isinstance(progress.search, ExactState))
        extent = first_extent(amplitude(anchor, self._segments))
        return predictor.first_target(anchor, direction)._replace(extent=extent)

    def _beside(self, hopf: SteadyHopf) -> Loop | None:
        progress = self._progress
        steady = Residuals(self._map, self._problem.under(parameter=hopf.place))
        size, plan = FIRST_AMPLITUDE * min(np.abs(hopf.state).max(), 1), steady.one_run()
        if size < FIRST_AMPLITUDE * self._tol:
            size = FIRST_AMPLITUDE
        if not isinstance(progress.search, ExactState):
            size, plan = max(size, MIN_EXTENT * self._tol), steady.plan(MIN_RUNS, largest=True)
        size *= AMPLITUDE_FACTORS[progress.first_attempts]
        loop = harmonic_loop(steady, hopf.state, size, self._segments, plan)
        progress.record("eigenvalues", np.nan)
        if not loop:
            self._start_again(Status.NO_ROTATION.verdict())
        return loop

    def _from_guess(self) -> Loop | None:
        """One step of the search. The tracer audits the cycle itself."""
        progress, first = self._progress, self._progress.first_cycle
        assert first
        assert self._cycle_solver
        self._cycle_solver.step()
        if first.verdict:
            progress.verdict = Status.NO_FIRST_POINT.verdict(reason=first.verdict)
        if first.stage is not CycleStage.AUDITING:
            return None
        assert first.loop
        assert first.search
        assert first.search.root
        shooting, root = Shooting(self._map.sampler, reference=first.loop), first.search.root.value
        starts = shooting.nodes(first.search.guess if shooting.implicit else root)
        progress.search, progress.first_cycle = first.search, None
        return Loop(shooting.period(root), starts, shooting.nodes(root), first.loop.tangents)

    def _fail(self, target: Target, why: Verdict) -> None:
        is_premise = why.status is Status.FALSE_PREMISE
        if target.purpose is Purpose.FIRST and self._given and not is_premise:
            self._start_again(why)
        else:
            super()._fail(target, why)

    def _start_again(self, why: Verdict) -> None:
        progress = self._progress
        progress.first_attempts, progress.stage = progress.first_attempts + 1, BranchStage.AIMING
        if progress.first_attempts == len(AMPLITUDE_FACTORS):
            progress.verdict = Status.NO_FIRST_POINT.verdict(reason=why)

    def _review(self) -> Target | None:
        target, progress, given = super()._review(), self._progress, self._given
        ends = [end.threshold for end in (progress.back, progress.front) if end.kind is Ending.HOPF]
        is_met = given and any(end and agrees(given, end, 2 * self._tol) for end in ends)
        if given and progress.verdict == CONVERGED and not is_met:
            progress.verdict = Status.OTHER_CYCLES.verdict(place=self._describe(given.place))
        return target


def _with_parameter(old: NoisyState, guess: Array) -> NoisyState:
    """The steps and samples of the search for one cycle, with one more step for the parameter."""
    assert old.lengths is not None
    axes = None if old.axes is None else scipy.linalg.block_diag(old.axes, FIRST_PERIOD_STEP)
    lengths = np.append(old.lengths, FIRST_PERIOD_STEP)
    return NoisyState(
        guess=guess, lengths=lengths, axes=axes, stencil_particles=old.stencil_particles
    )
