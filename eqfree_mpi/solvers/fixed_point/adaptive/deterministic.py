"""The fixed point of a simulator that has no noise, which is run once for each state.

Newton–GMRES's products are kept: they serve again while the Jacobian holds, and later precondition.
The certificate needs a bound on J⁻¹, so it solves one system with a random right-hand side, which
brings out every slow mode. It then tests the Jacobian afresh, over more than the last step.
"""

import logging
from typing import Any

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.fixed_point.adaptive.certificate import FEWEST_ALIKE
from eqfree_mpi.solvers.fixed_point.adaptive.differences import WIDEST, Differencing
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.products import Products, capacity
from eqfree_mpi.solvers.fixed_point.snes import NewtonStep
from eqfree_mpi.solvers.verdicts import Status

log = logging.getLogger(__name__)

#: Products are kept while they predict a step's effect to this share of the residual.
HOLDS = 0.01
#: The Jacobian may be off by this share between the answer and the root. At a fold it is 1/2.
LARGEST_KAPPA = 0.25
#: A leftover is judged in the sup norm, and J⁻¹ is known in the 2-norm.
SAFETY = 3.0
#: No component moves further in one step than this, or than the state's own size.
LONGEST_MOVE = 2.0
#: A step is halved up to so many times.
HALVINGS = 10
#: Newton steps, and plain ones, that may fail to lower the residual.
PATIENCE, PLAIN_PATIENCE = 16, 2500
#: A model that draws random numbers has to repeat its answer so often near the fixed point.
NEAR_REPEATS = 16


