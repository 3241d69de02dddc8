"""The multipliers of a noisy simulator, from stencils that are as long as its features allow."""

from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.eigenvalues import squared_changes
from eqfree_mpi.solvers.newton import stencil_lengths
from eqfree_mpi.solvers.newton.linearisation import Linearisation
from eqfree_mpi.solvers.newton.long_bursts import SEEN
from eqfree_mpi.solvers.newton.multipliers import (
    CUBIC_REMAINDER,
    MultiplierEstimate,
    Multipliers,
    SpectrumRequest,
)
from eqfree_mpi.solvers.newton.residuals import Residuals
from eqfree_mpi.solvers.newton.reused_stencils import KeptStencils
from eqfree_mpi.solvers.newton.spaces import space_for
from eqfree_mpi.solvers.newton.stencils import Differencer, Term

#: With fewer runs at each point of a stencil, an error bar is too poorly known to decide a
#: stability.
MIN_RUNS = 12
#: Noisy stencils are halved while their cubic terms make more than this share of the error.
MAX_CUBIC_SHARE = 0.6
#: Steps are doubled while that share is below this in a pilot. Noise passes it in one of ten.
PILOT_CUBIC_SHARE = 0.36
#: Nor may their curvature move a multiplier by more than this, as terms beyond the cubic grow too.
MAX_BEND = 0.15
#: They keep this share of the solver's steps. A cubic term that is still there is a corner.
MIN_SHORTENING = 1 / 32
#: At an absorbing state, the stencils are checked by a step of so many particles.
FEW_PARTICLES = 8
#: That takes so many runs, and goes on to the second test if the misfit is so many errors.
RARE_GROWTH_TESTS = (48, 2.0), (384, SEEN + 0.5)
#: Ordinary curvature makes a misfit of about this, which counts as an error too.
RARE_GROWTH_SLACK = 0.015
#: An error below this share of the tolerance moves no bifurcation enough to matter.
HARMLESS_ERROR = 0.02
#: A step away from its centre, a cubic's slope has changed by this many times the stencil's cubic
#: term: 3 Σx² / Σx⁴ over its points.
SLOPE_PER_CUBIC = 3 / 0.85
#: Two measurements of a modulus contradict each other if they are so many errors apart.
CONTRADICTION = 3.0
#: If kept stencils make this share of the variance of a multiplier that is within so many errors of
#: the unit circle, more samples along the other directions would not decide it.
MAX_KEPT_SHARE, DOUBT = 0.95, 5.0


