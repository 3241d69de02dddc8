"""Tests of a certified root that share no differences with the solver.

They chain several bursts from one lift. A steady state stays where it is, however long the burst. A
drift adds up over the bursts, and so stands out from the noise at a small cost.
"""

import logging
from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.solvers.newton.differences import MAX_SPAN
from eqfree_mpi.solvers.newton.exact_multipliers import PIECES
from eqfree_mpi.solvers.newton.finder import RootFinder
from eqfree_mpi.solvers.newton.linearisation import Solution
from eqfree_mpi.solvers.newton.long_bursts import MAX_GROWTH, SEEN, long_bursts
from eqfree_mpi.solvers.newton.state import ExactState, Root
from eqfree_mpi.solvers.newton.stencils import Differencer, Term
from eqfree_mpi.solvers.sampling import Z, most_significant
from eqfree_mpi.solvers.solver import CHECK_BURSTS
from eqfree_mpi.solvers.verdicts import Status, Verdict

log = logging.getLogger(__name__)

#: The samples of an audit's looks, as shares of the solver's near the root. It takes the next look
#: only if the last was inconclusive.
EFFORTS = (0.02, 0.4, 1.5)
#: The check of the lift starts with more, so that its first look is about as fine as the tolerance.
LIFT_EFFORTS = (0.12, 0.5, 2.0)
#: The slowest mode has to respond by at least this share of what the Jacobian predicts. With less,
#: the true error could be more than twice the claim.
MIN_RESPONSE = 0.5
#: A certified Jacobian is off by less than this share.
JACOBIAN_ERROR = 0.3
#: A bias is measured again with a burst this many times as long. One that has not begun to heal
#: then grows by as much, and one that has healed hardly grows.
LENGTHENING = 4
#: A longer burst would take more time than most whole searches.
MAX_BURSTS = 2048


class LiftBias(NamedTuple):
    """How far a long burst moves the root, in units of `scale`."""

    gap: float
    #: One standard error.
    error: float
    #: A bound on the root's error with that bias; or 0, if noise explains the gap.
    bound: float


class TimeStepEffect(NamedTuple):
    #: On how far other time steps move the root. The tolerance is not promised to cover that, so
    #: this is at most the tolerance; but a far finer error estimate would mislead.
    bound: float
    #: Whether the root is an artefact of an adaptive integrator's step control.
    is_artefact: bool


