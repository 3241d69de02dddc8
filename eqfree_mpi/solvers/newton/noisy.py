"""The root of a noisy residual, in few runs.

A *run* is one simulation, of so many *particles*. Noise falls as one over the root of all
particles.

There are two kinds of step. One measures the Jacobian with stencils, and takes a Newton–GMRES step.
The other only adds a sample of the residual near the root, which is where nearly all runs go at a
tight tolerance. After each, the certificate either bounds the error, or shows which of the two
kinds would help more.
"""

from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.newton import noisy_multipliers, stencil_lengths
from eqfree_mpi.solvers.newton.certificate import (
    ALONE,
    AMONG_NEIGHBOURS,
    MAX_CORNER,
    MAX_KAPPA,
    MIN_STENCIL_RUNS,
    Certificate,
    FewestRuns,
    Pool,
    certify,
    pooled,
)
from eqfree_mpi.solvers.newton.finder import LinearSolution, RootFinder
from eqfree_mpi.solvers.newton.jacobian import SIGNIFICANT, Jacobian
from eqfree_mpi.solvers.newton.linearisation import Linearisation
from eqfree_mpi.solvers.newton.multipliers import Multipliers, SpectrumRequest
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.reused_stencils import KeptStencils
from eqfree_mpi.solvers.newton.spaces import SLOW_MULTIPLIER, Needs, noisy_space_for
from eqfree_mpi.solvers.newton.state import NoisyState
from eqfree_mpi.solvers.newton.stencil_lengths import MIN_JACOBIAN_NOISE
from eqfree_mpi.solvers.newton.stencils import Differencer, Stencils
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.snes import NewtonStep
from eqfree_mpi.solvers.solver import SMALLEST_TOL
from eqfree_mpi.solvers.verdicts import Status

#: A realization's first size, if the solver may choose. Smaller ones have a bias of their own.
FIRST_PARTICLES = 2**11
#: To save runs, a call may have this many times the particles that it needs.
MAX_ROUNDING_UP = 1.5
#: A Newton step with a Jacobian of this relative noise still removes most of the error.
STEP_NOISE = 0.3
#: Beyond this relative noise, even the sign of the Jacobian is in doubt.
MAX_JACOBIAN_NOISE = 0.6
#: The most that the Jacobian may be off for a certificate, by each of its noise, its staleness and
#: its variation within the bound. Together they then stay just below the certificate's limit.
MAX_JACOBIAN_ERROR = 0.15
#: On a branch, the first guess is taken to be good to so many tolerances, until samples object.
PREDICTION_ERROR = 2.0
#: The trust region: no move is longer than so many steps of the stencils.
TRUST_RADIUS = 4.0
#: Above this Kantorovich number no root can be certified, so refining the Jacobian would waste
#: runs.
MAX_KANTOROVICH = 4.0
#: A subspace hands on at least a complex pair of slow modes, and at most so many, as each costs a
#: whole stencil.
MIN_KEPT_MODES, MAX_KEPT_MODES = 2, 12
#: The share of the multipliers' samples in a pilot that chooses their steps.
PILOT_SHARE = 0.125
#: On a branch, a sample that fits into the fewest runs gets this many times the particles that it
#: needs. The noise is known to about that factor, and a further sample would cost further runs.
FREE_MARGIN = 1.25
#: Give up after so many Jacobians in a row that did not help; near a root, after twice as many.
PATIENCE = 10