class NoisyMultipliers:
    """`known` is the solver's Jacobian. The steps are the share `shortening` of the solver's.
    With `critical`, only its steps are measured, and its stencils give the rest."""

    def __init__(
        self,
        residuals: Residuals,
        known: Linearisation,
        plan: Plan,
        request: SpectrumRequest,
        shortening: float,
        critical: tuple[Array, KeptStencils] | None = None,
    ) -> None:
        self._residuals, self._plan = residuals.under(burst=request.burst), plan
        self._request, self._count = request, request.wanted
        self._known, self.shortening = known, shortening
        self._critical_steps = critical[0] if critical else None
        self._kept = critical[1] if critical else None
        self._steps: Array | None = None
        self._latest: MultiplierEstimate | None = None
        #: After `around`: whether the kept stencils alone leave a multiplier's side in doubt.
        self.needs_all_anew = False

    def around(self, root: Array, largest_error: Array, tol: float) -> Multipliers:
        """Half of the samples lie two standard errors to each side of the root, along its largest
        error. That shows how much the error matters, which stencils at one point could not."""
        sides = [self._residuals.admissible(root + side * largest_error) for side in (2, -2)]
        found, one = self._at(sides[0], tol)
        while self._misses_rare_growth(found):
            self.shortening /= 8
            self._plan = self._plan_of_largest(self._plan.runs)
            found, one = self._at(sides[0], tol)
        again, other = self._at(sides[1], tol)
        if not one.size or not other.size:
            # Healing has damped every mode beyond measure, which still bounds their moduli.
            largest = 1 - 1 / max(found.linear.amplification, again.linear.amplification)
            return Multipliers(np.zeros(1, complex), np.array([largest / SEEN]))
        # The stencils that are kept serve both sides, so their error does not average out.
        kept = self._kept.variances(found) if self._kept else np.zeros_like(one)
        bias = found.bias(np.sqrt((one + kept)[0]), 4) if self._request.audited else 0.0
        self._latest = found
        count = min(one.shape[1], other.shape[1])
        first, second = found.values[:count], again.values[:count]
        own = one[:, :count] + other[:, :count]
        by_root = np.maximum(squared_changes(first, second) - own, 0) / 16
        by_root += self._variances_beside_peak(found, 2 * largest_error)[:, :count]
        # Conjugates that part into two real multipliers keep their product.
        moduli = np.sqrt(np.abs(first * second))
        values = moduli * first / np.maximum(np.abs(first), 1e-300)
        errors = np.sqrt(own / 4 + by_root + kept[:, :count]) + 1e-9
        by_kept = kept[1, :count] / errors[1] ** 2 > MAX_KEPT_SHARE
        self.needs_all_anew = bool(np.any(by_kept & (np.abs(moduli - 1) < DOUBT * errors[1])))
        root_share = (by_root / errors**2)[1, np.abs(moduli - 1).argmin()]
        if not self._kept and not self._request.noisy_space(len(root)).complete:
            larger = self._known.restricted(self._residuals.problem.evolving)
            errors *= found.sensitivities(larger)[:count]
        return Multipliers(values, errors[0], bias, root_share, modulus_errors=errors[1])

    def _variances_beside_peak(self, found: MultiplierEstimate, offset: Array) -> Array:
        """If a multiplier peaks at the root, it is lower at this offset on both sides alike. The
        cubic terms show by how much."""
        steps = found.linear.coefficients(offset[self._residuals.problem.evolving])
        factors = SLOPE_PER_CUBIC * np.minimum(steps**2, 1)[:, None]
        return found.variances(factors * found.term(Term.CUBIC))

    def contradict(self, rough: Multipliers, root: Array, tol: float) -> bool:
        """Whether one set of stencils at the root gives other moduli than these."""
        differencer, steps = self._differencer(root, self._plan)
        found, variances, _ = self._measured(differencer, min(self.shortening, 1) * steps, tol)
        count = min(len(found.values), len(rough.values))
        misses = np.abs(found.values[:count]) - np.abs(rough.values[:count])
        errors = np.sqrt(variances[1, :count] + rough.errors_of_moduli[:count] ** 2)
        return bool(np.any(np.abs(misses) > CONTRADICTION * errors + HARMLESS_ERROR * tol))

    def neutral_residual(self, unknowns: Array, error: Array, plan: Plan) -> float:
        """After `around`: the residual there along the mode nearest to +1, in standard errors. An
        error of the unknowns changes that part only to second order."""
        if self._latest is None:
            return 0.0
        part, dynamics = self._residuals.problem.evolving, self._residuals.dynamics(unknowns)
        sample = dynamics.sample(dynamics.admissible(unknowns[part]), plan)
        second_order = 4 * np.abs(error).max() * error[part]
        rows = np.vstack([dynamics.residual(sample), second_order, 2 * error[part]])
        (mean, *noise, moved), multiplier = self._latest.neutral_part(rows)
        return float(abs(mean) / np.linalg.norm([*noise, moved * (1 - multiplier), 1e-12]))

    def _misses_rare_growth(self, found: MultiplierEstimate) -> bool:
        """At an absorbing state, whether a few particles grow at another rate than the stencils
        say.

        Those may have stepped over a small capacity or an Allee threshold. Nothing else has noise
        at such a state, so a step of a few particles is cheap.
        """
        differencer, linear = found.differencer, found.linear
        if (
            found.stencils.centre[1:].any()
            or not len(found.values)
            or differencer.residuals.problem.implicit
        ):
            return False
        residuals, point, sampler = (
            differencer.residuals,
            differencer.point,
            differencer.residuals.map.sampler,
        )
        mode = (linear.multipliers()[1][0] @ linear.moves).real
        share = (
            FEW_PARTICLES
            / sampler.particle_range[1]
            / np.abs(mode * getattr(sampler, "scale", 1)).max()
        )
        moves = [residuals.admissible(point + side * share * mode) - point for side in (1, -1)]
        move = max(moves, key=lambda each: float(each @ each))
        # Stencils that are as short as that step cannot have stepped over anything more.
        stencil = self.shortening * np.abs(0 if self._steps is None else self._steps).max()
        if share > 1 / 8 or not 0 < 2 * np.abs(move).max() < stencil:
            return False
        own = np.linalg.norm(found.stencils.rows[:, Term.SLOPE, 1:]) / np.abs(linear.moves).max()
        for runs, significant in RARE_GROWTH_TESTS:
            sample = residuals.sample(point + move, self._plan_of_largest(runs))
            sample[0] -= found.stencils.centre[0] + linear.coefficients(move) @ linear.responses
            misfit, *noise = sample @ move / (move @ move)
            if not np.any(noise) or abs(misfit) < significant * np.linalg.norm(
                [*noise, own, RARE_GROWTH_SLACK]
            ):
                return False
        return True

    def _plan_of_largest(self, runs: int) -> Plan:
        return replace(self._residuals.plan(runs, largest=True), groups=self._plan.groups)

    def lengthen(self, unknowns: Array, pilot: Plan, tol: float) -> None:
        """Double the steps until a small sample shows their cubic term, and then go back. Where
        nearby states do not share their noise, each doubling saves three quarters of the runs."""
        differencer, steps = self._differencer(unknowns, self._plan)
        differencer = self._differencer(unknowns, pilot)[0]
        while _fits(differencer, longer := 2 * self.shortening * steps, tol):
            found, _, share = self._measured(differencer, longer, tol)
            bend = found.variance(found.term(Term.CURVATURE) * _is_new(found, steps)).max(initial=0)
            if share > PILOT_CUBIC_SHARE or bend > MAX_BEND**2:
                break
            self.shortening *= 2

    def _at(self, unknowns: Array, tol: float) -> tuple[MultiplierEstimate, Array]:
        """The multipliers and their `variances`, from steps that are short enough for the one
        nearest to the unit circle."""
        differencer, steps = self._differencer(unknowns, self._plan)
        while self.shortening > 1 and not _fits(differencer, self.shortening * steps, tol):
            self.shortening = max(self.shortening / 2, 1)
        while True:
            found, variances, share = self._measured(differencer, self.shortening * steps, tol)
            if share < MAX_CUBIC_SHARE or self.shortening <= MIN_SHORTENING:
                break
            self.shortening /= 2
        if share < MAX_CUBIC_SHARE / 2 and self.shortening < 1:
            self.shortening = min(1.1 * self.shortening, 1.0)
        return found, variances

    def _differencer(self, unknowns: Array, plan: Plan) -> tuple[Differencer, Array]:
        """With the steps, which the first call chooses."""
        part, known, size = self._residuals.problem.evolving, self._known, len(unknowns)
        space = space_for(size) if self._kept else self._request.noisy_space(size)
        # A bent stencil would leave the subspace, and with it the mode that it is to measure.
        differencer = Differencer(
            self._residuals.dynamics(unknowns),
            unknowns[part],
            known.units[part],
            plan,
            straight=not space.complete,
        )
        if self._steps is None and (steps := self._critical_steps) is not None:
            self._steps = steps if space.complete else _damped(differencer, steps)
        elif self._steps is None:
            self._steps = space.leading_steps(differencer, known, part, self._count)
        return differencer, self._steps

    def _measured(
        self, differencer: Differencer, steps: Array, tol: float
    ) -> tuple[MultiplierEstimate, Array, float]:
        """With the share of the cubic terms in the error of the nearest multiplier."""
        stencils = differencer(steps)
        stencils = self._kept.after(stencils) if self._kept else stencils
        found = MultiplierEstimate(differencer, stencils, self._count)
        if not len(found.values):
            return found, np.zeros((2, 0)), 0.0
        cubic = found.variances(CUBIC_REMAINDER * found.term(Term.CUBIC) * _is_new(found, steps))
        leaks = self._kept.leaks(found) if self._kept else 1.0
        variances = cubic + found.noise_variances(stencils.slopes(1.0)[1][:, 1:])
        variances += leaks**2 * found.noisy_subspace_variance()
        nearest = np.argmin((np.abs(found.values) - 1) ** 2 / (variances[1] + 1e-18))
        harmless = (HARMLESS_ERROR * tol) ** 2
        return (
            found,
            variances,
            float(np.sqrt(cubic[1, nearest] / max(variances[1, nearest], harmless))),
        )


