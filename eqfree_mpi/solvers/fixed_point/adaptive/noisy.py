"""The fixed point of a noisy simulator, in few runs.

There are two kinds of step. One measures the Jacobian with stencils, and takes a Newton–GMRES step.
Near the answer, the other only adds samples of the residual, which is where nearly all runs go at a
tight tolerance. After each, the certificate says what is lacking.
"""

from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.fixed_point.adaptive import lengths
from eqfree_mpi.solvers.fixed_point.adaptive.certificate import (
    FEWEST_FOR_STENCILS,
    FEWEST_RUNS,
    LARGEST_CORNER,
    MOST_BATCHES,
    Certificate,
    Pool,
    certify,
    fewest_runs,
)
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.noisy_eigenvalues import from_stencils, leading_steps
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch
from eqfree_mpi.solvers.fixed_point.adaptive.stencils import (
    SIGNIFICANT,
    Differencer,
    Jacobian,
    Stencils,
    errors_of,
    jacobian_from,
    linearise,
)
from eqfree_mpi.solvers.fixed_point.adaptive.subspace import covering
from eqfree_mpi.solvers.fixed_point.eigenvalues import Eigenvalues
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep, Outcome
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.solver import SMALLEST_TOL
from eqfree_mpi.solvers.verdicts import Status

#: A realization's first size, if the solver may choose; and the fewest runs at a stencil's point.
FIRST_PARTICLES, FIRST_RUNS = 2**11, 4
#: A sample of the residual has at least so many realizations before they are made larger.
BULK_RUNS = FEWEST_RUNS
#: The most groups of a call: of a small state, of a large one, and for a large one's stencils.
MOST_GROUPS, LARGE_GROUPS, LARGE_STENCIL_GROUPS = 64, 12, 4
#: The Jacobian's relative noise that is wanted for a step, and that beyond which it is unknown.
ROUGH, UNKNOWN = 0.3, 0.6
#: The most that is wanted for the certificate. Below it, the total cost decides.
COARSEST = 0.15
#: It is measured again once it has changed by this share, and must vary less within the bound.
STALE = 0.15
#: No move is longer than so many steps of the stencils.
LONGEST_MOVE = 4.0
#: Kantorovich's number, which is below 1/2 where a root is sure to be near.
BARRED = 4.0
#: The length of a product of GMRES, in steps. At 1 it could repeat a stencil.
PRODUCT = 0.7
#: The check of the lift gets this share of the samples near the answer.
LIFT_SHARE = 0.02
#: Jacobians in a row that may be of no help.
PATIENCE = 10
SHORTEST_STRETCH, LONGEST_STRETCH = 16, 256


