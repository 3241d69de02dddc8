"""From a target to a point: Newton's method on a plane across the branch, and then the
multipliers."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION, Arclength
from eqfree_mpi.problems.base import Premise, Problem
from eqfree_mpi.solvers.coarse_map import CoarseMap
from eqfree_mpi.solvers.continuation import predictor
from eqfree_mpi.solvers.continuation.effort import Effort
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, padded, upward
from eqfree_mpi.solvers.continuation.predictor import Arrival
from eqfree_mpi.solvers.continuation.progress import BranchProgress, Purpose, Target
from eqfree_mpi.solvers.continuation.shared_fit import on_fit
from eqfree_mpi.solvers.continuation.spectra import forcing, spectrum_for
from eqfree_mpi.solvers.newton.audit import Audit
from eqfree_mpi.solvers.newton.certificate import MIN_RUNS
from eqfree_mpi.solvers.newton.exact import ExactNewton
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.multipliers import Multipliers, SpectrumRequest
from eqfree_mpi.solvers.newton.noisy import NoisyNewton
from eqfree_mpi.solvers.newton.premises import audit_premises
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.solver import Finder, advance, finder_for
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState, Root
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import SMALLEST_TOL
from eqfree_mpi.solvers.verdicts import CONVERGED, Status, Verdict

#: Without noise, more digits cost one Newton step, and make the multipliers sharp.
EXACT_TOL = 1e-7
#: A corrector that needs more Newton steps had a poor prediction, and a shorter step is cheaper.
#: With noise it gets twice as many, as each also refines the Jacobian.
MAX_NEWTON_STEPS = 10
#: A noisy corrector that would cost this many times as much as its neighbours is all but singular.
MAX_COST_RATIO = 30.0
#: If no multiplier is within this of +1, its plane more likely misses a sharp turn. A shorter step
#: is then tried at the second ratio already, once the search has had setbacks.
MIN_REGULAR_GAP, MAX_REGULAR_COST_RATIO = 0.3, 3.0
#: The share of the particles so far that tests whether two branches meet. A near miss is seen only
#: if its residual stands above the noise of those.
MEETING_SHARE = 0.25
#: A complex pair that rotates by a multiple of π in a burst looks real. This share of a burst,
#: being irrational, removes that aliasing.
SHORT_BURST = 0.618


class Corrector:
    """Works on `progress.search`. It keeps at least `count` multipliers of each point."""

    def __init__(
        self,
        coarse_map: CoarseMap[Any],
        problem: Problem,
        progress: BranchProgress,
        tol: float,
        newton_step: NewtonStep,
        count: int,
    ) -> None:
        self._map, self._problem, self._progress = coarse_map, problem, progress
        self._tol, self._newton_step, self._count = tol, newton_step, count
        self._effort = Effort(progress, tol, coarse_map.sampler.particle_range[1])

    def finder(self, target: Target) -> Finder:
        """Newton's method on the target's plane, with the tolerance that the target needs."""
        progress, tol = self._progress, self._tol
        if isinstance(progress.search, ExactState):
            tol = min(tol / 4, EXACT_TOL)
        else:
            tol = max(tol / (target.effort or 1) ** 0.5, min(SMALLEST_TOL, self._tol))
        normal, inner = target.metric.normal(target.direction), self._problem_at(target)
        on_plane = Arclength(inner.model, inner=inner, anchor=target.anchor, normal=normal)
        return finder_for(Residuals(self._map, on_plane), progress.search, tol, self._newton_step)

    def begin(self, target: Target) -> Target:
        """Sets up the search, and gives the target with the effort that it gets."""
        progress = self._progress
        noisy = progress.search if isinstance(progress.search, NoisyState) else None
        effort = max(target.effort, self._effort.least(target, noisy)) if noisy else 1.0
        finder = self.finder(target := target._replace(effort=effort))
        search = finder.restarted(finder.residuals.admissible(target.anchor + progress.offset))
        if isinstance(search, NoisyState) and progress.points:
            search = self._effort.primed(search, target, finder.space.complete)
        progress.search, progress.began_particles = search, progress.particles
        return target

    def step(self, target: Target) -> Verdict | None:
        """One step of the search. It gives None while that goes on."""
        finder = self.finder(target)
        self._progress.search = search = advance(finder)
        verdict, search.verdict = search.verdict, None
        if not verdict and target.purpose is not Purpose.FIRST and search is finder.state:
            verdict = self._hopeless(target, finder)
        # It aims lower than it has to, and without noise it stops at the simulator's rounding.
        stalled = isinstance(search, ExactState) and search.setbacks
        if (verdict or stalled) and search.root and search.root.bound <= self._tol:
            return CONVERGED
        return verdict

    def measure(self, target: Target) -> Arrival | Verdict:
        """The point at the search's root; or why it is refused."""
        progress, finder = self._progress, self.finder(target)
        root, spent = finder.root, progress.particles - progress.began_particles
        if not target.direction[SOLUTION].any():
            # A subspace meets the plane only within its error.
            root = root._replace(value=np.append(root.value[SOLUTION], target.anchor[PARAMETER]))
        slope = finder.solve(upward(len(root.value)))
        if target.purpose is Purpose.FIRST:
            progress.largest = predictor.first_size(root.value, slope.value, self._tol, root.bound)
            target = target._replace(extent=self._first_extent(target))
        before = progress.points[-1] if target.purpose.extends else None
        # After failures the Jacobian's tangent may be biased here, as it may have been there.
        least_error = before.tangent_error if before and progress.front.failures > 1 else 0.0
        point, turn = predictor.arrival(target, before, root, slope, least_error)
        if turn > predictor.MAX_TURN:
            return Status.STRAYED.verdict()

        linear = finder.linearisation()
        values, mixes = linear.multipliers()
        mode = mixes[np.abs(values - 1).argmin()] @ linear.shifts
        if isinstance(finder, NoisyNewton):
            point = self._effort.noted(point, finder.state, root)
            point = point._replace(forcing=forcing(finder.jacobian()))
            if not target.purpose.repeats:
                self._effort.remember(finder.state, root, finder.space.complete)
        beside = progress.points[max(target.slot - 1, 0) : target.slot + 1]
        point = point._replace(
            mode=target.metric.unit(mode.real + mode.imag),
            run_noise=finder.run_noise(),
            spectrum=self._spectrum(target, finder, beside, spent),
            cost=max(spent * min(1 / target.effort, 1), point.sample_cost),
        )
        if target.purpose is Purpose.ACROSS and before and point.unstable != before.unstable:
            # That is no mirror image, but a point of the straight branch.
            return Status.STRAYED.verdict()
        if target.audited:
            if isinstance(audited := self._audited(target, finder, point), Verdict):
                return audited
            point = audited
        if target.audited or isinstance(finder, ExactNewton):
            effect = audit_premises(finder, self._tol, target.effort or 1.0, self._premises(finder))
            if effect.verdict:
                return effect.verdict
            point = point._replace(lift_bias=max(point.lift_bias, effect.bound))
        if isinstance(finder, NoisyNewton) and (doubt := _doubt_of_subspace(finder)):
            return doubt
        if target.tests_rotation:
            point = point._replace(tested_rotation=True, rotates=self._rotates(finder, point))
        progress.offset = (finder.unknowns_at_root() - root.value) * self._problem.implicit
        return Arrival(point, turn)

    def measure_at_anchor(self, target: Target) -> Arrival | Verdict:
        """The multipliers alone, with no search."""
        points, finder = self._progress.points, self.finder(target)
        assert isinstance(finder, NoisyNewton)
        assert target.anchor_error is not None
        beside, finder.state.stencil_particles = points[target.slot], 0.0
        count = int(np.count_nonzero(beside.spectrum.errors))
        request = SpectrumRequest(count, target.spectrum_particles, target.audited)
        measurement, spectrum = finder.spectrum_at(target.anchor, target.anchor_error, request)
        # One test of the residual serves all interpolated points of a crossing.
        tested = not all(point.certified for point in points[target.slot - 1 : target.slot + 1])
        plan = finder.plan(MEETING_SHARE * self._progress.particles, MIN_RUNS)
        if (
            not tested
            and measurement.neutral_residual(target.anchor, target.anchor_error, plan) > DECISIVE
        ):
            # No fixed point is there, so the two branches may only pass near each other.
            return Status.STRAYED.verdict()
        error = np.abs(target.anchor_error)
        error[PARAMETER] = max(error[PARAMETER], *(point.error[PARAMETER] for point in points))
        point = beside._replace(position=target.anchor, error=error, spectrum=padded(spectrum))
        point = point._replace(
            role=Role.INTERPOLATED, step_size=target.step_size, tangent_error=1.0
        )
        point = point._replace(audited=target.audited, misses=0, strayed=False, is_confirmed=False)
        return Arrival(point._replace(tests=0, misfit=0.0), 0.0)

    def _problem_at(self, target: Target) -> Problem:
        return self._problem

    def _first_extent(self, target: Target) -> float:
        """Of the metric, once the first point is known."""
        return self._progress.largest

    def _spectrum(
        self, target: Target, finder: Finder, beside: list[Point], spent: float
    ) -> Multipliers:
        return spectrum_for(target, finder, beside, self._count, spent)

    def _premises(self, finder: Finder) -> list[Premise]:
        """Beyond the problem's own."""
        return []

    def _audited(self, target: Target, finder: Finder, point: Point) -> Point | Verdict:
        progress, checks, is_first = self._progress, Audit(finder), target.purpose is Purpose.FIRST
        if isinstance(finder, ExactNewton):
            effect = checks.time_steps(self._tol)
            progress.time_step_bias = max(progress.time_step_bias, effect.bound)
        elif is_first and (doubt := checks.slowest_mode_doubt()):
            progress.search = finder.with_shorter_steps(checks.lasting)
            return doubt
        elif is_first and point.bound > self._tol:
            # The lift is checked when the shared fit has made this point precise.
            return point
        elif target.effort < 1:
            checks = Audit(self._on_fit(finder, target, point))
        return point._replace(audited=True, lift_bias=self._lift_bias(checks))

    def _on_fit(self, finder: NoisyNewton, target: Target, point: Point) -> NoisyNewton:
        """As if the search had found the fitted point, with the samples of a precise one."""
        points, slot, pool = self._progress.points, target.slot, finder.state.pool
        assert pool
        fit = on_fit([*points[:slot], point, *points[slot:]], slot)
        pool = pool._replace(particles=pool.particles / min(point.effort, 1))
        state = replace(finder.state, root=Root(fit.position, fit.error, fit.bound), pool=pool)
        return NoisyNewton(finder.residuals, state, self._tol, self._newton_step)

    def _hopeless(self, target: Target, finder: Finder) -> Verdict | None:
        progress, search = self._progress, finder.state
        if search.newton_steps >= MAX_NEWTON_STEPS * (1 + isinstance(search, NoisyState)):
            if isinstance(finder, ExactNewton) and not finder.state.rough:
                finder.widen_surveys()
                return None
            return Status.SLOW_CORRECTOR.verdict()
        beside = progress.points[max(target.slot - 2, 0) : target.slot + 2]
        # The noise may have shown only after those points were found.
        if isinstance(search, ExactState) or not any(p.spectrum.particles for p in beside):
            return None
        if self._turns_too_far(target, finder):
            return Status.STRAYED.verdict()
        usual = max(point.cost for point in beside) * max(target.effort, 1)
        spent = progress.particles - progress.began_particles + search.sample_particles
        is_regular = target.purpose is Purpose.NEXT and all(
            abs(point.multipliers[point.critical] - 1) > MIN_REGULAR_GAP for point in beside
        )
        ratio, status = MAX_COST_RATIO, Status.NEAR_CROSSING
        if is_regular and search.setbacks > 1 and not search.root:
            ratio, status = MAX_REGULAR_COST_RATIO, Status.SLOW_CORRECTOR
        return status.verdict() if spent > ratio * usual * 2**progress.front.failures else None

    def _turns_too_far(self, target: Target, finder: Finder) -> bool:
        """Whether a root that is not yet precise already shows that the step will be refused."""
        progress, root = self._progress, finder.state.root
        is_plain_step = target.purpose is Purpose.NEXT and progress.front.failures <= 1
        if not (root and is_plain_step and finder.space.complete):
            return False
        slope = finder.solve(upward(len(root.value)))
        turn = predictor.arrival(target, progress.points[-1], root, slope, 0.0).turn
        return turn > predictor.MAX_TURN

    def _lift_bias(self, checks: Audit) -> float:
        """The run reports the most significant of its checks."""
        progress, bias = self._progress, checks.lift_bias(self._tol)
        if bias is None:
            return 0.0
        if not bias.gap - SEEN * bias.error < progress.lift_bias - SEEN * progress.lift_bias_error:
            progress.lift_bias, progress.lift_bias_error = bias.gap, bias.error
        progress.seen_bias = max(progress.seen_bias, bias.bound)
        return bias.bound

    def _rotates(self, finder: Finder, point: Point) -> bool:
        if not self._problem.has_long_bursts:
            return False
        request = SpectrumRequest(point.unstable + 2, point.spectrum.particles, burst=SHORT_BURST)
        try:
            values, errors, *_ = finder.spectrum(request)
        except RunError:
            return False
        nearest = np.abs(np.abs(values) - 1).argmin()
        return bool(abs(values[nearest].imag) > DECISIVE * errors[nearest])


def _doubt_of_subspace(finder: NoisyNewton) -> Verdict | None:
    """A subspace grows towards the modes near +1, on which a root depends. It may lack one that has
    left the unit circle elsewhere. The next search then starts with that mode."""
    state = finder.state
    if state.slow_modes is None or (mode := Audit(finder).growing_mode()) is None:
        return None
    state.slow_modes = np.vstack([mode, state.slow_modes])
    return Status.MISSED_MODE.verdict()