def least_shortening(rough: Multipliers, noise: float) -> float:
    """The shortest share of the solver's steps at which a test would still see a multiplier on the
    other side of the unit circle. Those steps give it this noise."""
    gap = np.abs(np.abs(rough.values) - 1).min()
    return float(np.clip(2 * CONTRADICTION * noise / max(gap, 1e-300), 4 * MIN_SHORTENING, 1))


def _fits(differencer: Differencer, steps: Array, tol: float) -> bool:
    """Whether no bound bends these steps, and they are no longer than a search's may be."""
    ends = differencer.point + np.vstack([steps, -steps])
    is_short = np.all(np.abs(steps) <= stencil_lengths.longest(differencer.point, tol))
    return bool(is_short and all(np.allclose(differencer.residuals.admissible(e), e) for e in ends))


def _is_new(found: MultiplierEstimate, steps: Array) -> Array:
    """A column with 1 for the stencils along these steps, and 0 for the kept ones."""
    return (np.arange(len(found.stencils.rows)) < len(steps))[:, None] * 1.0


def _damped(differencer: Differencer, steps: Array) -> Array:
    """The steps after a burst, which removes most of their fast modes."""
    linear = differencer.linearise(differencer(steps, points=2))
    images = np.linalg.qr((linear.shifts - linear.responses + 1e-9 * steps).T)[0].T
    return np.asarray(images * np.abs(steps).max() / np.abs(images).max(axis=1, keepdims=True))
