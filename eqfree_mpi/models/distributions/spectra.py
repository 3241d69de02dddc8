"""Distributions of mass over log s, with the partial moments that lifting needs."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy

from eqfree_mpi.model import Array

#: F and 1 − F as functions of log s.
Distribution = Callable[[Array], tuple[Array, Array]]

#: An atom is the mass within this of its log s. It is well above single precision.
ATOM_WIDTH = 1e-5


class Spectrum(Protocol):
    #: The ascending log s of the atoms.
    atoms: Array

    def __call__(self, log_size: Array) -> tuple[Array, Array]:
        """F and 1 − F."""

    def moments_below(self, log_size: Array) -> tuple[Array, Array]:
        """∫ (r/s) dF(r) and ∫ (r/s)² dF(r), over r < s."""

    def number_above(self, log_size: Array) -> Array:
        """∫ (s/r) dF(r), over r > s."""


def _exponential_rule() -> tuple[Array, Array]:
    """Gauss–Legendre panels for ∫₀^∞ g(y) dy, where g falls as exp(−y) or faster."""
    ends = np.array([0, 0.7, 1.5, 2.5, 3.5, 5, 7, 10, 16])
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


_DEPTH, _WEIGHT = _exponential_rule()


class Smooth:
    """A smooth distribution. Its moments come from integrating by parts, and quadrature."""

    atoms: Array = np.zeros(0)

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    def __call__(self, log_size: Array) -> tuple[Array, Array]:
        return self._distribution(log_size)

    def moments_below(self, log_size: Array) -> tuple[Array, Array]:
        mass = self._mass_within(log_size, -_DEPTH)
        return mass @ (_WEIGHT * np.exp(-_DEPTH)), mass @ (2 * _WEIGHT * np.exp(-2 * _DEPTH))

    def number_above(self, log_size: Array) -> Array:
        return self._mass_within(log_size, _DEPTH) @ (_WEIGHT * np.exp(-_DEPTH))

    def _mass_within(self, log_size: Array, offsets: Array) -> Array:
        cdf, tail = self(log_size[:, None] + np.concatenate([[0], offsets]))
        level = np.where(cdf[:, :1] < 0.5, cdf, -tail)
        return np.abs(level[:, 1:] - level[:, :1])


class Piecewise:
    """F linear in log s between nodes, from 0 at the first to 1 at the last. Moments are exact."""

    def __init__(self, nodes: Array, cdf: Array, atoms: Array) -> None:
        self.atoms = atoms
        self._nodes, self._cdf = nodes, cdf
        self._below = [_running_moment(nodes, cdf, power) for power in (1, 2)]
        self._above = _running_moment(-nodes[::-1], -cdf[::-1], 1)

    def __call__(self, log_size: Array) -> tuple[Array, Array]:
        cdf = np.interp(log_size, self._nodes, self._cdf)
        return cdf, 1 - cdf

    def moments_below(self, log_size: Array) -> tuple[Array, Array]:
        return self._below[0](log_size), self._below[1](log_size)

    def number_above(self, log_size: Array) -> Array:
        return self._above(-log_size)


def _running_moment(nodes: Array, level: Array, power: int) -> Callable[[Array], Array]:
    """x ↦ ∫ exp(power · (y − x)) d level(y), over y < x. Sums of logarithms cannot overflow."""
    cells = (level[1:] - level[:-1]) * scipy.special.exprel(-power * (nodes[1:] - nodes[:-1]))
    terms = np.full(len(nodes), -np.inf)
    np.log(cells, out=terms[1:], where=cells > 0)
    sums = np.logaddexp.accumulate(terms + power * nodes)

    def at(x: Array) -> Array:
        x = np.maximum(x, nodes[0])
        last = nodes.searchsorted(x, side="right") - 1
        rest = (np.interp(x, nodes, level) - level[last]) * scipy.special.exprel(
            -power * (x - nodes[last])
        )
        return np.exp(sums[last] - power * x) + rest

    return at


def density_of(distribution: Distribution, log_size: Array) -> Array:
    """The number density n = (dF/d log s)/s²."""
    step = 1e-4
    (cdf_up, tail_up), (cdf, tail) = distribution(log_size + step), distribution(log_size - step)
    rise = np.where(cdf < 0.5, cdf_up - cdf, tail - tail_up)
    return np.maximum(rise, 0) / (2 * step) * np.exp(-2 * log_size)