class NoisyNewton(RootFinder[NoisyState]):
    def __init__(
        self, residuals: Residuals, state: NoisyState, tol: float, newton_step: NewtonStep | None
    ) -> None:
        super().__init__(residuals, state, tol, newton_step)
        self.space = noisy_space_for(residuals.size, residuals.problem.blocks)

    def step(self) -> None:
        if self.tol < SMALLEST_TOL:
            self.state.verdict = Status.TOO_NOISY.verdict(least=SMALLEST_TOL)
        elif self.state.sample_particles:
            self._add_sample()
        elif self._may_step():
            self._measure_jacobian()

    def restarted(self, guess: Array) -> NoisyState:
        """The stencils start with fewer samples, so that those can shrink as well as grow."""
        old = self.state
        return NoisyState(
            guess=guess,
            lengths=old.lengths,
            axes=old.axes,
            slow_modes=old.slow_modes,
            ceilings=old.ceilings,
            holds_size=old.holds_size,
            stencil_particles=0.6 * old.stencil_particles,
            stencil_runs=old.stencil_runs,
            shortening=old.shortening,
        )

    def with_shorter_steps(self, missed_mode: Array | None) -> NoisyState:
        """The state of a search that starts again, after an audit has contradicted its stencils."""
        state, shorter = self.restarted(self.state.guess), self._step_lengths / 3
        state.lengths, state.ceilings = shorter, shorter
        state.axes = None if state.axes is None else state.axes / 3
        state.stencil_particles *= 9
        if missed_mode is not None and missed_mode.any() and state.slow_modes is not None:
            state.slow_modes = np.vstack([state.slow_modes, missed_mode])
        return state

    def plain_residual(self) -> tuple[Array, bool]:
        sample = self.residuals.sample(self.state.guess, self.plan(0, 2))
        return self.residuals.residual(sample[0]), True

    def latest_jacobian(self) -> Linearisation | None:
        return self.state.stencils and self.linearisation()

    def unknowns_at_root(self) -> Array:
        point, sample = self._pool.points[-1], self._pool.rows[-1]
        shift = self.root.value - self.residuals.reported(point, sample[0])
        return self.residuals.admissible(point + self.linearisation().move_for(shift))

    def linearisation(self) -> Linearisation:
        return self.jacobian().linear

    def solve(self, target: Array) -> LinearSolution:
        known = self.jacobian().stencils
        plan = self.plan(self.state.stencil_particles, known.runs, self.space.stencil_groups)
        self.state.stencils = self.space.solving(self._differencer(plan), known, target)
        jacobian = self.jacobian()
        value = jacobian.linear.solve(target).shift
        steps = jacobian.linear.coefficients(value)
        return LinearSolution(value, np.sqrt(steps**2 @ jacobian.slope.noise**2))

    def measures_all(self, request: SpectrumRequest) -> bool:
        return request.noisy_space(self.residuals.size).complete

    def spectrum(self, request: SpectrumRequest) -> Multipliers:
        largest_error = largest_root_error(*self.evidence())
        return self.spectrum_at(self.unknowns_at_root(), largest_error, request)[1]

    def evidence(self) -> tuple[Jacobian, Certificate]:
        """What the root rests on."""
        jacobian = self.jacobian()
        return jacobian, certify(jacobian, self._pool)

    def spectrum_at(
        self,
        unknowns: Array,
        largest_error: Array,
        request: SpectrumRequest,
        critical: tuple[Array, KeptStencils] | None = None,
    ) -> tuple[noisy_multipliers.NoisyMultipliers, Multipliers]:
        """Along the latest stencils' steps, which may be from elsewhere."""
        state, runs = self.state, noisy_multipliers.MIN_RUNS
        stencils = self.residuals.size if self.measures_all(request) else 4 * request.wanted
        if critical:
            stencils, runs = (
                len(critical[0]),
                self.fewest_runs.stencil if request.rough and not request.audited else runs,
            )
        plan = self.plan(max(request.particles / (8 * stencils), state.stencil_particles), runs)
        measurement = noisy_multipliers.NoisyMultipliers(
            self.residuals, self.linearisation(), plan, request, state.shortening, critical
        )
        pilot = self.plan(PILOT_SHARE * plan.cost, runs)
        if state.has_neighbours and pilot.cost < plan.cost / 3:
            measurement.lengthen(unknowns, pilot, self.tol)
        found = measurement.around(unknowns, largest_error, self.tol)
        state.shortening = measurement.shortening
        return measurement, found._replace(particles=8.0 * stencils * plan.cost)

    def audit_plan(self, effort: float) -> Plan:
        particles = 0 if self.state.pool is None else self._pool.particles.sum()
        # An audit makes up to five calls, and is to fit into what the limits leave.
        particles = min(effort * particles, self._room() / 8)
        return self.plan(particles, max(round(effort * 100), MIN_STENCIL_RUNS))

    def sample_plan(self, runs: int, size: float = 0) -> Plan:
        least, most = self.residuals.map.sampler.particle_range
        return self.plan(runs * np.clip(2 ** np.round(np.log2(max(size, 1))), least, most), runs)

    def run_noise(self) -> Array:
        pool = self._pool
        variances = np.sum(self.residuals.residual(pool.rows[:, 1:]) ** 2, axis=1)
        return np.sqrt(np.average(variances * pool.runs[:, None], 0, pool.particles))

    def _add_sample(self) -> None:
        state = self.state
        least, most = self.residuals.map.sampler.particle_range
        # Realizations are made larger only once there are enough to show their noise.
        runs = (
            MIN_STENCIL_RUNS if least == most and self.space.complete else self.fewest_runs.sample
        )
        if state.pool and self.space.complete and state.pool.runs.sum() >= self.fewest_runs.sample:
            share = state.sample_particles / (state.sample_particles + state.pool.particles.sum())
            runs = max(round(share * runs), MIN_STENCIL_RUNS)
        plan = self.plan(state.sample_particles, runs)
        sample = self._with_least_noise(self.residuals.sample(state.guess, plan), plan)
        state.sample_particles = 0.0
        state.pool = pooled(state.pool if self.space.complete else None, state.guess, sample, plan)
        if self.space.complete and state.stencils:
            jacobian = self.jacobian()
            found = self._record(
                "sample", jacobian, certify(jacobian, state.pool, self.fewest_runs)
            )
            # If the root proves to be far, the Jacobian is first measured where the sample was.
            if not state.verdict and not _is_far(jacobian, found):
                self._move_and_plan(jacobian, found, found.distance)

    def _measure_jacobian(self) -> None:
        state, residuals, space = self.state, self.residuals, self.space
        runs = max(MIN_STENCIL_RUNS // 2, state.stencil_runs)
        plan = self.plan(state.stencil_particles, runs, space.stencil_groups)
        differencer = self._differencer(plan)
        if state.lengths is None:
            first = stencil_lengths.first(state.guess, residuals.residual(differencer.centre), runs)
            state.lengths = differencer.units = space.shared(first)
        sample = None if state.pool is None else state.pool.rows[-1]
        steps = state.axes if space.complete else state.slow_modes
        needs = Needs(self.tol, certificate=plan.runs >= self.fewest_runs.stencil)
        state.stencils = space.stencils(differencer, steps, sample, needs)
        state.stencil_particles = float(plan.cost)
        if space.complete or state.pool is None:
            state.pool = pooled(
                state.pool, state.guess, self._with_least_noise(differencer.centre, plan), plan
            )
        jacobian = self.jacobian()
        found = certify(jacobian, state.pool, self.fewest_runs)
        if not space.complete:
            state.slow_modes = self._slow_modes(jacobian.linear)

        distance, krylov = found.distance, 0
        above_noise = found.jacobian_noise < MAX_JACOBIAN_NOISE
        if self.newton_step and above_noise and _is_displaced(jacobian, found):
            distance, krylov = self._gmres(self.newton_step, differencer, jacobian, distance)
        state.newton_steps += 1
        found = self._record("newton" if self.newton_step else "jacobian", jacobian, found, krylov)
        if not state.verdict:
            self._move_and_plan(jacobian, found, distance)

    def _with_least_noise(self, sample: Array, plan: Plan) -> Array:
        """A few runs may all have missed a rare event that the neighbours' runs have seen."""
        if (least := self.state.least_variance) is None:
            return sample
        own = plan.cost * np.sum(self.residuals.residual(sample[1:]) ** 2, axis=0)
        # The components of a large state are too many for each to be judged by itself.
        own, least = (own, least) if self.space.complete else (own.sum(), least.sum())
        factors = np.sqrt(np.maximum(least / np.maximum(own, 1e-6 * least + 1e-300), 1))
        return np.vstack([sample[0], sample[1:] * np.resize(factors, sample.shape[1])])

    def _slow_modes(self, linear: Linearisation) -> Array:
        """Those of the dynamics, and how the root follows each unknown that does not evolve."""
        part, size = self.residuals.problem.evolving, self.residuals.size
        dynamics = linear.restricted(part)
        values, mixes = dynamics.multipliers()
        count = min(
            max(int(np.sum(np.abs(values) > SLOW_MULTIPLIER)), MIN_KEPT_MODES), MAX_KEPT_MODES
        )
        modes = np.zeros((len(mixes[:count]), size))
        modes[:, part] = (mixes.real + mixes.imag)[:count] @ dynamics.moves
        held = [np.eye(1, size, index)[0] for index in np.delete(np.arange(size), part)]
        return np.vstack([modes, *(linear.solve(each).move for each in held)])

    def _gmres(
        self, newton_step: NewtonStep, differencer: Differencer, jacobian: Jacobian, distance: Array
    ) -> tuple[Array, int]:
        """The distance from the root by fresh products, and their count. The stencils' Jacobian is
        the preconditioner, so GMRES only has to correct it."""
        linear, units = jacobian.linear, differencer.units

        def product(direction: Array) -> Array:
            steps = np.linalg.norm(linear.coefficients(direction * units))
            # Shorter than a step, or the product could repeat one of the stencils.
            length = np.hypot(steps, 1e-3 * np.abs(direction).max()) / 0.7
            stencil = differencer(linear.move_for(direction * units)[None] / length)
            moves, rows = stencil.slopes(jacobian.corrected.max())
            mean, *noise = jacobian.distances(rows[0]) * length / units
            misfit = mean - moves[0] * length / units
            # As far as the misfit is noise, the product is no better than the stencils.
            trust = 1 - SIGNIFICANT**2 * np.sum(np.square(noise)) / max(misfit @ misfit, 1e-300)
            return np.asarray(direction + max(trust, 0) * misfit)

        outcome = newton_step(
            np.asarray,
            product,
            len(units),
            offset=distance / units,
            ksp_rtol=STEP_NOISE,
            ksp_max_it=3,
            snes_linesearch_type="basic",
        )
        self.state.verdict = outcome.verdict
        return -outcome.move * units, outcome.krylov_iterations

    def _record(
        self, kind: str, jacobian: Jacobian, found: Certificate, krylov: int = 0
    ) -> Certificate:
        """Put the step into the history, and keep its answer if that is certified."""
        state = self.state
        found = found._replace(holds=found.holds and not self._unfit(found))
        residual = np.abs(self.residuals.residual(found.pool.rows[-1, 0])).max()
        self.progress.record(kind, float(residual), found.bound if found.holds else np.nan, krylov)
        state.pool = found.pool
        if self.newton_step is None:
            # Plain iteration is to find only what it could have reached by itself.
            repels = np.abs(jacobian.linear.multipliers()[0]) > 1 + found.jacobian_noise
            if repels.any() or _is_far(jacobian, found):
                state.verdict = Status.UNSETTLED.verdict()
        if found.holds and not state.verdict:
            self._offer(found.answer, found.error, found.bound, found.systematic)
            if state.verdict and state.has_neighbours and self.space.complete:
                # The next point starts with these, and may never need other stencils.
                self._resize_steps(found, False)
        return found

    def _move_and_plan(self, jacobian: Jacobian, found: Certificate, distance: Array) -> None:
        """Newton's step, damped by the curvature (Deuflhard, 2004) and by the noise."""
        state, linear = self.state, jacobian.linear
        far, above_noise = _is_far(jacobian, found), found.jacobian_noise < MAX_JACOBIAN_NOISE
        steps = np.abs(linear.coefficients(distance))
        length, kantorovich = float(np.linalg.norm(steps)), 2 * found.curvatures @ steps
        share = 1 / max(1, length / (TRUST_RADIUS if above_noise else 1), kantorovich)
        share /= 1 + np.sum(found.noise_in_steps**2) / max(length, 1) ** 2
        if state.has_neighbours and not _is_displaced(jacobian, found):
            # The prediction is better than a few runs are.
            share /= 1 + (found.noise / (PREDICTION_ERROR * self.tol)) ** 2
        state.guess = self.residuals.admissible(state.guess - share * linear.move_for(distance))

        near = above_noise and not far
        state.stencil_runs = self.fewest_runs.stencil if near else 0
        if near:
            self._plan_near_root(found)
            return
        growth = 4 if not far else 1 if kantorovich > MAX_KANTOROVICH else 2
        self._plan_stencils(found, far, STEP_NOISE, growth)
        if not self.space.complete:
            state.sample_particles = float(found.pool.particles.sum())
        step = np.abs(found.distance).max() if found.jacobian_noise < STEP_NOISE else np.inf
        self.note_gain(self._clear_residual(), step)
        self._give_up_after(PATIENCE)

    def _plan_near_root(self, found: Certificate) -> None:
        """More samples; or first a better Jacobian, once the root is known well enough to site
        it."""
        state, tol, noise = self.state, self.tol, found.jacobian_noise
        have, runs = found.pool.particles.sum(), found.pool.runs.sum()
        # The particles that meet the tolerance, keep J nearly constant within the bound, and make
        # enough runs.
        need = have * max(
            (found.noise / tol) ** 2,
            (found.seen_variation / MAX_JACOBIAN_ERROR) ** 2,
            found.pool.min_runs(self.fewest_runs) / runs,
        )
        # The Jacobian's noise ε costs a share 2z²ε² of the samples, and its own cost goes as 1/ε².
        unit_cost = 4 * len(found.noises) * state.stencil_particles * noise**2
        cheapest = (unit_cost / (2 * Z**2 * need)) ** 0.25
        wanted = float(np.clip(cheapest, MIN_JACOBIAN_NOISE, MAX_JACOBIAN_ERROR))
        # A smaller error bar lessens the variation too, and may be the cheaper way.
        enough = max(need, unit_cost / max(noise, 1e-9) ** 2 * state.has_neighbours)
        improvable = (
            noise > 1.3 * wanted
            or found.staleness > MAX_JACOBIAN_ERROR
            or found.corners.max() > MAX_CORNER
            or (
                (found.variation > MAX_JACOBIAN_ERROR or found.kappa > MAX_KAPPA) and have >= enough
            )
            or self._stencils.runs < self.fewest_runs.stencil
            or found.uncovered > max(found.noise, tol / 2)
        )
        # Samples would be wasted at a point that so poor a Jacobian has chosen.
        misleading = (
            max(noise, found.staleness) > STEP_NOISE and runs >= self.fewest_runs.sample / 2
        )
        # A precise Jacobian is worth its cost only once the root is known to a few error bars.
        root_is_located = have >= need / 8
        if self._unfit(found) or misleading or (improvable and root_is_located):
            self._plan_stencils(found, False, wanted if root_is_located else 0.7 * STEP_NOISE, 8)
            state.setbacks += 1
            self._give_up_after(2 * PATIENCE)
            if self.space.complete:
                return
        # The bound falls faster than the noise, so the sample grows cautiously, not to overshoot.
        by_bound = have * ((found.bound / tol) ** 2 + 2) / 3 if found.holds else 1.5 * have
        total = np.clip(max(need, by_bound), 1.06 * have, np.clip(need / 6, 3 * have, 8 * have))
        if state.expected_particles and not misleading:
            total = max(total, min(need, 0.7 * state.expected_particles))
        if state.has_neighbours and self.space.complete:
            runs_to_come = max(self.fewest_runs.sample - runs, MIN_STENCIL_RUNS)
            free = have + runs_to_come * self.residuals.map.sampler.particle_range[1]
            total = max(total, min(FREE_MARGIN * max(min(need, 1.4 * total), have), free))
        # A Krylov space covers only the last sample, so that has to do by itself.
        state.sample_particles = self._affordable(
            total - have if self.space.complete else 1.5 * total
        )

    def _plan_stencils(
        self, found: Certificate, far: bool, wanted_noise: float, max_growth: float
    ) -> None:
        """The next stencils' steps, and the samples that give their Jacobian the wanted noise."""
        state, factors = self.state, self._resize_steps(found, far)
        shares = found.noises**2 / (np.sum(found.noises**2) + 1e-300)
        growth = (found.jacobian_noise / wanted_noise) ** 2 * float(np.sum(shares / factors**2))
        noisy_curvature = found.variation > MAX_JACOBIAN_ERROR > found.seen_variation and not far
        if noisy_curvature or found.uncovered > max(found.noise, self.tol / 2):
            growth = max(growth, 1.5)
        state.stencil_particles *= float(np.clip(growth, 0.5, max_growth))

    def _resize_steps(self, found: Certificate, far: bool) -> Array:
        """Gives the factor by which each stencil has grown."""
        state, above_noise = self.state, found.jacobian_noise < MAX_JACOBIAN_NOISE
        factors = stencil_lengths.factors(found, far, above_noise, not self.space.complete)
        longest = stencil_lengths.longest(state.guess, self.tol)
        if found.silent.any() and not far:
            state.stencil_runs = stencil_lengths.MIN_SILENT_RUNS
        if far or found.silent.any():
            state.ceilings = None
        elif above_noise and stencil_lengths.cornered(found).any() and state.axes is not None:
            # Noise would hide the corner from a shorter step, which would then grow back.
            state.ceilings = np.abs(state.axes * factors[:, None]).max(axis=0) + 1e-300
        if state.ceilings is not None:
            longest = np.minimum(longest, state.ceilings)
        state.lengths, state.axes, factors = self.space.resized(
            self._step_lengths, state.axes, factors, longest, found.noise_in_steps
        )
        return factors

    def _give_up_after(self, setbacks: int) -> None:
        if self.state.setbacks >= setbacks and not self.state.verdict:
            residual = self._clear_residual()
            status = Status.NO_ROOT if residual < np.inf else Status.SINGULAR
            self.state.verdict = status.verdict(residual=residual)

    def _unfit(self, found: Certificate) -> bool:
        longest = stencil_lengths.longest(self.state.guess, self.tol)
        return stencil_lengths.unfit(found, longest, self._stencils.runs)

    def _clear_residual(self) -> float:
        """The size of the residual over the batches in use; infinite if it may be noise."""
        weights = self._pool.particles / self._pool.particles.sum()
        rows = self.residuals.residual(self._pool.rows) * weights[:, None, None]
        mean, noise = np.abs(rows[:, 0].sum(axis=0)), np.linalg.norm(rows[:, 1:], axis=(0, 1))
        return float(mean.max()) if np.any(mean > 4 * noise) else np.inf

    def plan(self, particles: float, runs: int, groups: int | None = None) -> Plan:
        """At least so many particles, in at least so many runs."""
        sampler = self.residuals.map.sampler
        size = np.clip(FIRST_PARTICLES, *sampler.particle_range)
        if self.state.holds_size:
            runs = max(runs, int(particles / size))
        particles = max(particles, runs * size)
        if self.state.has_neighbours:
            # Realizations of the next size would be half as many, and only a little too large.
            larger = runs * 2 ** np.ceil(np.log2(particles / runs))
            fits = larger <= min(MAX_ROUNDING_UP * particles, runs * sampler.particle_range[1])
            particles = larger if fits and not self.state.holds_size else particles
        plan = self.residuals.map.plan(np.full(sampler.strata, particles / sampler.strata), runs)
        return replace(plan, groups=groups or self.space.sample_groups)

    def _affordable(self, particles: float) -> float:
        """Cut down to what the limits leave, unless that is too little to be of use."""
        room = self._room()
        return float(min(particles, room) if room > particles / 10 else particles)

    def _room(self) -> float:
        """In particles, with a tenth kept for the audits."""
        particles, runs = self.residuals.map.room()
        return 0.9 * min(particles, (runs - 1) * self.residuals.map.sampler.particle_range[1])

    def _differencer(self, plan: Plan) -> Differencer:
        return Differencer(self.residuals, self.state.guess, self._step_lengths, plan)

    def jacobian(self) -> Jacobian:
        return Jacobian(self.residuals, self._stencils, self._step_lengths)

    @property
    def fewest_runs(self) -> FewestRuns:
        return AMONG_NEIGHBOURS if self.state.has_neighbours else ALONE

    @property
    def _step_lengths(self) -> Array:
        return np.ones(self.residuals.size) if self.state.lengths is None else self.state.lengths

    @property
    def _stencils(self) -> Stencils:
        assert self.state.stencils
        return self.state.stencils

    @property
    def _pool(self) -> Pool:
        assert self.state.pool
        return self.state.pool


def largest_root_error(jacobian: Jacobian, found: Certificate) -> Array:
    """One standard error of the unknowns, along the direction in which it is largest."""
    _, sizes, axes = np.linalg.svd(found.noise_in_steps, False)
    return np.asarray(sizes[0] * axes[0] @ jacobian.linear.moves)


def _is_displaced(jacobian: Jacobian, found: Certificate) -> bool:
    """Whether the latest sample's point is off the root by more than noise."""
    steps = jacobian.linear.coefficients(found.distance)
    return bool(np.any(np.abs(steps) > SIGNIFICANT * np.linalg.norm(found.noise_in_steps, axis=0)))


def _is_far(jacobian: Jacobian, found: Certificate) -> bool:
    """Whether the root lies beyond the stencils, or where the Jacobian is another."""
    steps = np.abs(jacobian.linear.coefficients(found.distance))
    changed = 2 * found.curvatures @ steps > MAX_JACOBIAN_ERROR
    return _is_displaced(jacobian, found) and bool(steps.max() > 1 or changed)
