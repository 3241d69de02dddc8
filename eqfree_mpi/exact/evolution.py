"""The exact solution of Smoluchowski's equation with the additive kernel, from any data.

With t = 1 − exp(−τ), the transform is φ(q, τ) = (1 − t) φ₀(p) at q = p − t φ₀(p). Taking p as the
variable of the Bromwich integral removes the implicit equation:

    F(s, τ) = (1 − t)/t · [ (1/2πi) ∫ exp(s q)/q dp − 1 ],    along Re p = γ.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]

#: The integral is lengthened until F changes by less than this, or has this many points.
_ACCURACY, _MOST_POINTS = 1e-6, 2**14


def evolved_mass_cdf(
    lower: ArrayLike, upper: ArrayLike, mass: ArrayLike, tau: float, size: ArrayLike
) -> _Real:
    """F(s, τ), for data with the given masses in the cells from `lower` to `upper`.

    The number density is uniform in a cell, and a cell of no width is an atom. The result is good
    to 1e-5 or so, except within 0.5% of the size of an atom, where it is smoothed.
    """
    low, high, weight, sizes = (np.asarray(a, dtype=np.float64) for a in (lower, upper, mass, size))
    if not (np.all(low > 0) and np.all(high >= low) and np.all(weight >= 0) and weight.any()):
        raise ValueError("cells must have positive sizes, in order, and hold some mass")
    if not (0 <= tau < 30 and np.all(sizes > 0)):
        raise ValueError("tau must lie in [0, 30), and the sizes must be positive")
    weight = weight / weight.sum()
    if tau < 1e-6:
        edges, before = np.column_stack([low, high]).ravel(), np.cumsum(weight) - weight
        return np.interp(sizes, edges, np.column_stack([before, before + weight]).ravel())

    cdf = np.empty(sizes.shape)
    octave = np.ceil(np.log2(sizes))
    for power in np.unique(octave):
        unit = 2.0**power
        contour = _Contour((low + high) / (2 * unit), (high - low) / (2 * unit), weight, tau)
        cdf[octave == power] = contour.invert(sizes[octave == power] / unit)
    return np.clip(cdf, 0, 1)


class _Contour:
    """One line of integration, which serves the sizes from 1/2 to 1."""

    def __init__(self, middle: _Real, half_width: _Real, mass: _Real, tau: float) -> None:
        self._middle, self._half_width, self._mass = middle, half_width, mass
        self._left = np.exp(-tau)
        self._time = -np.expm1(-tau)

    def invert(self, sizes: _Real) -> _Real:
        # With q(γ) = 1.5 and a step of γ/4, the trapezoid rule errs by exp(6 − 8π) at most.
        gamma = brentq(lambda p: self._q(np.array([p + 0j]))[0].real - 1.5, 1, 2 / self._left)
        step = gamma / 4
        terms = np.zeros((len(sizes), 0))
        cdf, count = np.full(len(sizes), np.inf), 64
        while count <= _MOST_POINTS:
            q = self._q(gamma + 1j * step * np.arange(terms.shape[1], count))
            terms = np.hstack([terms, (np.exp(np.outer(sizes, q)) / q).real])
            # The integrand oscillates and may decay slowly, so it is cut off smoothly.
            window = np.exp(-36 * (np.arange(count) / count) ** 8)
            window[0] = 0.5
            before, cdf = cdf, self._left / self._time * (step / np.pi * (terms @ window) - 1)
            if np.abs(cdf - before).max() < _ACCURACY:
                break
            count *= 2
        return cdf

    def _q(self, p: _Complex) -> _Complex:
        """(1 − t) p + t (p − φ₀), with the difference summed cell by cell to keep its digits."""
        middle, half, mass = self._middle, self._half_width, self._mass
        small = middle * np.abs(p).max() < 0.01
        large = (middle - half) * p[0].real > 25
        excess = p * mass[large].sum() - np.sum(mass[large] / middle[large])
        for power, factor in ((2, 1 / 2), (3, -1 / 6), (4, 1 / 24)):
            spread = 1 + power * (power - 1) / 6 * (half[small] / middle[small]) ** 2
            excess += factor * p**power * (mass[small] @ (middle[small] ** (power - 1) * spread))
        rest = ~small & ~large & (mass > 0)
        for part in np.array_split(np.arange(len(p)), 1 + len(p) * rest.sum() // 2**18):
            z, w = np.outer(p[part], middle[rest]), np.outer(p[part], half[rest])
            mean = np.exp(-z) * np.sinc(1j * w / np.pi)
            excess[part] += (z - 1 + mean) @ (mass[rest] / middle[rest])
        return self._left * p + self._time * excess
