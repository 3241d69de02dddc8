"""Any distribution, evolved in time under any kernel, by bursts of weighted particles."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.weighted import (
    LARGEST_CROWD,
    LOG_2,
    Population,
    Simulator,
    checked,
)
from eqfree_mpi.models.distributions.fine_grid import FineGrid
from eqfree_mpi.models.distributions.tabulated import Cells
from eqfree_mpi.sampler import Keys, Plan, SteppingSampler

#: The change of a burst: in the logarithm of the number, of the typical size or of the activity.
CHANGE = 0.7
MOST_BURSTS = 100
#: After so many collisions in a burst, next to nothing of an atom is left.
MANY_HITS = 20
#: Powers of the size: a kernel grows slowly below the first, and runs away above the second.
SLOW, RUNAWAY = 0.5, 1.05
#: The pilot's particles and tolerance, and the factor by which a burst may multiply the particles.
PILOT, PILOT_TOL, PILOT_SPLITTING = 2**13, 0.05, 12
#: The variance of F in a burst is at least about this times its change, over the particles.
VARIANCE = 0.2
#: The bias of the simulator's groups, turns and table, over the tolerance: under a kernel that
#: grows slowly, and under any other.
OWN_BIAS = 0.05, 0.3
#: Where a few large particles outgrow the rest, as rain does, errors shift the time at which they
#: take over. The strictness is this times the greatest d(log N)/d(log t). Tuned on Long's kernel.
SENSITIVITY = 1.7
#: A realization errs by up to this much, over its particles: for each of the last four units of
#: change, and for each e-fold by which the number has fallen. Under a kernel that grows slowly,
#: only the last two units count.
FINITE_SIZE = 2.0, 12.0


class Forecast(NamedTuple):
    """What a small first run has found. It decides where bursts end, and nothing of the answer."""

    #: On a clock that counts the changes; and the times at those readings.
    readings: Array
    times: Array
    #: By then, noise from the start has faded by the exponential of minus this.
    fading: Array
    #: The log s that the particles will not pass.
    top: float
    #: The e-folds by which the number falls; or 0, if the kernel grows slowly.
    fall: float
    #: The grid and the simulator need the tolerance over this, as a runaway amplifies their errors.
    strictness: float
    #: The largest power of the size by which the kernel grows.
    steepness: float


class Beyond(Exception):
    """The time that a run can reach, and why it ends there."""


class Stage(NamedTuple):
    population: Population
    #: The burst's length, and the clock's reading at its end.
    time: float
    end: float


class WeightedEvolution(SteppingSampler[Stage]):
    """The state is the clock's reading, F at the grid's nodes, and the length of the next burst.
    The answer is F, the number distribution and the logarithm of the total number."""

    too_biased = "the solution has sharper features than the grid resolves"

    def __init__(
        self, simulator: Simulator, grid: FineGrid, forecast: Forecast, outputs: Array, tol: float
    ) -> None:
        """`outputs` are the clock's readings at the times to report."""
        self.simulator, self.grid, self.forecast = simulator, grid, forecast
        self.width, self._tol, self._outputs = len(grid.nodes), tol, outputs
        # The smallest particles count by their number, however little mass they have.
        self.magnitude = 2 ** np.floor(np.minimum(grid.nodes + grid.data.log_number(), 0) / LOG_2)
        least = self._finite_size(max(forecast.readings[-1], 1)) / (
            (0.12 if forecast.fall else 0.06) * tol
        )
        least = 2 ** min(round(np.log2(least)), 20)
        self.particle_range = least, max(least, LARGEST_CROWD)
        # A checkpoint keeps the clock too, since another machine's pilot may differ.
        self.nodes = np.concatenate([grid.nodes, [np.nan], *forecast[:3]])

    def initial_state(self) -> Array:
        return np.concatenate([[0], self.grid.initial_cdf(), [0]])

    def admissible(self, state: Array) -> Array:
        return np.concatenate([state[:1], self.grid.admissible(state[1:-1]), state[-1:]])

    def lift(self, state: Array) -> Stage:
        forecast, end = self.forecast, state[0] + state[-1]
        time = float(np.ptp(np.interp([state[0], end], forecast.readings, forecast.times)))
        population = _population(self.simulator, self.grid, state[1:-1], forecast.steepness, time)
        return Stage(population, time, end)

    def evolve(self, lifted: Stage, stratum: int, particles: int, keys: Keys) -> Array:
        """Gives the mass up to each node from the one before. The last takes all above it too."""
        bins = self.grid.nodes[:-1], 1
        return checked(self.simulator.burst(lifted.population, lifted.time, *bins, particles, keys))

    def restrict(self, lifted: Stage, measures: Array) -> Array:
        return np.concatenate([[lifted.end], _shares_below(measures[0]), [0]])

    def observe(self, state: Array) -> Array:
        return np.append(state[1:-1], self.grid.by_number(state[1:-1]))

    def bias(self, state: Array) -> Array:
        """That of the grid, of the grouping, and of the realizations' finite size."""
        cdf, reading = state[1:-1], state[0]
        own = OWN_BIAS[self.forecast.fall > 0] * self._tol * min(reading / 2, 1)
        # The kernel's table has a limit, so beyond that it does not get finer with the tolerance.
        if (strictness := self.forecast.strictness) > 1:
            own += max(0.08 * strictness / self.simulator.cells**2 - 0.15 * self._tol, 0)
        own += self._finite_size(reading) / self.particle_range[0]
        return np.append(self.grid.bias(cdf, own), self.grid.number_bias(cdf, own))

    def unit_variance(self, state: Array) -> Array:
        """A burst whose noise fades before the next output needs fewer particles."""
        end = min(state[0] + state[-1], self._outputs[-1])
        output = self._outputs[np.searchsorted(self._outputs, end - 1e-6)]
        now, then = np.interp([end, output], self.forecast.readings, self.forecast.fading)
        return np.array([VARIANCE * state[-1] * max(np.exp(now - then), 0.1)])

    def plan(self, samples: Array, realizations: int) -> Plan:
        """The replicas give the error bar, so one realization is enough."""
        return super().plan(
            samples, min(realizations, int(samples[0] / self.particle_range[0]) + 1)
        )

    def _finite_size(self, reading: float) -> float:
        fall = self.forecast.fall * min(reading / self.forecast.readings[-1], 1)
        return float(np.dot(FINITE_SIZE, [min(reading, 4 if fall else 2), fall]))


