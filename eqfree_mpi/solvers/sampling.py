"""From the noise of samples to a bound on the largest error."""

from functools import lru_cache
from statistics import NormalDist

import numpy as np
import scipy
from numpy.typing import NDArray

from eqfree_mpi.model import Array

#: Every stratum gets at least this share of the mean samples, in case its noise was underestimated.
#: The floor adds at most this share to the cost.
MIN_STRATUM_SHARE = 0.05
#: The error estimate is this quantile of the largest error.
CONFIDENCE = 0.99
#: The same quantile of one normal error, in standard deviations.
Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
#: Where the tolerance has room, a noisy bound is widened by this factor, which gives about 99.8%.
MARGIN = 1.2
#: The Monte Carlo draws that estimate the quantile. Ten lie beyond it; more would keep the other
#: ranks waiting.
DRAWS = 1000


@lru_cache(maxsize=1)
def _draws(count: int) -> NDArray[np.float32]:
    """Normal draws, the same every time, so that an estimate is smooth in its arguments.

    The last row, of ones, multiplies the bias. The bias is a bound of unknown sign, and the
    draws are symmetric.
    """
    normal = np.random.default_rng(0).standard_normal((count, DRAWS))
    return np.vstack([normal, np.ones(DRAWS)]).astype(np.float32)


def largest_error(factor: Array, bias: Array) -> float:
    """The CONFIDENCE quantile of max |factor · z + bias|, for standard normal z."""
    # The other ranks are waiting. So single precision will do, and a row is left out if at
    # five standard deviations it is below another at two, which is less than the quantile.
    spread, size = np.linalg.norm(factor, axis=1), np.abs(bias)
    rows = np.column_stack([factor, bias])[~(size + 5 * spread < (size + 2 * spread).max())]
    rows, draws = rows.astype(np.float32), _draws(factor.shape[1])
    largest = np.zeros(DRAWS)
    for first in range(0, len(rows), 64):
        errors = rows[first : first + 64] @ draws
        largest = np.maximum(largest, np.abs(errors, out=errors).max(axis=0))
    return float(np.sort(largest)[round(CONFIDENCE * DRAWS) - 1])


def student_factor(freedom: Array | float) -> Array:
    """How much wider than Z the bound is, if the noise is known with so many degrees of freedom."""
    return np.asarray(scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) / Z)


def exponential_of(logarithm: float, variance: float) -> tuple[float, float]:
    """A figure and its standard error, from a component of the state that is its logarithm."""
    value = float(np.exp(logarithm))
    return value, value * float(np.sqrt(variance))


def most_significant(gaps: Array, deviations: Array) -> tuple[float, float]:
    """Of several gaps, the one that stands furthest above its noise; and its standard error.

    That error is widened for the few groups and the many gaps, so that noise alone passes three
    standard errors in about one case in three hundred.
    """
    groups = len(deviations)
    widening = -scipy.special.stdtrit(groups - 1, 1 / 600 / len(gaps)) / 3 if groups > 1 else 0.0
    errors = widening * np.linalg.norm(deviations, axis=0)
    # A component that is held fixed has neither, and would win over any gap that is in doubt.
    is_free = gaps + errors > 1e-9 * np.max(gaps + errors)
    worst = np.argmax(np.where(is_free, gaps - 3 * errors, -np.inf))
    return float(gaps[worst]), float(errors[worst])
