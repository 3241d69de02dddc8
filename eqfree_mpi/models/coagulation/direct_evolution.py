"""Any distribution, evolved in time under a homogeneous kernel.

Sizes grow as a power of time, so bursts must lengthen. They are counted on a clock that guesses
the logarithm of the mean size from the kernel's homogeneity. It only decides where bursts end.
"""

from typing import NamedTuple

import numpy as np
import scipy

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.burgers.banded_evolution import BandedEvolution
from eqfree_mpi.models.coagulation.kernels import LARGEST_BOX, Kernel
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sampler import Keys, SteppingSampler

#: The variance of F in a burst is about this · breadth · the clock's advance, over the particles.
VARIANCE = 0.3
#: A realization errs by about the share of its mass that is in one cluster. This is that error
#: for each unit of breadth, in a realization of the largest size.
FINITE_SIZE = 0.5 / LARGEST_BOX


class Clock:
    """Between τ = N₀ s̄₀^λ t, for the data's number N₀ and mean size s̄₀, and the clock."""

    def __init__(self, kernel: Kernel, data: Cells) -> None:
        self._power = max(1 - kernel.homogeneity, 1e-9)
        log_size = (data.lower + data.upper) / 2 + data.log_number() - np.log(data.mass.sum())
        number = np.cumsum(data.mass * np.exp(-log_size))
        typical = log_size[np.searchsorted(number, number[-1] * (np.arange(256) + 0.5) / 256)]
        # Like sizes may not merge at all, so some unlike ones are always among them.
        self._rate = kernel.mean(np.exp(np.append(typical, np.linspace(-2, 2, 16)))) / 2

    def at(self, tau: Array) -> Array:
        return np.log1p(self._power * self._rate * tau) / self._power

    def tau(self, reading: float) -> float:
        return float(np.expm1(self._power * reading) / (self._power * self._rate))


class Population(NamedTuple):
    """In a unit of volume: the number below each node; and the burst, on the clock."""

    below: Array
    start: float
    end: float


class DirectEvolution(SteppingSampler[Population]):
    """The state is the clock's reading, and then a state on the grid of `BandedEvolution`."""

    particle_range = (2**9, LARGEST_BOX)
    too_biased = "the solution is too sharp for the grid, or too broad for one realization"

    def __init__(self, kernel: Kernel, data: Cells, grid: BandedEvolution) -> None:
        self._kernel, self._clock, self._grid = kernel, Clock(kernel, data), grid
        self.nodes, self.width = grid.nodes, len(grid.nodes)
        # Within the simulation, sizes and numbers are in units of the data's own.
        self._edges = np.exp(grid.nodes + data.log_number())

    def initial_state(self) -> Array:
        return np.append(0.0, self._grid.initial_state())

    def admissible(self, state: Array) -> Array:
        return np.append(state[0], self._grid.admissible(state[1:]))

    def lift(self, state: Array) -> Population:
        below = np.append(0, np.cumsum(self._numbers(state)))
        return Population(below, state[0], state[0] + state[-1])

    def evolve(self, lifted: Population, stratum: int, particles: int, keys: Keys) -> Array:
        """Gives the mass up to each node, in a unit of volume. The last takes all above it."""
        volume = particles / lifted.below[-1]
        time = self._clock.tau(lifted.end) - self._clock.tau(lifted.start)
        measures = np.empty((len(keys), self.width))
        for row, key in zip(measures, keys, strict=True):
            random = np.random.default_rng(int(key))
            # Within a cell, 1/s is linear in the number below s.
            places = (np.arange(particles) + random.random(particles)) / volume
            sizes = 1 / np.interp(places, lifted.below, 1 / self._edges)
            sizes = np.sort(self._kernel.coagulate(sizes, time / volume, random))
            mass = np.append(0, np.cumsum(sizes)) / volume
            row[:] = np.append(mass[np.searchsorted(sizes, self._edges[:-1])], mass[-1])
        return measures

    def restrict(self, lifted: Population, measures: Array) -> Array:
        return np.r_[lifted.end, measures[0] / measures[0, -1], 0]

    def observe(self, state: Array) -> Array:
        return state[1:-1]

    def bias(self, state: Array) -> Array:
        cdf = self.observe(state)
        finite_size = FINITE_SIZE * self.breadth(state) * np.minimum(4 * np.abs(1 - cdf), 1)
        return self._grid.bias(state[1:]) + finite_size

    def unit_variance(self, state: Array) -> Array:
        return np.array([VARIANCE * self.breadth(state) * state[-1]])

    def density(self, cdf: Array) -> Array:
        return self._grid.density(cdf)

    def breadth(self, state: Array) -> float:
        """The mean size by mass over the mean size by number."""
        return float(self._numbers(state).sum() * (np.diff(self.observe(state)) @ self._edges[1:]))

    def check_breadth(self, tol: float) -> None:
        if (breadth := self.breadth(self.initial_state())) > tol / FINITE_SIZE:
            raise InputError(
                f"the data is too broad for direct simulation to the tolerance {tol:g}: its mean "
                f"size by mass is {breadth:.3g} times that by number, and the limit is "
                f"{tol / FINITE_SIZE:.3g}, in proportion to the tolerance"
            )

    def _numbers(self, state: Array) -> Array:
        return (
            np.diff(self.observe(state))
            * scipy.special.exprel(-np.diff(self.nodes))
            / self._edges[:-1]
        )
