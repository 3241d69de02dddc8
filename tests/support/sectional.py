"""Smoluchowski's equation by the deterministic fixed-pivot method, as an independent judge.

Each merged particle is split between the two sizes beside it, so that number and mass are kept.
"""

import numpy as np
from scipy.integrate import solve_ivp

PER_OCTAVE = 26


class Sectional:
    def __init__(self, kernel, lowest, highest):
        """On the sizes from 2^lowest to 2^highest."""
        self.size = x = 2 ** (np.arange(lowest * PER_OCTAVE, highest * PER_OCTAVE) / PER_OCTAVE)
        self.edges = x * 2 ** (0.5 / PER_OCTAVE)
        self.rates = kernel(x[:, None], x) * np.ones((len(x), len(x)))
        self.pairs = i, j = np.tril_indices(len(x))
        merged = np.minimum(x[i] + x[j], x[-1])
        self.below = np.minimum(np.searchsorted(x, merged, side="right") - 1, len(x) - 2)
        self.upward = (merged - x[self.below]) / np.diff(x)[self.below]
        self.pair_rates = self.rates[i, j] / (1 + (i == j))

    def exponential(self):
        return -np.diff(np.exp(-self.edges), prepend=1)

    def change(self, time, number):
        events = self.pair_rates * number[self.pairs[0]] * number[self.pairs[1]]
        gain = np.bincount(self.below, events * (1 - self.upward), len(number))
        gain += np.bincount(self.below + 1, events * self.upward, len(number))
        return gain - number * (self.rates @ number)

    def evolve(self, number, time, **options):
        return solve_ivp(self.change, (0, time), number, rtol=1e-5, atol=1e-9, **options).y[:, -1]

    def mass_cdf(self, number, size):
        mass = np.cumsum(number * self.size)
        return np.interp(np.log(size), np.log(self.edges), mass / mass[-1])

    def self_preserving(self, doublings=11):
        """Evolve until the mean size is 2, halve all sizes, and repeat."""

        def doubled(time, number):
            return number @ self.size - 2 * number.sum()

        doubled.terminal = True
        number = self.exponential()
        for _ in range(doublings):
            number = self.evolve(number, 100, events=doubled)
            number[PER_OCTAVE] += number[:PER_OCTAVE].sum()
            number = np.append(number[PER_OCTAVE:], np.zeros(PER_OCTAVE)) / number.sum()
        return number

    def geometric_std(self, number):
        return np.exp(np.sqrt(np.cov(np.log(self.size), aweights=np.abs(number), ddof=0)) / 3)
