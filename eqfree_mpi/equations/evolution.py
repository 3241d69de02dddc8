"""The exact solution of Smoluchowski's equation with the additive kernel, from any data.

With t = 1 − exp(−τ), the transform is φ(q, τ) = (1 − t) φ₀(p) at q = p − t φ₀(p). Taking p as the
variable of the Bromwich integral removes the implicit equation:

    F(s, τ) = (1 − t)/t · [ (1/2πi) ∫ exp(s q)/q dp − 1 ],    along Re p = γ.
"""

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]

#: The integral is lengthened until F changes by less than this, within these counts of points.
_ACCURACY, _FEWEST_POINTS, _MOST_POINTS = 1e-5, 4**4, 4**7


def evolved_mass_cdf(
    lower: ArrayLike, upper: ArrayLike, mass: ArrayLike, tau: float, size: ArrayLike
) -> _Real:
    """F(s, τ), for data with the given masses in the cells from `lower` to `upper`.

    The number density is uniform in a cell, and a cell of no width is an atom. The result is good
    to 1e-5 or so, except within 1% of the size of an atom, where it is smoothed.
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
        gamma = scipy.optimize.brentq(
            lambda p: self._q(p, 0, 1)[0].real - 1.5, 1, 2 / self._left, rtol=1e-2
        )
        step = gamma / 4
        cdf, count = np.full(len(sizes), np.inf), _FEWEST_POINTS
        while count <= _MOST_POINTS:
            q = self._q(gamma, step, count)
            # The integrand oscillates and may decay slowly, so it is cut off smoothly.
            window = np.exp(-36 * (np.arange(count) / count) ** 8)
            window[0] = 0.5
            alive = q.real > -60
            integral = step / np.pi * (np.exp(np.outer(sizes, q[alive])) @ (window / q)[alive]).real
            before, cdf = cdf, self._left / self._time * (integral - 1)
            if np.abs(cdf - before).max() < _ACCURACY:
                break
            count *= 4
        return cdf

    def _q(self, gamma: float, step: float, count: int) -> _Complex:
        """(1 − t) p + t (p − φ₀) at p = γ + i·step·k. Summing differences keeps the digits."""
        middle, half, mass = self._middle, self._half_width, self._mass
        p = gamma + 1j * step * np.arange(count)
        small = middle * abs(p[-1]) < 0.01
        excess = p * mass[~small].sum() - np.sum(mass[~small] / middle[~small])
        for power, factor in ((2, 1 / 2), (3, -1 / 6), (4, 1 / 24)):
            spread = 1 + power * (power - 1) / 6 * (half[small] / middle[small]) ** 2
            excess += factor * p**power * (mass[small] @ (middle[small] ** (power - 1) * spread))

        # What is left is ∫ exp(−ps) n ds: by two Gauss points in a narrow cell, else exactly.
        matters = ~small & ((middle - half) * gamma < 25) & (mass > 0)
        narrow = half * abs(p[-1]) < 0.1
        for chosen, offset in ((matters & narrow, 3**-0.5), (matters & ~narrow, 1)):
            centre, reach, number = middle[chosen], half[chosen], mass[chosen] / middle[chosen]
            points = np.concatenate([centre - offset * reach, centre + offset * reach])
            if offset == 1:
                weights = np.concatenate([number / reach, -number / reach])
                excess += _exponential_sums(p, points, weights) / (2 * p)
            else:
                excess += _exponential_sums(p, points, np.tile(number, 2)) / 2
        return self._left * p + self._time * excess


def _exponential_sums(p: _Complex, points: _Real, weights: _Real) -> _Complex:
    """Σ weight · exp(−p · point), for a square number of evenly spaced p, as one matrix product."""
    side = round(len(p) ** 0.5)
    coarse = np.exp(-np.outer(p[::side], points)) * weights
    return np.asarray(coarse @ np.exp(-np.outer(points, p[:side] - p[0]))).ravel()