class Noisy(ModelSearch):
    def step(self) -> None:
        progress = self.progress
        if self.goal.tol < SMALLEST_TOL:
            progress.verdict = f"the simulator has noise, so tol must be at least {SMALLEST_TOL:g}"
        elif self.newton_step is None and not progress.stretch_length:
            progress.stretch_length = progress.plain_steps = SHORTEST_STRETCH
        elif progress.plain_steps:
            progress.plain_steps -= 1
            self.iterate_plainly(self.sample(progress.state, self._plan(0, 2))[0])
        elif progress.bulk_particles:
            self._sample()
        elif self.newton_step is None or self.may_step(self.newton_step):
            self._linearise()

    def linearisation(self) -> Linearisation:
        if self.dense:
            return jacobian_from(self, self._stencils()).linear
        return linearise(self, self._stencils())

    def move_to_answer(self) -> None:
        progress, last = self.progress, self.progress.pool_states[-1]
        shift = progress.answer - self.healed(last, progress.pool_rows[-1, 0])
        progress.state = self.admissible(last + self.linearisation().move_for(shift))

    def plan_for_check(self, effort: float) -> Plan:
        return self._plan(
            effort * LIFT_SHARE * self.progress.pool_sizes[:, 0].sum(),
            round(effort * FEWEST_FOR_STENCILS),
            MOST_GROUPS,
        )

    def eigenvalues(self, count: int) -> Eigenvalues:
        progress = self.progress
        steps = progress.axes if self.dense else leading_steps(self.linearisation(), count)
        # Together they cost about half as much as all that came before.
        particles = max(progress.particles / (8 * len(steps)), 2 * progress.stencil_particles)
        return from_stencils(
            self, self._plan(particles, BULK_RUNS // 2, LARGE_GROUPS), steps, count
        )

    def _sample(self) -> None:
        progress = self.progress
        least, most = self.sampler.particle_range
        runs = BULK_RUNS if least < most or not self.dense else FEWEST_FOR_STENCILS
        plan = self._plan(progress.bulk_particles, runs, LARGE_GROUPS)
        rows = self.sample(progress.state, plan)
        self._store(
            self._pool().plus(progress.state, rows, plan).last(MOST_BATCHES if self.dense else 1)
        )
        progress.bulk_particles = 0.0
        if self.dense:
            jacobian = jacobian_from(self, self._stencils())
            self._conclude("sample", jacobian, certify(jacobian, self._pool()))

    def _linearise(self) -> None:
        progress, pool = self.progress, self._pool()
        runs = FEWEST_FOR_STENCILS if progress.near or not self.dense else FIRST_RUNS
        plan = self._plan(
            progress.stencil_particles, max(runs, progress.least_runs), LARGE_STENCIL_GROUPS
        )
        differencer = Differencer(self, plan)
        if not progress.lengths.size:
            progress.lengths = lengths.first(
                progress.state, differencer.centre, plan.runs, self.dense
            )
            progress.axes = np.diag(progress.lengths) if self.dense else np.zeros(0)
        if self.dense:
            stencils = differencer(progress.axes)
        if self.dense or not pool.states.size:
            pool = pool.plus(progress.state, differencer.centre, plan)
        if not self.dense:
            stencils = covering(self, differencer, pool)
        jacobian = jacobian_from(self, stencils)
        found = certify(jacobian, pool)

        offset, krylov = found.offset, 0
        if self.newton_step and _significant(jacobian, found) and found.spread < UNKNOWN:
            outcome = self._solve(self.newton_step, differencer, jacobian, offset)
            offset, krylov = -outcome.move * progress.lengths, outcome.krylov_iterations
        progress.stencil_moves, progress.stencil_rows, progress.stencil_site = stencils[:3]
        progress.stencil_centre, progress.stencil_runs = stencils[3:]
        if not self.dense:
            # A large state's stencils serve one step, so only their means are kept.
            progress.stencil_rows = stencils.rows[:, :, :1].copy()
        progress.stencil_particles = float(plan.cost)
        self._conclude(
            "newton" if self.newton_step else "jacobian", jacobian, found, offset, krylov
        )

    def _solve(
        self, newton_step: NewtonStep, differencer: Differencer, jacobian: Jacobian, offset: Array
    ) -> Outcome:
        """In units of `lengths`, and preconditioned by the stencils' Jacobian."""
        linear, units = jacobian.linear, self.progress.lengths

        def product(direction: Array) -> Array:
            steps = np.linalg.norm(linear.coefficients(direction * units))
            length = np.hypot(steps, 1e-3 * np.abs(direction).max()) / PRODUCT
            stencil = differencer(linear.move_for(direction * units)[None] / length)
            moves, rows = stencil.slopes(jacobian.corrected.max())
            errors = errors_of(linear, rows[0]) * length / units
            misfit = errors[0] - moves[0] * length / units
            # As far as it is noise, it is no better than what the stencils gave.
            trust = 1 - SIGNIFICANT**2 * np.sum(errors[1:] ** 2) / max(misfit @ misfit, 1e-300)
            return np.asarray(direction + max(trust, 0) * misfit)

        outcome = newton_step(
            np.asarray,
            product,
            self.size,
            offset=offset / units,
            ksp_rtol=0.3,
            ksp_max_it=3,
            snes_linesearch_type="basic",
        )
        if outcome.refusal.startswith("CONVERGED"):
            self.progress.verdict = Status.SNES_STOPPED.verdict(reason=outcome.refusal)
        return outcome

    def _conclude(
        self,
        kind: str,
        jacobian: Jacobian,
        found: Certificate,
        offset: Array | None = None,
        krylov: int = 0,
    ) -> None:
        """Record the step, move, and plan the next. An offset means that the stencils are new."""
        progress, linear = self.progress, jacobian.linear
        residual = float(np.abs(found.pool.rows[-1, 0, : self.size]).max())
        longest = lengths.longest(progress.state, self.goal.tol)
        unfit = lengths.unfit(found, longest, progress.stencil_runs)
        found = found._replace(holds=found.holds and not unfit)
        progress.record(kind, residual, found.bound if found.holds else np.nan, krylov)
        self._store(found.pool)
        # Plain iteration is to find only what it could have reached by itself.
        reachable = self.newton_step or np.all(np.abs(linear.multipliers()[0]) < 1 + found.spread)
        if found.holds and reachable:
            self.offer(found.answer, found.error, found.bound)
        if progress.verdict:
            return

        steps = np.abs(linear.coefficients(found.offset))
        far = _significant(jacobian, found) and (steps.max() > 1 or 2 * found.bends @ steps > STALE)
        if self.newton_step is None and (far or not reachable):
            self._iterate_again(residual)
        elif far and offset is None:
            # The Jacobian has to be measured here first.
            return
        else:
            self._move(linear, found, found.offset if offset is None else offset)

        progress.near = not far and found.spread < UNKNOWN
        if progress.near:
            self._plan_near(found, unfit)
            return
        # Where the curvature bars the way to a root, a finer Jacobian would not open it.
        barred = far and 2 * found.bends @ steps > BARRED
        self._plan_stencils(found, far, ROUGH, 1 if barred else 2 if far else 4)
        progress.bulk_particles = 0.0 if self.dense else float(found.pool.sizes[:, 0].sum())
        if self.newton_step:
            step = np.abs(found.offset).max() if found.spread < ROUGH else np.inf
            self.note_gain(self._clear_residual(), step)
            self._give_up_after(PATIENCE)

    def _move(self, linear: Linearisation, found: Certificate, offset: Array) -> None:
        """Newton's step, damped by the curvature (Deuflhard, 2004) and by what is not known."""
        steps = np.abs(linear.coefficients(offset))
        distance, longest = (
            float(np.linalg.norm(steps)),
            LONGEST_MOVE if found.spread < UNKNOWN else 1.0,
        )
        share = 1 / max(1, distance / longest, 2 * found.bends @ steps)
        share /= 1 + np.sum(found.noise_in_steps**2) / max(distance, 1) ** 2
        self.progress.state = self.admissible(self.progress.state - share * linear.move_for(offset))

    def _plan_near(self, found: Certificate, unfit: bool) -> None:
        """More samples; or first a better Jacobian, once the answer is known well enough for it."""
        progress, tol = self.progress, self.goal.tol
        have, runs = found.pool.sizes[:, :2].sum(axis=0)
        need = have * max(
            (found.noise / tol) ** 2,
            (found.sure_variation / STALE) ** 2,
            fewest_runs(found.pool) / runs,
        )
        # The Jacobian's noise ε costs a share 2z²ε² of the samples, and its own cost goes as 1/ε².
        cost = 4 * len(found.spreads) * progress.stencil_particles * found.spread**2
        wanted = float(np.clip((cost / (2 * Z**2 * need)) ** 0.25, lengths.FINEST, COARSEST))
        lacking = (
            found.spread > 1.3 * wanted
            or found.staleness > STALE
            or found.corners.max() > LARGEST_CORNER
            or (found.variation > STALE and have >= need)
            or progress.stencil_runs < FEWEST_FOR_STENCILS
            or found.uncovered > max(found.noise, tol / 2)
        )
        wrong = unfit or (max(found.spread, found.staleness) > ROUGH and runs >= FEWEST_RUNS / 2)
        if wrong or (lacking and have >= need / 8):
            self._plan_stencils(found, False, wanted if have >= need / 8 else 0.7 * ROUGH, 8)
            progress.setbacks += 1
            self._give_up_after(2 * PATIENCE)
            if self.dense:
                return
        # The bound falls faster than the noise, so the samples creep up on what is needed.
        total = max(
            need, (have * (found.bound / tol) ** 2 + 2 * have) / 3 if found.holds else 1.5 * have
        )
        total = float(np.clip(total, 1.06 * have, max(3 * have, min(need / 6, 8 * have))))
        # A large state's samples are not pooled, so the last must do by itself.
        progress.bulk_particles = self._affordable(total - have if self.dense else 1.5 * total)

    def _plan_stencils(self, found: Certificate, far: bool, wanted: float, most: float) -> None:
        """Their steps; and their samples, for this noise of the Jacobian."""
        progress = self.progress
        factors = lengths.factors(found, far, found.spread < UNKNOWN)
        longest = lengths.longest(progress.state, self.goal.tol)
        progress.least_runs = lengths.RUNS_IF_MUTE if found.mute.any() and not far else 0
        if far or found.mute.any():
            progress.ceilings = np.zeros(0)
        elif lengths.cornered(found).any() and self.dense and found.spread < UNKNOWN:
            # Noise would hide the corner from a shorter step, which would then grow back.
            progress.ceilings = np.abs(progress.axes * factors[:, None]).max(axis=0) + 1e-300
        if progress.ceilings.size:
            longest = np.minimum(longest, progress.ceilings)
        if self.dense:
            progress.axes, gains = lengths.next_axes(
                progress.axes, factors, longest, found.noise_in_steps
            )
            progress.lengths = np.linalg.norm(progress.axes, axis=0)
        else:
            gains = np.minimum(factors.min(), longest.max() / progress.lengths[0])
            progress.lengths = progress.lengths * gains
        share = found.spreads**2 / (np.sum(found.spreads**2) + 1e-300)
        factor = (found.spread / wanted) ** 2 * float(np.sum(share / gains**2))
        if found.uncovered > max(found.noise, self.goal.tol / 2) or (
            found.variation > STALE > found.sure_variation and not far
        ):
            factor = max(factor, 1.5)
        progress.stencil_particles *= float(np.clip(factor, 0.5, most))

    def _iterate_again(self, residual: float) -> None:
        progress = self.progress
        progress.stretch_length = min(2 * progress.stretch_length, LONGEST_STRETCH)
        progress.plain_steps = progress.stretch_length
        self._store(Pool(*np.zeros((3, 0))))
        self.note_gain(residual)
        if progress.setbacks >= PATIENCE:
            progress.verdict = Status.UNSETTLED.verdict()

    def _give_up_after(self, setbacks: int) -> None:
        progress = self.progress
        if progress.setbacks >= setbacks and not progress.verdict:
            residual = self._clear_residual()
            progress.verdict = (
                Status.NO_ROOT.verdict(residual=residual)
                if residual < np.inf
                else Status.SINGULAR.verdict()
            )

    def _clear_residual(self) -> float:
        """The size of the residual over the batches in use; infinite if it may be noise."""
        pool = self._pool()
        rows = (
            pool.rows[..., : self.size] * (pool.sizes[:, 0] / pool.sizes[:, 0].sum())[:, None, None]
        )
        mean, noise = np.abs(rows[:, 0].sum(axis=0)), np.linalg.norm(rows[:, 1:], axis=(0, 1))
        return float(mean.max()) if np.any(mean > 4 * noise) else np.inf

    def _plan(self, particles: float, runs: int, groups: int = 1) -> Plan:
        """`groups` applies to a large state."""
        least, most = self.sampler.particle_range
        particles = max(particles, runs * min(max(FIRST_PARTICLES, least), most))
        plan = self.map.plan(np.array([particles]), runs)
        return replace(
            plan, groups=MOST_GROUPS if self.dense else max(groups, LARGE_STENCIL_GROUPS)
        )

    def _affordable(self, particles: float) -> float:
        """Cut down to what the limits leave, unless that is too little to be of use."""
        room, runs = self.map.room()
        room = min(0.9 * room, (runs - 1) * self.sampler.particle_range[1])
        return min(particles, room) if room > particles / 10 else particles

    def _stencils(self) -> Stencils:
        p = self.progress
        return Stencils(
            p.stencil_moves, p.stencil_rows, p.stencil_site, p.stencil_centre, p.stencil_runs
        )

    def _pool(self) -> Pool:
        return Pool(self.progress.pool_states, self.progress.pool_rows, self.progress.pool_sizes)

    def _store(self, pool: Pool) -> None:
        self.progress.pool_states, self.progress.pool_rows, self.progress.pool_sizes = pool


def _significant(jacobian: Jacobian, found: Certificate) -> bool:
    """Whether the latest sample's state is off the answer by more than noise."""
    steps = jacobian.linear.coefficients(found.offset)
    return bool(np.any(np.abs(steps) > SIGNIFICANT * np.linalg.norm(found.noise_in_steps, axis=0)))