def _shares_below(masses: Array) -> Array:
    below = np.cumsum(masses)
    return np.asarray(below / below[-1])


def _activity(simulator: Simulator, number: Array) -> Array:
    """For each octave: its size, times the rate at which it meets a typical unit of mass."""
    rates, mass = np.maximum(simulator.ceiling, simulator.ceiling.T), number * simulator.sizes
    return simulator.sizes * rates[:, np.searchsorted(np.cumsum(mass), mass.sum() / 2)]


def _by_octave(simulator: Simulator, grid: FineGrid, cdf: Array) -> Array:
    octave = simulator.octave_of((grid.nodes[1:] + grid.nodes[:-1]) / 2)
    return np.bincount(octave, grid.numbers(cdf), simulator.octaves).astype(np.float64)


def _population(
    simulator: Simulator, grid: FineGrid, cdf: Array, steepness: float, time: float
) -> Population:
    """Particles go to the number and to the mass. Under a kernel that runs away, most go to the
    mass's tail, whose few particles will outgrow the rest."""
    number, sizes = _by_octave(simulator, grid, cdf), simulator.sizes
    tail = np.cumsum((number * sizes)[::-1])[::-1] / (number @ sizes)
    far = sizes * (np.sqrt(tail * (np.append(tail[1:], 0) + tail / 100)) + 1e-5) ** -0.6
    share = 3.0 * (steepness > RUNAWAY)
    density = 1 / number.sum() + 0.7 * sizes / (number @ sizes) + share * far / (number @ far)
    # A drift would move atoms off their sizes. It waits until they are summed or hit past telling.
    is_sharp = simulator.low + np.log(sizes / 2) < grid.largest_sum
    is_sharp |= time * simulator.ceiling @ number < MANY_HITS
    return simulator.lift(grid.nodes, grid.numbers(cdf), density, is_sharp & bool(len(grid.atoms)))


