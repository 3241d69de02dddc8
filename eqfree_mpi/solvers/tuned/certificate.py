"""The test that an answer has to pass: whether the probed Jacobian holds between it and the root.

The error bar is J⁻¹ times the noise. That is worth nothing if J is wrong, or if no root is there.
Both show first along J's weakest direction, whose slope and curvature `probing` has measured. A
root exists if the slope is off by less than half over all of the error, as in Kantorovich's
theorem. The other directions are tested by fresh differences.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.tuned.accuracy import Accuracy
from eqfree_mpi.solvers.tuned.progress import SearchProgress
from eqfree_mpi.solvers.tuned.secants import Secants

#: The largest relative error of the weakest slope, from noise and curvature, that still certifies a
#: root. Beyond a fold that error is at least 1/2, so this leaves a margin below it.
MAX_SLOPE_ERROR = 0.4
#: With more relative noise than this the weakest slope counts as unknown, and so does the
#: curvature that is measured against it.
MAX_SLOPE_NOISE = 0.25
#: A fresh difference contradicts the probed Jacobian if their slopes differ by more than this
#: share. A smaller share would take the differences' own noise for a contradiction.
MAX_MISFIT = 0.5


class ProbeCertificate:
    """The certificate for a state, given the residual that was measured there."""

    def __init__(
        self, secants: Secants, progress: SearchProgress, state: Array, residual: Array
    ) -> None:
        self._secants, self._progress, self._state = secants, progress, state
        self._weakest, self._residual = progress.weakest, residual

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.pinv(self._progress.jacobian)

    @cached_property
    def step(self) -> Array:
        """Newton's step, by the probed Jacobian."""
        return -self.inverse @ self._residual

    def product(self, move: Array, longest: float = 0.0) -> Array:
        """The Jacobian times the move, by a fresh difference. Along the weakest direction such a
        difference would be all noise, so the long difference from `probing` is used there."""
        rest = self.across(move)
        along = self._progress.jacobian @ (move - rest)
        if min(np.abs(rest).max(), longest) > self._secants.step:
            return along + self._secants(rest, longest)
        self._secants.prepare([rest])
        return along + self._secants.centred(rest)

    def holds(self, answer: Array, covariance: Array) -> bool:
        return self._progress.weakest_error + self._variation(answer, covariance) < MAX_SLOPE_ERROR

    def _variation(self, answer: Array, covariance: Array) -> float:
        """The share by which the weakest slope falls, from where it was measured to the far end
        of the error; infinite if that slope is not known."""
        progress, weakest = self._progress, self._weakest
        if progress.weakest_error > MAX_SLOPE_NOISE:
            return np.inf
        reach = Z * np.sqrt(abs(weakest @ covariance @ weakest))
        # Only where the slope falls can the root be lost, or be further off than it seems.
        falling = -np.sign(progress.weakest_bend) * weakest
        places = np.array([self._state, self._state + self.step, answer]) - progress.weakest_at
        far = max(np.max(places @ falling + [0, reach, reach]), 0)
        return float(2 * abs(progress.weakest_bend) * far * np.abs(weakest).max())

    def widened(self, answer: Array, covariance: Array) -> Array:
        """The covariance, widened for the weakest slope's noise and variation, up to their caps."""
        noise = min(self._progress.weakest_error, MAX_SLOPE_NOISE)
        factor = (
            np.hypot(1, Z * noise) + min(self._variation(answer, covariance), MAX_SLOPE_ERROR) / 2
        )
        weakest = self._weakest
        stretch = np.eye(len(weakest)) + (factor - 1) * np.outer(weakest, weakest)
        return stretch @ covariance @ stretch

    def contradicted(self, errors: Accuracy) -> bool:
        """Whether a fresh difference gives another slope: along the last step, or along the way
        from where the probes were made, if that is longer than half their step."""

        def differs(move: Array, weighted: Callable[[Array], Array]) -> bool:
            first, second = weighted(move), weighted(self.across(self.inverse @ self.product(move)))
            return bool(abs(first @ (second - first)) > MAX_MISFIT * (first @ first))

        last, way = self.across(self.step), self.across(self._state - self._progress.probed_at)
        way *= np.abs(way).max() > self._secants.step / 2
        self._secants.prepare([last, way])
        return differs(last, errors.observed) or differs(way, np.asarray)

    def across(self, move: Array) -> Array:
        """The move, less its part along the weakest direction."""
        return move - (self._weakest @ move) * self._weakest
