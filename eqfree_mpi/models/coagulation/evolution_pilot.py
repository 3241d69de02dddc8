"""A small first run of weighted particles, to find where an evolution's bursts should end."""

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.laws import Law
from eqfree_mpi.models.coagulation.weighted import TRIAL_SPLITTING, Fineness, Simulator
from eqfree_mpi.models.coagulation.weighted_evolution import (
    RUNAWAY,
    SLOW,
    Forecast,
    by_octave,
    population_of,
    shares_below,
)
from eqfree_mpi.models.distributions.fine_grid import FineGrid
from eqfree_mpi.models.distributions.tabulated import Cells, lattice

#: The change of a burst: in the logarithm of the number, of the typical size or of the activity.
CHANGE = 0.7
MOST_BURSTS = 100
#: The pilot's particles and tolerance.
PILOT, PILOT_TOL = 2**13, 0.05
#: Where a few large particles outgrow the rest, as rain does, errors shift the time at which they
#: take over. The strictness is this times the greatest d(log N)/d(log t). Tuned on Long's kernel.
SENSITIVITY = 1.7
#: Two Fibonacci numbers in a row.
PAIR_STEP, PAIRS = 17711, 28657


class Beyond(Exception):
    """The time that a run can reach, and why it ends there."""


def forecast(
    law: Law, data: Cells, duration: float, tol: float
) -> tuple[Forecast, FineGrid, list[Array]]:
    """One small realization, in bursts that each change it by about CHANGE. Also gives its grid,
    and F at each of its times."""
    # Under a kernel that grows slowly, the sizes forget their past as they approach a profile.
    gels, steepness, room = law.gels, _steepness(law, data), 30.0
    forgets = steepness < SLOW
    while True:
        top = data.upper[-1] + room
        grid = FineGrid(data, PILOT_TOL, np.inf, 1, top=top, reference=tol)
        simulator = Simulator(law, grid.nodes[0], top, Fineness.of(PILOT_TOL), unit_of(data))
        cdf, readings, times, fading, tries = grid.initial_cdf(), [0.0], [0.0], [0.0], 0
        pace, cdfs = 0.0, [cdf]
        length, highest = _first_burst(simulator, grid, cdf), data.extent(1e-3 * tol)[1]
        while times[-1] < duration and highest < top - 6:
            is_gel_near = gels and length < 1e-3 * times[-1] and len(times) > 12
            if len(times) > MOST_BURSTS or tries > 4 * MOST_BURSTS or is_gel_near:
                why = "the kernel gels" if gels else f"the run has taken {MOST_BURSTS} bursts"
                raise Beyond(times[-1], why)
            length, tries = min(length, duration - times[-1]), tries + 1
            lifted = population_of(simulator, grid, cdf, steepness, length)
            keys = np.array([tries], np.uint64)
            sums = simulator.burst(
                lifted, length, grid.nodes[:-1], 1, PILOT, keys, TRIAL_SPLITTING
            )[0]
            changes = _changes(simulator, grid, cdf, sums)
            if (change := changes.max()) < 1.5 * CHANGE:
                cdf = shares_below(sums)
                cdfs.append(cdf)
                fading.append(fading[-1] + forgets * max(min(changes[0], 2 * changes[1]), 0))
                pace = max(pace, changes[0] * (times[-1] / length + 1))
                readings.append(readings[-1] + max(change, 0.05))
                times.append(duration if length == duration - times[-1] else times[-1] + length)
                highest = max(highest, grid.nodes[np.flatnonzero(np.diff(cdf))[-1] + 1])
            length *= np.clip(CHANGE / max(change, 1e-9), 0.3, 1.3 if gels else 2.5)
        if times[-1] >= duration and highest < top - 6:
            top = highest + 2.5 + 3 * gels
            fall = 0.0 if forgets else max(float(data.log_number() - grid.by_number(cdf)[-1]), 1e-3)
            return (
                Forecast(
                    np.array(readings),
                    np.array(times),
                    np.array(fading),
                    top,
                    fall,
                    max(SENSITIVITY * pace, 1) if steepness > RUNAWAY else 1,
                    steepness,
                ),
                grid,
                cdfs,
            )
        room *= 2


def unit_of(data: Cells) -> float:
    """A size of which the data's are multiples, if there is one."""
    return float(np.exp(lattice(data) or 0))


def table_error(
    law: Law, simulator: Simulator, plan: Forecast, grid: FineGrid, cdfs: list[Array]
) -> float:
    """By how much the table's errors change the number or move the mass, along the pilot's way.
    A kernel with kinks, jumps or narrow bands can make that large."""
    # The pairs are a Fibonacci lattice in the two sizes' quantiles.
    first = (np.arange(PAIRS) + 0.5) / PAIRS
    second, unit = first[np.arange(PAIRS) * PAIR_STEP % PAIRS], lattice(grid.data)

    def sizes(cdf: Array, shares: Array) -> Array:
        drawn = np.exp(np.interp(shares, cdf, grid.nodes) - (unit or 0))
        return drawn if unit is None else np.maximum(np.round(drawn), 1) * np.exp(unit)

    rates = []
    for cdf in cdfs:
        by_number = grid.by_number(cdf)
        partner, own, heavy = (
            sizes(by_number[:-1], second),
            sizes(by_number[:-1], first),
            sizes(cdf, first),
        )
        wrong = [simulator.tabled(size, partner) - law(size, partner) for size in (own, heavy)]
        moves = wrong[0] / 2, 0.4 * wrong[1] * np.minimum(np.log1p(partner / heavy), 1)
        rates.append(np.exp(by_number[-1]) * np.abs(np.mean(moves, axis=1)).max())
    each = np.diff(plan.times) * (np.array(rates[1:]) + rates[:-1]) / 2
    left = np.tril(np.exp(-np.abs(plan.fading[1:, None] - plan.fading[1:])))
    return float((left @ each).max())


def _steepness(law: Law, data: Cells) -> float:
    """The largest power of the size by which K grows, anywhere from the data upwards."""
    x = np.exp(np.arange(data.lower[0], data.upper[-1] + 30))
    return float(np.diff(np.log(law(x, 2.0 * x) + 1e-300)).max())


def _first_burst(simulator: Simulator, grid: FineGrid, cdf: Array) -> float:
    number = by_octave(simulator, grid, cdf)
    return float(number.sum() / max(number @ simulator.ceiling @ number, 1e-300))


def _changes(simulator: Simulator, grid: FineGrid, before: Array, sums: Array) -> Array:
    """The fall of the number, and half the growth of the sizes and the activity, as logarithms."""
    if not sums.sum() > 0:
        return np.full(3, np.inf)
    after = shares_below(sums)
    old, new = (by_octave(simulator, grid, cdf) for cdf in (before, after))
    activity = _activity(simulator, old) + 1e-300 * simulator.sizes
    growth, quickening = np.diff(after - before) @ grid.nodes[1:], new @ activity / (old @ activity)
    return np.array([np.log(old.sum() / new.sum()), growth / 2, np.log(quickening) / 2])


def _activity(simulator: Simulator, number: Array) -> Array:
    """For each octave: its size, times the rate at which it meets a typical unit of mass."""
    rates, mass = np.maximum(simulator.ceiling, simulator.ceiling.T), number * simulator.sizes
    return simulator.sizes * rates[:, np.searchsorted(np.cumsum(mass), mass.sum() / 2)]
