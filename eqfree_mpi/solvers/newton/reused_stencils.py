"""The multipliers that a noisy search has already paid for.

Its stencils give all of them roughly. That decides the stability at most points of a branch.
Elsewhere only the modes near the unit circle need new stencils, since an error along any other
direction moves their multipliers only to second order.
"""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.newton.certificate import Certificate
from eqfree_mpi.solvers.newton.jacobian import Jacobian
from eqfree_mpi.solvers.newton.linearisation import MIN_SCOUTS
from eqfree_mpi.solvers.newton.multipliers import CUBIC_REMAINDER, MultiplierEstimate, Multipliers
from eqfree_mpi.solvers.newton.spaces import SLOW_MULTIPLIER
from eqfree_mpi.solvers.newton.stencils import Differencer, Stencils, Term
from eqfree_mpi.solvers.sampling import Z, student_factor

#: A multiplier within so many errors of the unit circle gets new stencils, if any does.
CRITICAL_ERRORS = 5.0
#: So does one whose mode has a larger cosine with such a one. The two are about to merge, and an
#: error along either then moves both to first order.
MAX_COSINE = 0.95
#: The stencils show the curvature along their own steps. Mixed terms may add this factor.
MIXED_CURVATURE = 1.5
#: From the median of some scouts' leaks to twice their standard deviation.
LEAK_MARGIN = 3.0


class KeptStencils(NamedTuple):
    """Those of the search's stencils that complete some new ones."""

    stencils: Stencils
    #: The factor on their noise, which is known from few runs.
    student: float
    #: Their steps, as combinations of the search's own.
    mixes: Array
    #: The curvatures of the search's stencils; and on (stencil, curvature), the share of each by
    #: which a stencil's slope may differ from that at the root.
    curvatures: Array
    staleness: Array
    #: The directions of a subspace's scouts.
    scouted: Array

    def after(self, new: Stencils) -> Stencils:
        """The new ones, followed by the means of these."""
        rows = np.zeros((len(self.stencils.rows), *new.rows.shape[1:]))
        rows[:, :, 0] = self.stencils.rows[:, :, 0]
        return new.plus(self.stencils._replace(rows=rows))

    def variances(self, found: MultiplierEstimate) -> Array:
        """What these, which are the last of `found`, add to its `variances`."""
        if not len(self.stencils.rows) or not len(found.values):
            return np.zeros((2, len(found.values)))
        new = len(found.stencils.rows) - len(self.stencils.rows)
        rows = np.pad(self.stencils.slopes(1.0)[1], ((new, 0), (0, 0), (0, 0)))
        cubic = np.pad(self.stencils.rows[:, Term.CUBIC, 0], ((new, 0), (0, 0)))
        bends = np.abs(found.amplitudes(self.curvatures)[:, : len(found.values)]) ** 2
        modes = np.abs(found.mixes[:, new:] @ self.mixes) ** 2
        stale = np.sum(modes @ self.staleness**2 * bends.T, axis=1)
        noise = self.student**2 * found.noise_variances(rows[:, 1:])
        return np.asarray(noise + found.variances(CUBIC_REMAINDER * cubic) + stale)

    def leaks(self, found: MultiplierEstimate) -> Array | float:
        """The share of an eigenvector's misfit that moves its multiplier. The misfit lies outside
        the subspace, as the scouts' directions did; and they show how such feed each mode."""
        if len(self.scouted) < MIN_SCOUTS:
            return 1.0
        lengths = np.linalg.norm(self.scouted / found.linear.units, axis=1, keepdims=True)
        amplitudes = found.amplitudes(self.scouted / lengths)[:, : len(found.values)]
        return np.asarray(LEAK_MARGIN * np.median(np.abs(amplitudes), axis=0))


class ReusedStencils:
    """Those of a Jacobian, in the unknowns that evolve. `root` has all unknowns."""

    def __init__(self, jacobian: Jacobian, certificate: Certificate, root: Array) -> None:
        residuals, units, measured = jacobian.residuals, jacobian.linear.units, jacobian.stencils
        part, dynamics = residuals.problem.evolving, residuals.dynamics(root)
        #: From the root to the stencils' centre.
        self.offset: Array = certificate.jacobian_offset @ jacobian.linear.moves
        away = np.hypot(certificate.jacobian_offset, certificate.reach / Z)
        self._kept = kept = KeptStencils(
            measured.restricted(part),
            float(student_factor(max(len(measured.centre) - 2, 1))),
            measured.mixes_within(part),
            residuals.residual(measured.rows[:, Term.CURVATURE, 0])[:, part],
            _staleness(np.linalg.norm(jacobian.linear.moves, axis=1), away),
            measured.moves[len(measured.moves) - measured.scouts :, Term.SLOPE, part],
        )
        differencer = Differencer(dynamics, root[part], units[part], residuals.one_run())
        self._all = found = MultiplierEstimate(differencer, kept.stencils, len(units))
        variances = kept.variances(found) + kept.leaks(found) ** 2 * found.noisy_subspace_variance()
        self._errors = np.sqrt(variances) + 1e-9

    @property
    def noise(self) -> float:
        """The largest standard error that noise alone gives a multiplier."""
        deviations = self._kept.stencils.slopes(1.0)[1][:, 1:]
        return float(np.sqrt(self._all.noise_variances(deviations).max()))

    def spectrum(self, count: int) -> Multipliers:
        """A subspace does not hold its fast modes, and so gives no multipliers for them."""
        if len(self._all.values) < len(self._all.linear.units) and len(self._kept.scouted):
            count = min(count, max(int(np.sum(np.abs(self._all.values) > SLOW_MULTIPLIER)), 1))
        errors, modulus_errors = self._errors[:, :count]
        return Multipliers(self._all.values[:count], errors, modulus_errors=modulus_errors)

    def split(self, count: int) -> tuple[Array, KeptStencils]:
        """Steps that span those of so many leading modes which are near the unit circle, and in any
        case the nearest; and the stencils along all other directions."""
        gaps = np.abs(np.abs(self._all.values) - 1)
        near = (gaps < CRITICAL_ERRORS * self._errors[1]) & (np.arange(len(gaps)) < count)
        near[gaps.argmin()] = True
        modes = self._all.mixes @ self._all.linear.moves
        modes = modes / np.linalg.norm(modes, axis=1, keepdims=True)
        is_parallel = np.abs(modes.conj() @ modes[near].T).max(axis=1) > MAX_COSINE
        near |= is_parallel & (np.arange(len(gaps)) < count)
        mixes = self._all.mixes[near]
        _, sizes, axes = np.linalg.svd(np.vstack([mixes.real, mixes.imag]))
        rank = np.sum(sizes > 1e-6 * sizes[0])
        kept, others = self._kept, axes[rank:]
        kept = kept._replace(stencils=kept.stencils.mixed(others), mixes=others @ kept.mixes)
        return axes[:rank] @ self._all.linear.moves, kept


def _staleness(lengths: Array, away: Array) -> Array:
    """For stencils of these lengths, whose centre is so many of each step `away` from the root.

    The curvature along any one step may hold between any two. A second difference is bilinear, so
    for each of those two that is shorter, it shrinks in proportion.
    """
    shares = np.minimum(lengths[:, None] / np.maximum(lengths, 1e-300), 1)
    return np.asarray(2 * MIXED_CURVATURE * shares * np.sqrt(away**2 @ shares**2))