class Audit:
    """Of a finder that has a root."""

    def __init__(self, finder: RootFinder[Any]) -> None:
        self._finder, self._part = finder, finder.residuals.problem.evolving
        self._linear, self._point = finder.linearisation(), finder.unknowns_at_root()
        self._dynamics = self._linear.restricted(self._part)
        self.bursts = 1
        #: For a subspace, once `slowest_mode_doubt` has run: the likeliest mode for it to lack.
        self.lasting: Array | None = None
        if finder.residuals.problem.has_long_bursts:
            self.bursts = long_bursts(self._dynamics.multipliers()[0])
        self.bursts = int(min(self.bursts, finder.residuals.problem.most_bursts(self._point)))
        self._residuals = finder.residuals.under(burst=self.bursts)

    def lift_bias(self, tol: float) -> LiftBias | None:
        """None if the problem or the simulator allows no long burst.

        A lift that heals slowly keeps most of its bias in a long burst too. So a bias that seems
        to be within the tolerance is followed over longer bursts, until it stops growing.
        """
        if self.bursts == 1:
            return None
        bursts, (point, root) = self.bursts, self._polished(tol)
        found = self._bias_over(bursts, point, root)
        growth = np.log(np.abs(self._dynamics.multipliers()[0]).max(initial=1))
        while found and 0 < found.bound <= tol:
            bursts *= LENGTHENING
            if bursts > MAX_BURSTS or bursts * growth > np.log(MAX_GROWTH):
                break
            longer = self._bias_over(bursts, point, root)
            if not longer or longer.bound <= found.bound:
                break
            has_settled = longer.gap < LENGTHENING**0.5 * found.gap
            found = longer
            if has_settled:
                break
        return found

    def _polished(self, tol: float) -> tuple[Array, Root]:
        """The unknowns to run from, and the root that a long burst is compared with. Without noise,
        one more run makes that so sharp that the beginning of a slow bias shows."""
        finder, root = self._finder, self._finder.root
        is_exact = isinstance(finder.state, ExactState)
        if not is_exact or finder.residuals.problem.implicit or root.bound < tol / MAX_BURSTS:
            return self._point, root
        (row,) = finder.residuals.rows([root.value])
        shift = self._linear.solve(row).shift
        bound = min(root.bound, 2 * np.abs(shift).max() + tol / MAX_BURSTS)
        return root.value, root._replace(value=root.value - shift, bound=bound)

    def _bias_over(self, bursts: int, point: Array, root: Root) -> LiftBias | None:
        finder, found = self._finder, None
        residuals = finder.residuals.under(burst=bursts)
        for effort in LIFT_EFFORTS:
            try:
                sample = residuals.sample(point, finder.audit_plan(effort))
            except RunError as failure:
                log.info("the lift was not checked with a longer burst: %s", failure)
                break
            distance, *noise = self._distances(sample, bursts)
            gaps = np.abs(point - distance - root.value)
            gap, error = most_significant(gaps, np.reshape(noise, (-1, len(gaps))))
            finder.progress.record("lift check", gap)
            scatter = np.hypot(error, root.bound / SEEN)
            # The long burst has one lift too, and so keeps a part of the bias.
            bound = (gap + Z * error) * bursts / (bursts - 1)
            found = LiftBias(gap, error, bound if gap > SEEN * scatter else 0.0)
            # A gap beyond the tolerance has to prove itself noise or bias.
            suspect = gap > min(SEEN / 2 * scatter, max(error, finder.tol))
            # A noisy Jacobian turns part of a long drift into a gap. The next look drifts less.
            drift = np.abs(residuals.residual(sample[0])).max() * bool(error)
            proven = found.bound and gap > finder.tol + SEEN * scatter + JACOBIAN_ERROR * drift
            point = residuals.admissible(point - self._solved(sample[:1], bursts).move[0])
            # More samples cannot settle a gap whose noise is that of the root.
            may_settle = error > root.bound / Z / 2 or (error and found.bound)
            if proven or not (may_settle and suspect and bound > finder.tol):
                break
        # A branch has many audits, and so many chances of a false alarm.
        is_on_branch = len(point[self._part]) < len(point)
        if is_on_branch and found and found.error and found.bound > finder.tol and not proven:
            return self._against_fresh_root(found, bursts, effort)
        return found

    def _against_fresh_root(self, found: LiftBias, bursts: int, effort: float) -> LiftBias:
        """The root's own noise may have made the gap, and a poor Jacobian may have enlarged it. So
        the long bursts start once more, from the root of fresh single ones."""
        finder, plan = self._finder, self._finder.audit_plan(effort)
        single = finder.residuals.sample(self._point, plan)
        point = self._residuals.admissible(self._point - self._solved(single[:1], 1).move[0])
        sharper, *root_noise = self._distances(single, 1)
        long = finder.residuals.under(burst=bursts).sample(point, plan)
        distance, *noise = self._distances(long, bursts)
        gaps = np.abs(point - distance - (self._point - sharper))
        gap, error = most_significant(gaps, np.array([*noise, *root_noise]))
        finder.progress.record("lift check", gap)
        is_refuted = gap < SEEN * error and found.gap - gap > SEEN / 2 * error
        return LiftBias(gap, error, 0.0) if is_refuted else found

    def slowest_mode_doubt(self) -> Verdict | None:
        """A verdict if the residual does not change along the slowest mode as the Jacobian says.
        A subspace is also tested along a mode that it may have missed."""
        linear = self._linear
        if not (mix := linear.coefficients(linear.slowest())).any():
            # Healing has damped every mode beyond measure, so none is slow.
            return None
        try:
            doubt = self._doubt_along(mix / np.linalg.norm(mix) @ linear.moves)
            if not self._finder.space.complete and self.bursts > 1:
                self.lasting = self._lasting_direction()
                doubt = doubt or self._missed_mode(self.lasting)
        except RunError as failure:
            log.info("the root was not checked with a longer burst: %s", failure)
            return None
        return doubt

    def growing_mode(self) -> Array | None:
        """A perturbation that long bursts enlarge, outside the known slow modes; or None."""
        if self.bursts == 1:
            return None
        try:
            direction = self._lasting_direction(self._lasting_direction())
            stencil = self._differencer()(direction[None] / 4, 2)
        except RunError as failure:
            log.info("no missed mode was sought with a longer burst: %s", failure)
            return None
        move, rows = stencil.moves[0, Term.SLOPE], stencil.rows[0, Term.SLOPE]
        before, changes = self._residuals.reported(move, rows[0]), self._residuals.residual(rows)
        after, noise = self._beyond_slow_modes(before - changes[0]), np.linalg.norm(changes[1:])
        return direction if after @ after > before @ before + 2 * noise**2 else None

    def _differencer(self) -> Differencer:
        plan = self._finder.audit_plan(EFFORTS[0])
        return Differencer(self._residuals, self._point, self._linear.units, plan)

    def _lasting_direction(self, start: Array | None = None) -> Array:
        """What a long burst leaves of this perturbation or of a random one, outside the known slow
        modes."""
        units, differencer = self._linear.units, self._differencer()
        if start is None:
            random, start = np.random.default_rng(differencer.stream), np.zeros_like(self._point)
            start[self._part] = random.uniform(-1, 1, len(units[self._part])) * units[self._part]
        lasting = differencer.linearise(differencer(start[None] / 2, 2))
        step = self._beyond_slow_modes((lasting.shifts - lasting.responses)[0])
        return np.asarray(step / max(np.abs(step / units).max(), 1e-300))

    def _beyond_slow_modes(self, shift: Array) -> Array:
        values, mixes = self._dynamics.multipliers()
        slow = mixes[np.abs(values) ** self.bursts > 0.5] @ self._dynamics.shifts
        known, rest = np.linalg.qr((slow.real + slow.imag).T)[0], np.zeros_like(shift)
        rest[self._part] = shift[self._part] - known @ (known.T @ shift[self._part])
        return rest

    def _missed_mode(self, direction: Array) -> Verdict | None:
        """A verdict if a long burst keeps more of this perturbation than the Jacobian allows."""
        growth = max(np.abs(self._dynamics.multipliers()[0]).max(initial=1), 1)
        step = direction / 2 / growth ** (self.bursts / 2)
        if not step.any():
            return None
        stencil = self._differencer()(step[None], 2)
        move, rows = stencil.moves[0, Term.SLOPE], stencil.rows[0, Term.SLOPE]
        along = self._residuals.reported(move, rows[0])
        decayed, *noise = self._residuals.residual(rows) @ along / max(float(along @ along), 1e-300)
        # The certificate takes no mode to decay more slowly than the slowest that it knows.
        rate = 1 - max(float(1 - decayed - 2 * np.linalg.norm(noise)), 0) ** (1 / self.bursts)
        if (share := rate / min(self._linear.least_singular_value, 1)) >= MIN_RESPONSE:
            return None
        return Status.NOT_RESTORED.verdict(bursts=self.bursts, share=max(share, 0))

    def _doubt_along(self, direction: Array) -> Verdict | None:
        """The step is half as long as the solver's, and shorter yet if unstable modes grow."""
        linear, growth = self._linear, np.abs(self._dynamics.multipliers()[0]).max(initial=1)
        step = direction / 2 / max(growth, 1) ** (self.bursts / 2)
        for look, effort in enumerate(EFFORTS):
            # A single burst shows less of a slow mode than a long one, so its first look is larger.
            effort *= 3 if self.bursts == 1 and not look else 1
            plan = self._finder.audit_plan(effort / 2)
            stencil = Differencer(self._residuals, self._point, linear.units, plan)(step[None], 2)
            move, rows = stencil.moves[0, Term.SLOPE], stencil.rows[0, Term.SLOPE]
            along = self._residuals.reported(move, rows[0]) / linear.units
            shifts = (
                self._distances(rows, self.bursts) + self._residuals.offset(rows)
            ) / linear.units
            response, *noise = shifts @ along / (along @ along)
            self._finder.progress.record("audit", np.nan)
            error = np.linalg.norm(noise)
            if not -SEEN * error < response - MIN_RESPONSE < error:
                break
        if response >= MIN_RESPONSE:
            return None
        return Status.NOT_RESTORED.verdict(bursts=self.bursts, share=max(response, 0))

    def time_steps(self, tol: float) -> TimeStepEffect:
        """Without noise: how the root depends on the simulator's time steps.

        A burst that is cut into pieces takes other time steps, and may point to another root. A
        simulator with a smooth error in time does that too. But only step control makes the whole
        burst contradict its own Jacobian on the way there.
        """
        residuals, root, none = self._finder.residuals, self._finder.root, TimeStepEffect(0, False)
        if not residuals.problem.has_long_bursts:
            return none
        try:
            (row,) = residuals.under(pieces=PIECES[-1]).rows([self._point])
            way = self._linear.solve(residuals.residual(row))
            shift = float(np.abs(way.shift).max())
            if not root.bound / 4 < shift < MAX_SPAN:
                return none
            there = residuals.admissible(self._point - way.move)
            (row,) = residuals.rows([there])
        except RunError as failure:
            log.info("the root was not checked with a burst in pieces: %s", failure)
            return none
        seen = residuals.reported(there, row) - self._linear.solve(residuals.residual(row)).shift
        misfit = np.abs(seen - root.value).max()
        contradicted = bool(misfit > 2 * root.bound + shift / 4)
        # The pieces have an error of their own, hence the margin.
        bound = min(4 * shift, tol)
        # A subspace predicts such a move too roughly to be contradicted.
        return TimeStepEffect(bound, contradicted and self._finder.space.complete)

    def _distances(self, rows: Array, bursts: int) -> Array:
        """How far each row of a long burst's sample puts the unknowns beyond the root."""
        return self._solved(rows, bursts).shift - self._residuals.offset(rows)

    def _solved(self, rows: Array, bursts: int) -> Solution:
        residuals = self._residuals.residual(rows).copy()
        residuals[:, self._part] = self._dynamics.per_burst(residuals[:, self._part], bursts)
        return self._linear.solve(residuals)


def drift(finder: RootFinder[Any]) -> Verdict | None:
    """A verdict if the guess moves on at a steady pace, once its fast modes have decayed."""
    residuals, guess, plan = finder.residuals, finder.state.guess, finder.audit_plan(EFFORTS[1])
    if not residuals.problem.has_long_bursts:
        return None
    stream, spans = residuals.fresh_stream(), CHECK_BURSTS * np.arange(1, 4)
    try:
        samples = [residuals.under(burst=int(n)).samples([guess], plan, stream)[0] for n in spans]
    except RunError:
        return None
    (first, *noise), (second, *_) = np.diff(residuals.residual(np.array(samples)), axis=0)
    length = np.linalg.norm(first)
    steady = np.linalg.norm(second - first) < length / 2
    clear = length > SEEN * np.linalg.norm(noise) + 1e-12 * (np.linalg.norm(guess) + 1)
    pace = np.abs(first).max() / CHECK_BURSTS
    return Status.DRIFTS.verdict(pace=pace) if steady and clear else None
