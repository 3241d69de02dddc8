"""Weighted particles under all processes of a box.

The processes are kept only as tables, so a simulator can be sent to other ranks.
"""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Box, Breakup, Growth, Loss, Source
from eqfree_mpi.models.coagulation.rates import History
from eqfree_mpi.models.coagulation.weighted import LOG_2, MAX_SPLITTING, Fineness, Simulator
from eqfree_mpi.models.csrc import _coagulation
from eqfree_mpi.models.distributions.polyline import subdivided
from eqfree_mpi.sampler import Integers

#: The importance of the mass in the choice of the weights, beside that of the number. It is that of
#: a closed box.
MASS_IMPORTANCE = 0.7
#: At the finest, to an octave: the cells of the rates' table, and the rows of the fragments'.
RATE_CELLS, FRAGMENT_ROWS = 32, 4
#: With fewer cells to an octave, the kernel's table would be most of the cruder run's bias.
MIN_KERNEL_CELLS = 16
#: At the finest: the intervals of the fragments' quantiles, and those of a burst's births.
QUANTILES, BIRTH_INTERVALS = 512, 64
#: The most by which a substep of growth changes a size, over √tol. The midpoint rule then errs by
#: under a twentieth of the tolerance in each e-fold of growth.
GROWTH_STEP = 0.5


class Cohorts(NamedTuple):
    """Each has its particles evenly between two sizes."""

    lower: Array
    upper: Array
    number: Array


class BoxBurst(NamedTuple):
    start: float
    end: float
    #: Of the splitting between collisions and all else, for a simulator of the coarseness 2.
    steps: int
    #: The number and the mass for which the weights are chosen.
    number: float
    mass: float


class Prepared(NamedTuple):
    """What all realizations of a burst share. Its times count from the burst's start."""

    half_step: float
    exposure: Array
    rates: Array
    #: By octave, for a realization of one particle.
    weight: Array
    #: On (interval and cell): their sizes, their times, and the running sum of simulated births.
    birth_sizes: Array
    birth_times: Array
    births_below: Array


