"""A smooth curve through a few values, with its error: a polynomial with a Gaussian prior.

The prior stands for the terms that the values cannot fix. So one formula gives the error of
interpolation for exact values, and that of regression for noisy ones.
"""

import itertools

import numpy as np
from numpy.polynomial import polynomial

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.sampling import Z

#: More terms than a bifurcation has points near it. Each is expected to be this share of the last.
TERMS, DECAY = 16, 0.7
#: The level and the slope are all but free.
FREE = 30.0
#: The curve may be rougher, and the values noisier, than was said. The likeliest factors count.
ROUGHER, NOISIER = (1, 4, 16, 64), (1, 1.3, 1.7, 2.3, 3, 5, 10, 100)


class SmoothCurve:
    """The places are within about ±1, over a unit of which the values change by some `change`."""

    def __init__(self, places: Array, values: Array, errors: Array, change: float) -> None:
        errors = np.maximum(errors, 1e-13 * change)
        prior = change * np.append([FREE, FREE], DECAY ** np.arange(1, TERMS - 1))
        design = polynomial.polyvander(places, TERMS - 1) * prior / errors[:, None]
        left, sizes, right = np.linalg.svd(design)
        level = values[errors.argmin()]
        seen, common = left.T @ ((values - level) / errors), len(sizes)

        def deviance(factors: tuple[float, float]) -> float:
            """Minus twice the log of the marginal likelihood."""
            variance = (factors[0] * np.pad(sizes, (0, len(seen) - common))) ** 2 + factors[1] ** 2
            return float(np.sum(seen**2 / variance + np.log(variance)))

        rough, noisy = min(itertools.product(ROUGHER, NOISIER), key=deviance)
        sizes, prior = sizes * rough / noisy, prior * rough
        self._terms = prior * ((sizes / (1 + sizes**2) * seen[:common] / noisy) @ right[:common])
        self._terms[0] += level
        self._places, self._misses = places, np.abs(values - self(places)) - Z * errors
        #: Its rows' outer products sum to the terms' covariance.
        self._spread = right * prior / np.hypot(1, np.pad(sizes, (0, TERMS - common)))[:, None]
        #: The share of each row's variance that is noise, and not the prior's.
        self._noisy = np.pad(sizes**2 / (1 + sizes**2), (0, TERMS - common))

    def __call__(self, place: Array | float, derivative: int = 0) -> Array:
        return np.asarray(polynomial.polyval(place, polynomial.polyder(self._terms, derivative)))

    def error(self, place: float, derivative: int = 0) -> float:
        return float(np.sqrt(self._variances(place, derivative).sum()))

    def misfit(self, low: float, high: float) -> float:
        """By how much it misses a value between these places, beyond that value's noise. It has
        then averaged a feature away, which its `error` does not show."""
        return float(self._misses[(low <= self._places) & (self._places <= high)].max(initial=0))

    def noise_share(self, place: float, derivative: int = 0) -> float:
        """Of that error's square."""
        variances = self._variances(place, derivative)
        return float(variances @ self._noisy / max(variances.sum(), 1e-300))

    def _variances(self, place: float, derivative: int) -> Array:
        rows = polynomial.polyder(self._spread.T, derivative)
        return np.asarray(polynomial.polyval(place, rows) ** 2)
