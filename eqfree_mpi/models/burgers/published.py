"""The scheme as published by Li, Williams, Kevrekidis and Menon (arXiv:1411.0284, §3.3, §4.1).

One resolution, independent jumps on an open interval, a smoothed empirical density, and the pins
M₁ = M_{1+ρ} = 1. docs/paper.md lists what we had to choose where the paper is silent.
"""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers import sticky
from eqfree_mpi.models.burgers.tuning import BURST_TIME, RING_SIZES, SHOCK_TUNING
from eqfree_mpi.models.distributions.spectra import Distribution, density_of
from eqfree_mpi.sampler import Control, FixedPointSampler, Keys, Layout, Plan

#: P, and the limits of N₀.
TRIALS = 8
FIRST_JUMPS, MOST_JUMPS = 1000, 20_000_000
#: Eight bins a decade.
NODES = np.log(10) * np.linspace(-14, 4, 145)
#: The guess keeps the sizes within this factor of its median, so that its support is compact.
GUESS_RANGE = 1e3
#: F per unit of the state. A differencing step then moves F by about 0.03.
UNIT = 0.2

_EDGES = np.exp(np.insert(NODES, 0, 2 * NODES[0] - NODES[1]))
_MEAN_SIZE = (_EDGES[1:] + _EDGES[:-1]) / 2


class Jumps(NamedTuple):
    """Their number per unit length, and the share of that number below each of _EDGES."""

    rate: float
    share: Array


class PublishedProfile(FixedPointSampler[Jumps]):
    """H = R G R. The state is F at the nodes, in units of UNIT, and the output log β."""

    width, particle_range, tuning = len(NODES), RING_SIZES, SHOCK_TUNING
    nodes = log_size = NODES
    layout = Layout(cdf=len(NODES), log_beta=1)

    def __init__(self, rho: float, guess: Distribution) -> None:
        self.rho = rho
        search = np.arange(-700, 700, 0.05)
        median = search[np.searchsorted(guess(search)[0], 0.5)]
        reach = np.log(GUESS_RANGE)
        cdf = guess(median + np.clip(NODES, -reach, reach))[0]
        self._first, _ = _pin(cdf - cdf[0], rho)

    def initial_state(self) -> Array:
        return self.layout.join(cdf=self._first / UNIT)

    def admissible(self, state: Array) -> Array:
        cdf = np.maximum.accumulate(np.clip(self.observe(state), 0, 1))
        return self.layout.join(cdf=cdf / cdf[-1] / UNIT, log_beta=state[self.layout["log_beta"]])

    def lift(self, state: Array, control: Control) -> Jumps:
        """The first R, and the Lévy measure that it gives."""
        number = np.append(0, np.cumsum(_number(_pin(self.observe(state), self.rho)[0])))
        return Jumps(number[-1], number / number[-1])

    def evolve(self, lifted: Jumps, stratum: int, particles: int, keys: Keys) -> Array:
        """G: each trial's empirical Lévy measure, as the mass in each bin per unit length."""
        return np.array([_trial(lifted, particles, int(key)) for key in keys])

    def restrict(self, lifted: Jumps, measures: Array) -> Array:
        return np.cumsum(measures[0])

    def rescale(self, restricted: Array) -> Array:
        """The second R."""
        cdf, shift = _pin(restricted, self.rho)
        beta = BURST_TIME / max(shift, BURST_TIME / 10)
        return self.layout.join(cdf=cdf / UNIT, log_beta=np.log(beta))

    def observe(self, state: Array) -> Array:
        return state[self.layout["cdf"]] * UNIT

    def density(self, state: Array) -> Array:
        return density_of(_smoothed(self.observe(state)), NODES)

    def schedule(self, state: Array, step: int) -> tuple[Plan, bool]:
        """The trials for a step, and whether they would take more jumps than the limit.

        N₀ grows with the number of shocks per unit length, and at least doubles.
        """
        growth = _number(self.observe(state)).sum() / _number(self._first).sum()
        jumps = FIRST_JUMPS * max(growth, 2.0**step)
        plan = Plan(np.array([TRIALS]), np.array([int(np.clip(jumps, FIRST_JUMPS, MOST_JUMPS))]))
        return plan, bool(jumps > MOST_JUMPS)


def _trial(jumps: Jumps, particles: int, key: int) -> Array:
    random = np.random.default_rng(key)
    sizes: Array = np.interp(random.random(particles), jumps.share, _EDGES)
    gaps: Array = random.exponential(1 / jumps.rate, particles)
    length = gaps.sum()
    sizes, gaps = sticky.merge(sizes, gaps, -np.expm1(-BURST_TIME))
    bins = np.ceil((np.log(sizes) - NODES[0]) / (NODES[1] - NODES[0])).astype(np.intp)
    mass = np.bincount(np.clip(bins, 0, len(NODES) - 1), sizes, len(NODES))
    # A trial that collapses to a few shocks has almost no length left, and would swamp all.
    return mass / max(gaps[1:].sum(), length / 10)


def _number(cdf: Array) -> Array:
    return np.maximum(np.diff(cdf, prepend=0), 0) / _MEAN_SIZE


def _smoothed(cdf: Array) -> Distribution:
    """The histogram with a continuous density, by a monotone cubic through its sums."""
    spline = scipy.interpolate.PchipInterpolator(NODES, cdf)

    def at(log_size: Array) -> tuple[Array, Array]:
        values = spline(np.clip(log_size, NODES[0], NODES[-1]))
        return values, 1 - values

    return at


def _pin(cdf: Array, rho: float) -> tuple[Array, float]:
    """R: the rescaling with M₁ = M_{1+ρ} = 1, and the logarithm of its factor."""
    cdf = cdf / cdf[-1]
    shift = float(np.log(np.diff(cdf, prepend=0) @ _MEAN_SIZE**rho)) / rho
    pinned = _smoothed(cdf)(NODES + shift)[0]
    return pinned / pinned[-1], shift
