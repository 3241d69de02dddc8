"""The banded coarse evolver: each realization resolves one size, at its own magnification.

A band measures F(s) after a burst at a single s, which is its unit of length. Shocks far below
s are dust, and act only through a few moments. Shocks above s act only through their number.
What lies between is a range of ten or so, which a modest sample resolves. docs/method.md
derives the formulas.
"""

from collections.abc import Callable

import numpy as np

from eqfree_mpi.models import sticky
from eqfree_mpi.protocol import Array, Keys

#: F and 1 − F as functions of log s.
Distribution = Callable[[Array], tuple[Array, Array]]

#: Large shocks are clipped to this size: above the band's own, also in single precision.
CLIP = 1 + 2.0**-10
#: Dust this far below the band's size cannot cross it by itself, whatever the tolerance.
LEAST_MARGIN = 5.0
#: Where the dust is most active, it shifts F by about DUST_BIAS / margin³, as measured.
DUST_BIAS = 0.05
#: Dust with this much ∫ s dF, in units of the band's size, is fully active.
ACTIVE_DUST = 0.015


def _exponential_rule() -> tuple[Array, Array]:
    """Gauss–Legendre panels for ∫₀^∞ g(y) dy, where g falls as exp(−y) or faster."""
    ends = np.array([0, 0.7, 1.5, 2.5, 3.5, 5, 7, 10, 16])
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


_DEPTH, _WEIGHT = _exponential_rule()


class Bands:
    """A distribution, lifted for one burst of Smoluchowski time `burst_time`.

    Band k measures at the size exp(log_sizes[k]). The dust and the tables are made fine
    enough to shift F by about `bias` at most.
    """

    def __init__(
        self, distribution: Distribution, log_sizes: Array, burst_time: float, bias: float
    ) -> None:
        self.time = -np.expm1(-burst_time)
        margin = _margin(distribution, log_sizes, bias)
        # Sizes are uniform within a cell, which errs as the square of its width.
        cells = int(np.ceil(1 / np.sqrt(bias)))
        log_edges = np.linspace(np.log(CLIP), -np.log(margin), cells + 1, axis=1)
        edges = np.exp(log_edges)
        cut = edges[:, -1]

        points = np.hstack([log_edges, log_edges[:, :1] + _DEPTH, log_edges[:, -1:] - _DEPTH])
        cdf, tail = distribution(log_sizes[:, None] + points)
        # Differences of F keep their digits where F is small, and those of 1 − F elsewhere.
        level = np.where(cdf[:, :1] < 0.5, cdf, -tail)
        level, above, below = np.split(level, [cells + 1, cells + 1 + len(_DEPTH)], axis=1)

        clipped_mass = (above - level[:, :1]) @ (_WEIGHT * np.exp(-_DEPTH))
        cell_mass = np.maximum(-np.diff(level), 0)
        grain, grain_mass = _dust(cut, level[:, -1:] - below, bias)
        number = np.column_stack(
            [clipped_mass / CLIP, 2 * cell_mass / (edges[:, 1:] + edges[:, :-1])]
        )
        # The least rate makes a band with no shocks an ordinary one, with gaps too long to close.
        rate = np.maximum(number.sum(axis=1) + grain_mass / grain, 1e-30)
        share = np.minimum(np.cumsum(number, axis=1) / rate[:, None], 1)

        self._share = np.column_stack([np.zeros_like(rate), share, share[:, -1]])
        self._size = np.column_stack([edges[:, 0], edges, grain])
        self._mean_gap = 1 / rate
        self._mass = clipped_mass + cell_mass.sum(axis=1) + grain_mass
        self._excess = tail[:, 0] - clipped_mass
        self._compression = cdf[:, cells] - grain_mass
        self._shrink = 1 - self._compression * self.time

    def setting(self, band: int) -> tuple[sticky.Shocks, float, Array]:
        """The band's shocks, and its time and size in the frame that the dust compresses."""
        shocks = sticky.Shocks(self._share[band], self._size[band], self._mean_gap[band])
        return shocks, self.time / self._shrink[band], self._shrink[band : band + 1]

    def run(self, band: int, particles: int, keys: Keys) -> Array:
        """For each realization, the share of its mass that ends above the band's size."""
        return sticky.burst(*self.setting(band), particles, keys)

    def evolved(self, share_above: Array) -> tuple[Array, Array]:
        """F and 1 − F after the burst, at each band's size."""
        left = 1 - self.time
        length = left + self.time * self._excess
        mass_above = self._mass * share_above
        cdf = left / self._shrink * (self._compression + (self._mass - mass_above) / length)
        tail = (self._excess + left * mass_above / self._shrink) / length
        return cdf, tail


def _margin(distribution: Distribution, log_sizes: Array, bias: float) -> Array:
    """The ratio of each band's size to the largest shock that it may treat as dust.

    The dust matters most where it holds most of the mass and clusters by itself, which is just
    above the core of a profile.
    """
    cdf, _ = distribution(log_sizes[:, None] - np.log(4) - np.append(0, _DEPTH))
    activity = (cdf[:, :1] - cdf[:, 1:]) @ (_WEIGHT * np.exp(-_DEPTH)) / 4
    weight = np.minimum(activity / ACTIVE_DUST, 1) * cdf[:, 0] ** 4
    return np.maximum(np.cbrt(DUST_BIAS * weight / bias), LEAST_MARGIN)


def _dust(cut: Array, mass_between: Array, bias: float) -> tuple[Array, Array]:
    """The size and the mass of equal grains that stand in for all shocks below the cut.

    With the rest of the mass as a smooth compression, they match ∫ s dF and ∫ s² dF.
    `mass_between` is F(cut) − F(cut · exp(−y)) at the quadrature's depths y.
    """
    first = cut * (mass_between @ (_WEIGHT * np.exp(-_DEPTH)))
    second = 2 * cut**2 * (mass_between @ (_WEIGHT * np.exp(-2 * _DEPTH)))
    # Far out in a tail the grains would be tiny and crowd out the shocks that matter. There
    # ∫ s² dF has no effect, and further out ∫ s dF has none either.
    grain = np.clip(second / np.maximum(first, 1e-300), cut / 2, cut)
    kept = np.clip(8 * first / bias - 1, 0, 1)
    return grain, kept * first / grain