def forecast(law: Law, data: Cells, duration: float, tol: float) -> Forecast:
    """One small realization, in bursts that each change it by about CHANGE."""
    # Under a kernel that grows slowly, the sizes forget their past as they approach a profile.
    gels, steepness, room = law.gels, _steepness(law, data), 30.0
    forgets = steepness < SLOW
    while True:
        top = data.upper[-1] + room
        grid = FineGrid(data, PILOT_TOL, np.inf, 1, top=top, reference=tol)
        simulator = Simulator(law, grid.nodes[0], top, PILOT_TOL)
        cdf, readings, times, fading, tries = grid.initial_cdf(), [0.0], [0.0], [0.0], 0
        pace = 0.0
        length, highest = _first_burst(simulator, grid, cdf), data.extent(1e-3 * tol)[1]
        while times[-1] < duration and highest < top - 6:
            if len(times) > MOST_BURSTS or (gels and length < 1e-3 * times[-1] and len(times) > 12):
                why = "the kernel gels" if gels else f"the run has taken {MOST_BURSTS} bursts"
                raise Beyond(times[-1], why)
            length, tries = min(length, duration - times[-1]), tries + 1
            lifted = _population(simulator, grid, cdf, steepness, length)
            keys = np.array([tries], np.uint64)
            sums = simulator.burst(
                lifted, length, grid.nodes[:-1], 1, PILOT, keys, PILOT_SPLITTING
            )[0]
            changes = _changes(simulator, grid, cdf, sums)
            if (change := changes.max()) < 1.5 * CHANGE:
                cdf = _shares_below(sums)
                fading.append(fading[-1] + forgets * max(min(changes[0], 2 * changes[1]), 0))
                pace = max(pace, changes[0] * (times[-1] / length + 1))
                readings.append(readings[-1] + max(change, 0.05))
                times.append(duration if length == duration - times[-1] else times[-1] + length)
                highest = max(highest, grid.nodes[np.flatnonzero(np.diff(cdf))[-1] + 1])
            length *= np.clip(CHANGE / max(change, 1e-9), 0.3, 1.3 if gels else 2.5)
        if times[-1] >= duration and highest < top - 6:
            top = highest + 2.5 + 3 * gels
            fall = 0.0 if forgets else max(float(data.log_number() - grid.by_number(cdf)[-1]), 1e-3)
            return Forecast(
                np.array(readings),
                np.array(times),
                np.array(fading),
                top,
                fall,
                max(SENSITIVITY * pace, 1) if steepness > RUNAWAY else 1,
                steepness,
            )
        room *= 2


def _steepness(law: Law, data: Cells) -> float:
    """The largest power of the size by which K grows, anywhere from the data upwards."""
    x = np.exp(np.arange(data.lower[0], data.upper[-1] + 30))
    return float(np.diff(np.log(law(x, 2.0 * x) + 1e-300)).max())


def _first_burst(simulator: Simulator, grid: FineGrid, cdf: Array) -> float:
    number = _by_octave(simulator, grid, cdf)
    return float(number.sum() / max(number @ simulator.ceiling @ number, 1e-300))


def _changes(simulator: Simulator, grid: FineGrid, before: Array, sums: Array) -> Array:
    """The fall of the number, and half the growth of the sizes and the activity, as logarithms."""
    if not sums.sum() > 0:
        return np.full(3, np.inf)
    after = _shares_below(sums)
    old, new = (_by_octave(simulator, grid, cdf) for cdf in (before, after))
    activity = _activity(simulator, old) + 1e-300 * simulator.sizes
    growth, quickening = np.diff(after - before) @ grid.nodes[1:], new @ activity / (old @ activity)
    return np.array([np.log(old.sum() / new.sum()), growth / 2, np.log(quickening) / 2])
