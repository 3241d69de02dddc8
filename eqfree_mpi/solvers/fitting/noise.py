"""The noise of a run of scans, as far as the residuals of a fit show it.

Its covariance is a sum of parts, each with an amplitude. Their values and the correlations are
uncertain, the more so the shorter the run. So they are not estimated once, but drawn from their
posterior, under the restricted likelihood, which allows for what the fit itself has absorbed.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Integers

#: The amplitudes of the six parts have a prior that is even in the logarithm, between these shares
#: of the signal. The forward model's quadrature is no better than the lower.
AMPLITUDES = 1e-4, 1.0
#: The same for the length over which neighbouring channels err alike, in log s: from a fifth of
#: the usual channel to a whole scan.
LENGTHS = 0.02, 10.0
#: The correlation of one scan's noise with the next has an even prior up to this. A higher one
#: could not be told from a trend.
MAX_CORRELATION = 0.95
PARTS = 6
#: The draws are points of a cube: the amplitudes, the length, and two correlations in time.
DIMENSIONS = PARTS + 3
#: Metropolis's steps take these lengths in turn, since some coordinates are known fifty times as
#: well as others.
STEP_LENGTHS = 0.4, 0.1, 0.03
#: The share of a chain that is discarded, as it has not yet forgotten its start.
BURN_IN = 0.3


class Noise:
    """Of observations that are weighted sums of channels."""

    def __init__(self, weights: Array, scan: Integers, log_size: Array, signal: Array) -> None:
        """`weights` is on (observation, channel), and `scan` has each observation's scan. `signal`
        is the expected content of those channels in that scan."""
        peak = signal.max(axis=1, keepdims=True)
        #: Noise in proportion to the signal; to its root, as from counting; and a constant one.
        self._loads = [weights * x for x in (signal, np.sqrt(signal * peak), peak + 0 * signal)]
        self._lag, self._apart = np.abs(scan[:, None] - scan), np.abs(log_size[:, None] - log_size)
        self._white = [load @ load.T * (self._lag == 0) for load in self._loads]
        expected = self._loads[0].sum(axis=1)
        self._whole = np.outer(expected, expected)
        # Smooth errors change only a scan's shape, and its total has a part of its own. So a fit
        # follows the totals even where the model has the shape wrong.
        is_same = self._lag == 0
        to_shape = np.eye(len(scan)) - is_same * (expected / (is_same @ expected))[:, None]
        self._shape_loads = [to_shape @ load for load in self._loads[:2]]
        self._smooth, self._lasting = lru_cache(2)(self._in_size), lru_cache(4)(self._in_time)

    def covariance(self, point: Array) -> Array:
        variance = (AMPLITUDES[0] * (AMPLITUDES[1] / AMPLITUDES[0]) ** point[:PARTS]) ** 2
        length, of_channels, of_scans = point[PARTS:].tolist()
        relative, counted = self._smooth(LENGTHS[0] * (LENGTHS[1] / LENGTHS[0]) ** length)
        total = (variance[3] * relative + variance[4] * counted) * self._lasting(of_channels)
        total += variance[5] * self._whole * self._lasting(of_scans)
        for own, part in zip(variance, self._white, strict=False):
            total += own * part
        return np.asarray(total)

    def _in_size(self, length: float) -> list[Array]:
        correlation = np.exp(-self._apart / length)
        return [load @ correlation @ load.T for load in self._shape_loads]

    def _in_time(self, share: float) -> Array:
        return np.asarray(((MAX_CORRELATION * share) ** np.arange(self._lag.max() + 1))[self._lag])


class Regression(NamedTuple):
    """A linear model: the residual is the design times a shift of the unknowns, plus noise."""

    residual: Array
    design: Array
    #: The unknowns' distances from the middles of their normal priors, and the priors' widths.
    offset: Array
    width: Array


class LeastSquares(NamedTuple):
    shift: Array
    covariance: Array
    log_likelihood: float


def solved(model: Regression, covariance: Array) -> LeastSquares:
    """Generalised least squares, with the likelihood that is left once the unknowns are integrated
    out."""
    factor = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
    both = np.column_stack([model.design * model.width, model.residual])
    white = scipy.linalg.solve_triangular(factor, both, lower=True, check_finite=False)
    prior = np.column_stack([np.eye(len(model.width)), -model.offset / model.width])
    # By QR, since the normal equations would square a condition that may be poor.
    triangle = np.asarray(np.linalg.qr(np.vstack([white, prior]), mode="r"), np.float64)
    inverse = model.width[:, None] * np.linalg.inv(triangle[:-1, :-1])
    volume = np.log(factor.diagonal()).sum() + np.log(np.abs(triangle.diagonal()[:-1])).sum()
    return LeastSquares(
        inverse @ triangle[:-1, -1], inverse @ inverse.T, float(-volume - triangle[-1, -1] ** 2 / 2)
    )


class Posterior(NamedTuple):
    #: The mean shift of the unknowns, and their covariance about it.
    shift: Array
    covariance: Array
    #: The mean covariance of the noise, and the chain's last point.
    noise: Array
    point: Array
    #: The mean over the chain.
    log_likelihood: float


def posterior(
    model: Regression,
    noise: Noise,
    start: Array,
    sweeps: int,
    random: np.random.Generator,
    pause: Callable[[], None],
) -> Posterior:
    """By Metropolis's method, one coordinate at a time."""
    point, covariance = start, noise.covariance(start)
    present, kept, total = solved(model, covariance), [], 0 * covariance
    for sweep in range(sweeps):
        pause()
        for axis in range(DIMENSIONS):
            trial = point.copy()
            trial[axis] += STEP_LENGTHS[sweep % len(STEP_LENGTHS)] * random.standard_normal()
            # Reflected at the faces of the cube.
            trial[axis] = 1 - abs(1 - trial[axis] % 2)
            other = solved(model, proposed := noise.covariance(trial))
            if other.log_likelihood - present.log_likelihood > -random.exponential():
                point, covariance, present = trial, proposed, other
        if sweep >= BURN_IN * sweeps:
            kept.append(present)
            total += covariance
    shifts = np.array([each.shift for each in kept])
    spread = np.mean([each.covariance for each in kept], axis=0) + np.cov(shifts.T)
    likelihood = float(np.mean([each.log_likelihood for each in kept]))
    return Posterior(shifts.mean(axis=0), spread, total / len(kept), point, likelihood)