class Deterministic(Differencing):
    def step(self) -> None:
        progress = self.progress
        if not progress.sample.size:
            progress.sample = self._runs([progress.state])[0]
        elif self.newton_step is None:
            self._renormalize()
        elif not progress.lengths.size:
            self._find_step()
        elif self._worth_certifying():
            self._certify()
        elif self.may_step(self.newton_step):
            self._newton(self.newton_step)
        if progress.verdict and progress.drew_random:
            self._make_sure_of_no_noise()

    def plan_for_check(self, effort: float) -> Plan:
        return self.map.plan(np.zeros(1), 1)

    def _newton(self, newton_step: NewtonStep) -> None:
        progress, lengths = self.progress, self.progress.lengths
        residual, products = self._residual(progress.sample), self._products(progress.current)
        older = self._products(len(progress.moves)).linearisation()
        longest = max(LONGEST_MOVE, float(np.abs(progress.state).max()))
        visited = {progress.state.tobytes(): progress.sample}

        def visit(move: Array, share: float = 1.0) -> tuple[Array, Array]:
            """The state after a share of a preconditioned move, and its sample."""
            shift = older.solve(move).move * lengths
            shift *= share / max(np.abs(shift).max() / longest, 1)
            state = self.admissible(progress.state + shift) if move.any() else progress.state
            if state.tobytes() not in visited:
                visited[state.tobytes()] = self._runs([state])[0]
            return state, visited[state.tobytes()]

        # No use in solving far below what the certificate needs.
        needed = self._goal_for(older) / np.abs(residual).max() / 3
        outcome = newton_step(
            lambda move: self._residual(visit(move)[1]),
            lambda move: products(older.solve(move).move)[0],
            self.size,
            ksp_rtol=np.clip(needed, progress.forcing, 0.3),
            ksp_gmres_restart=capacity(self.size),
            ksp_max_it=10 * capacity(self.size),
            snes_linesearch_type="basic",
            snes_divergence_tolerance=-1,
        )
        progress.record("newton", self._largest_residual(), krylov=outcome.krylov_iterations)
        self._keep(products)
        known = products.linearisation()
        # A step is good if it lowers the residual, or the next step. The latter lets a slow mode
        # advance though fast ones are stirred up, as the next step removes those (Deuflhard, 2004).
        before = np.linalg.norm([residual, known.solve(residual).shift], axis=1)
        for share in [] if outcome.refusal else 0.5 ** np.arange(HALVINGS):
            state, sample = visit(outcome.move, share)
            new = self._residual(sample)
            after = np.linalg.norm([new, known.solve(new).shift], axis=1)
            if np.any(after < before * (1 - share * np.array([1e-4, 0.25]))):
                break
        else:
            self._after_refusal(outcome.refusal)
            return

        moved = progress.moves[: progress.current] @ ((state - progress.state) / lengths)
        surprise = np.linalg.norm(new - residual - moved @ progress.responses[: progress.current])
        surprise = max(surprise - 2 * np.linalg.norm(progress.rounding / lengths), 0) / before[0]
        progress.state, progress.sample = state, sample
        # The next step's curvature error is about the square of this one's.
        progress.forcing = float(np.clip(surprise**2, 1e-6, 0.1))
        if surprise > HOLDS:
            self._retire_products()
        self.note_gain(self._largest_residual(), float(after[1] * lengths.max()))
        if progress.setbacks >= PATIENCE:
            self._give_up()

    def _after_refusal(self, reason: str) -> None:
        """The step may have failed for old products or a wrong length, so those are made anew."""
        progress = self.progress
        progress.setbacks += PATIENCE // 2
        if reason.startswith("CONVERGED"):
            progress.verdict = Status.SNES_STOPPED.verdict(reason=reason)
        elif progress.setbacks >= PATIENCE:
            self._give_up()
        else:
            self._find_step()

    def _renormalize(self) -> None:
        progress = self.progress
        residual = self._largest_residual()
        if progress.plain_steps <= 0 and residual <= self.goal.tol:
            self._find_step()
            self._certify()
            # Each attempt costs a Jacobian, so they thin out.
            progress.stretch_length = progress.plain_steps = max(2 * progress.stretch_length, 8)
            return
        self.iterate_plainly(progress.sample)
        progress.sample = np.zeros(0)
        progress.plain_steps = 0 if residual == 0 else progress.plain_steps - 1
        self.note_gain(residual)
        if progress.setbacks >= PLAIN_PATIENCE:
            progress.verdict = Status.UNSETTLED.verdict()

    def _worth_certifying(self) -> bool:
        progress = self.progress
        if progress.history and progress.history[-1].kind == "certificate":
            return not len(progress.moves) and self._at_rounding()
        known = self._products(len(progress.moves)).linearisation()
        residual = self._residual(progress.sample)
        near = np.abs(residual).max() <= self._goal_for(known) and len(progress.moves) > 0
        return near or self._at_rounding()

    def _certify(self) -> None:
        progress, lengths = self.progress, self.progress.lengths
        products = self._products(progress.current)
        if not progress.probed:
            progress.probed = self._probe(products)
        known = products.linearisation()
        solution = known.solve(self._residual(progress.sample))
        error = self._rounding_error(known)
        error += SAFETY * known.amplification * np.abs(solution.leftover).max()
        reach = np.abs(solution.shift) + error
        bound, kappa = float(np.max(reach * lengths)), np.inf
        final = self._at_rounding()
        if (
            progress.probed
            and (bound < self.goal.tol or final)
            and np.abs(solution.shift).max() < 1
        ):
            kappa, rounding = self._test(products, known, solution.shift, float(reach.max()))
            progress.rounding = np.maximum(progress.rounding, rounding)
            reach = np.abs(solution.shift) + np.maximum(error, self._rounding_error(known))
        self._keep(products)
        if kappa < LARGEST_KAPPA:
            bound = float(np.max(reach * lengths)) / (1 - kappa)
            answer = self.healed(progress.state, progress.sample) - solution.shift * lengths
            self.offer(answer, reach * lengths / SAFETY, bound)
        elif np.isfinite(kappa):
            self._retire_products()
        residual = self._largest_residual()
        progress.record("certificate", residual, bound if kappa < LARGEST_KAPPA else np.nan)
        if final and not progress.verdict and not np.allclose(progress.surveyed_at, progress.state):
            # The step and the rounding were found elsewhere, perhaps at a singular point.
            progress.lengths = np.zeros(0)
        elif final and not progress.verdict:
            progress.setbacks += PATIENCE // 2
            if kappa < LARGEST_KAPPA or progress.setbacks >= PATIENCE or not residual:
                self._give_up()

    def _probe(self, products: Products) -> bool:
        """Whether every slow mode is now among the products."""
        if self.dense:
            products.complete()
            return True
        target = np.random.default_rng(1).standard_normal(self.size)
        if self.sampler.healing:
            # Only what survives healing has to be solved for.
            target = products(target)[1]
        # A mode has a share of about 1/√n in the target, and 1% of modes have a 30th of that.
        return self._solve(products, target, 0.03 * np.linalg.norm(target) / np.sqrt(self.size))

    def _solve(self, products: Products, target: Array, leftover: Any) -> bool:
        """Add products until they give the target, but for so much of it."""
        older = self._products(len(self.progress.moves)).linearisation()
        shape, most = (self.size, self.size), capacity(self.size)
        operator = scipy.sparse.linalg.LinearOperator(
            shape, lambda move: products(older.solve(move).move)[0], dtype=float
        )
        solved = scipy.sparse.linalg.gmres(
            operator, target, atol=leftover, restart=most, maxiter=20
        )
        return bool(solved[1] == 0)

    def _test(
        self, products: Products, known: Linearisation, shift: Array, reach: float
    ) -> tuple[float, Array]:
        """κ, the share by which the Jacobian may be off within reach; and the rounding there."""
        slowest = known.slowest() / np.abs(known.slowest()).max()
        toward = shift / max(np.abs(shift).max(), 1e-300)
        direction = (
            known.coefficients(slowest + np.copysign(0.7, slowest @ toward) * toward) @ known.moves
        )
        direction = direction / np.abs(direction).max() if direction.any() else slowest
        along, seen = self._survey(direction)
        product = products(along)
        length = max(float(np.abs(product[-1] if self.sampler.healing else along).max()), 1e-300)
        misfit = known.solve(self._residual(seen.slope) - product[0]).shift
        bend = known.solve(self._residual(seen.curvature)).shift
        bend -= self.healed(np.zeros(self.size), seen.curvature) / self.progress.lengths
        kappa = np.abs(misfit).max() / length + np.abs(bend).max() * reach / length**2
        return float(kappa), self._folded(seen.noise)

    def _give_up(self) -> None:
        progress = self.progress
        if np.isfinite(progress.error_estimate):
            progress.verdict = Status.ROUNDING.verdict(bound=progress.error_estimate)
        elif self._at_rounding():
            progress.verdict = Status.SINGULAR.verdict()
        else:
            progress.verdict = Status.NO_ROOT.verdict(
                residual=min(progress.best_residual, self._largest_residual())
            )

    def _make_sure_of_no_noise(self) -> None:
        """The trials may have been at a state with no noise, or have missed a rare event."""
        progress = self.progress
        near = WIDEST * np.maximum(np.abs(progress.state), 1)
        around = [self.admissible(progress.state + side * near) for side in (1, -1)]
        if any(
            rows[1:].any()
            for states, runs in ((around, NEAR_REPEATS), ([progress.state], FEWEST_ALIKE))
            for rows in self.samples(states, self.map.plan(np.zeros(1), runs))
        ):
            log.info("the simulator has noise after all")
            progress.deterministic, progress.verdict = False, ""
            progress.answer = progress.lengths = np.zeros(0)
            progress.error_estimate = progress.best_residual = np.inf
            progress.setbacks = progress.plain_steps = progress.stretch_length = 0

    def _largest_residual(self) -> float:
        return float(np.abs(self.progress.sample[: self.size]).max())

    def _at_rounding(self) -> bool:
        floor = np.maximum(self.progress.rounding, self._least_rounding())
        residual = np.abs(self.progress.sample[: self.size])
        return bool(np.all(residual <= 2 * (floor if self.dense else floor.max())))

    def _rounding_error(self, known: Linearisation) -> Array:
        """What rounding of either sign may do to the answer, in `lengths`."""
        rounding = (
            np.maximum(self.progress.rounding, self._least_rounding()) / self.progress.lengths
        )
        signs = np.random.default_rng(3).choice([-1.0, 1.0], (8 if self.dense else 2, self.size))
        solution = known.solve(np.vstack([signs, np.ones(self.size)]) * rounding)
        hidden = known.amplification * np.sqrt(np.mean(solution.leftover**2))
        return np.asarray(np.abs(solution.shift).max(axis=0) + hidden)

    def _goal_for(self, known: Linearisation) -> float:
        """A residual, in `lengths`, at which a certificate is likely to succeed."""
        reach = min(self.goal.tol / float(self.progress.lengths.max()), 1)
        return reach * known.weakest / (2 * SAFETY)