class BoxSimulator:
    """Its `coarseness` is 1 or 2. The second has every approximation at least twice as crude, and
    so shows the bias of the first."""

    def __init__(
        self,
        box: Box,
        low: float,
        high: float,
        end: float,
        tol: float,
        coarseness: int,
        unit: float,
        sharp: float,
    ) -> None:
        """Sizes run from exp(low) to exp(high), and an octave starts at `unit`. Particles below
        exp(sharp) take their partners singly, which keeps atoms on their sizes."""
        self.coarseness, square, collisions = coarseness, coarseness**2, box.collisions
        fine = Fineness.of(tol / 2)
        # A smooth kernel's table errs as the square of its cells, and any other as their width.
        cells = max(fine.cells, MIN_KERNEL_CELLS) // (
            coarseness if collisions.law.is_smooth else square
        )
        fineness = Fineness(cells, coarseness * fine.group_growth, coarseness * fine.substep_growth)
        self.has_outlet = high >= box.log_max_size
        if self.has_outlet:
            # The last octave, in which nothing happens, then starts just above the outlet.
            unit, high = np.exp(box.log_max_size + 1e-9), box.log_max_size - 1.5 * LOG_2
            low = min(low, high - LOG_2)
        self.collider = collider = Simulator(collisions.law, low, high, fineness, unit)
        self.least, self.top = (
            np.exp(collider.low),
            np.exp(collider.low) * 2.0 ** (collider.octaves - 1),
        )
        self._is_single = collider.low + np.log(collider.sizes / 2) < sharp
        self._most_growth = GROWTH_STEP * coarseness * np.sqrt(tol)
        self._scale = collisions.scale * (not collisions.law.is_zero)
        self._kernel_rate = collisions.rate.history(np.ones(1))
        self._cells = RATE_CELLS // square
        self._rates, self._fragments = self._rate_history(box, end), self._fragment_table(box)
        self._sources = [(s.cells.by_number(), s.history) for s in box.of(Source)]

    def prepared(self, burst: BoxBurst) -> Prepared:
        steps, duration = burst.steps * 2 // self.coarseness, burst.end - burst.start
        times = np.linspace(burst.start, burst.end, 2 * steps + 1)
        exposure = self._scale * np.diff(self._kernel_rate.integral(times[::2])[:, 0])
        rates, half_step = self._rates.rates, duration / (2 * steps)
        if len(rates) > 1:
            rates = np.diff(self._rates.integral(times), axis=0) / (half_step or 1)
        sizes = self.least * self.collider.sizes
        weight = (1 + MASS_IMPORTANCE) / (1 / burst.number + MASS_IMPORTANCE * sizes / burst.mass)
        parts = -(-BIRTH_INTERVALS // self.coarseness // (2 * steps))
        births = self._births(subdivided(times, parts), weight)
        return Prepared(half_step, exposure, np.ascontiguousarray(rates), weight, *births)

    def run(
        self, lifted: Cohorts, burst: Prepared, particles: int, key: int
    ) -> tuple[Array, Array] | None:
        """One realization: the sizes at the end, and the real particles for which each stands. None
        if splitting made more particles than the limit allows."""
        random, collider, weight = np.random.default_rng(key), self.collider, burst.weight
        own = weight[self.octave_of((lifted.lower + lifted.upper) / 2)]
        which, part = _stratified(np.cumsum(lifted.number / own), particles, random)
        size = lifted.lower[which] + part * (lifted.upper - lifted.lower)[which]
        start = np.column_stack([np.maximum(size / self.least, 1), own[which], 0 * size])

        which, part = _stratified(burst.births_below, particles, random)
        (lower, upper), (first, last) = burst.birth_sizes[:, which], burst.birth_times[:, which]
        size = np.maximum((lower + random.random(len(which)) * (upper - lower)) / self.least, 1)
        births = np.column_stack(
            [size, weight[self.octave_of((lower + upper) / 2)], first + part * (last - first)]
        )
        births = births[np.argsort(births[:, 2], kind="stable")]

        group, rate = collider.proposals(weight, self._is_single)
        rules = collider.chance, collider.ceiling, rate, weight, group
        tables = burst.exposure / particles, burst.rates, self._fragments, start, births
        counts = collider.cells, self._cells, self._fragments.shape[1], MAX_SPLITTING * particles
        lengths = burst.half_step, self._most_growth, collider.substep_growth
        found = _coagulation.box(*rules, *tables, *counts, *lengths, int(random.integers(2**63)))
        if found is None:
            return None
        size = self.least * np.frombuffer(found)
        size = size[size < self.top] if self.has_outlet else size
        return size, weight[self.octave_of(size)] / particles

    def octave_of(self, size: Array) -> Array:
        return np.asarray((np.frexp(size / self.least)[1] - 1).clip(0, self.collider.octaves - 1))

    def paces(self, burst: BoxBurst, number: Array) -> tuple[Array, Array, float]:
        """For these numbers in each octave: the rates at which a particle changes by collisions and
        by all else; and the total variation of the rates in the burst, as a share."""
        ceiling, sizes = self.collider.ceiling, self.collider.sizes
        effect = (ceiling + np.triu(ceiling.T, 1)) * np.minimum(sizes / sizes[:, None], 1)
        kernel, own = (
            each.within(burst.start, burst.end) for each in (self._kernel_rate, self._rates)
        )
        own = own.reshape(len(own), len(sizes), -1, 3)[:, :, self._cells // 2] / np.outer(
            sizes, [1, 0, 0]
        ).clip(1)
        variations = (
            np.abs(np.diff(x, axis=0)).sum(axis=0) / (np.abs(x).max(axis=0) + 1e-300)
            for x in (kernel, own)
        )
        others = np.abs(own).sum(axis=2).max(axis=0)
        return (
            self._scale * kernel.max() * (effect @ number),
            others,
            max(x.max() for x in variations),
        )

    def _rate_history(self, box: Box, end: float) -> History:
        """Its columns are by octave, cell and rate, with ds/dt in the simulator's unit. What
        shrinks to the least size stays there, until it vanishes."""
        octaves = 2.0 ** np.arange(self.collider.octaves)[:, None]
        size = self.least * (octaves * np.linspace(1, 2, self._cells + 1)).ravel()
        # Without the reversals, the least size would go on growing after all others have turned.
        times = np.union1d(box.knots(end, Growth, Breakup, Loss), box.reversals(end))
        rates = np.stack([box.total(kind, size, times) for kind in (Growth, Loss, Breakup)], axis=2)
        rates[..., 0] /= self.least
        rates[:, 0, 0], rates[:, : self._cells + 1, 2] = rates[:, 0, 0].clip(0), 0
        rates[:, 0, 1] += box.vanishing(size[0], times)
        rows = len(times) if np.ptp(rates, axis=0).any() else 1
        return History(times[:rows], rates[:rows].reshape(rows, -1))

    def _fragment_table(self, box: Box) -> Array:
        """On (octave, row): the quantiles, and the number that conserves the mass."""
        rows, levels = (
            FRAGMENT_ROWS // self.coarseness,
            np.linspace(0, 1, QUANTILES // self.coarseness**2 + 1),
        )
        octaves = self.collider.octaves
        if not (breakups := box.of(Breakup)):
            return np.full((octaves, 1, 3), 0.5)
        (breakup,) = breakups
        parents = self.least * np.outer(
            2.0 ** np.arange(octaves), 1 + (np.arange(rows) + 0.5) / rows
        )
        shares = np.array([breakup.fragments.quantiles(each, levels) for each in parents.ravel()])
        means = (shares[:, 1:] + shares[:, :-1]).mean(axis=1) / 2
        return np.column_stack([shares, 1 / means]).reshape(octaves, rows, -1)

    def _births(self, times: Array, weight: Array) -> tuple[Array, Array, Array]:
        columns = [np.zeros((5, 0))]
        for cells, history in self._sources:
            # A source of one size has room for all the knots of its rate.
            inside = history.times[(history.times > times[0]) & (history.times < times[-1])]
            own = np.union1d(times, inside) if len(cells.mass) == 1 else times
            lower, upper = np.exp(cells.lower), np.exp(cells.upper)
            counts = (
                np.diff(history.integral(own), axis=0)
                * cells.mass
                / weight[self.octave_of((lower + upper) / 2)]
            )
            parts = lower, upper, own[:-1, None] - own[0], own[1:, None] - own[0], counts.clip(0)
            columns.append(np.reshape(np.broadcast_arrays(*parts), (5, -1)))
        table = np.hstack(columns)
        return table[:2], table[2:4], table[4].cumsum()


def _stratified(
    below: Array, particles: int, random: np.random.Generator
) -> tuple[Integers, Array]:
    """The cells of evenly spread draws from a running sum, and their places in those."""
    total = below[-1] if len(below) else 0.0
    count = int(total * particles) + 1
    levels = (np.arange(count) + random.random(count)) / particles
    which = below.searchsorted(levels := levels[levels < total], "right")
    starts = np.append(0, below)[which]
    return which, (levels - starts) / (below[which] - starts)
