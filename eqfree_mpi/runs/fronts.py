"""The share of the mass above a size, between the reported times of a box with growth.

A narrow mode that passes the size makes a brief peak of that share, which those times may miss. But
the mode shows in the distributions before and after, so these are read along the growth's path.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import Box, Growth
from eqfree_mpi.results.distributions import Evolution

#: The parts of each interval between two reported times. A peak that falls within one part
#: is missed, and more parts only cost time.
PARTS = 128
#: The midpoint steps across an interval. Their error only shifts a peak in time.
STEPS = 4
#: No step moves a size further than this, in log s. Evaporation would else overflow.
MAX_MOVE = 2.0


class Fronts(NamedTuple):
    """Each is on (interval, part)."""

    times: Array
    #: The log s at the interval's start, and at its end, of what has the size at those times.
    before: Array
    after: Array

    @classmethod
    def of(cls, box: Box, size: float, reported: Array) -> "Fronts":
        times = np.linspace(reported[:-1], reported[1:], PARTS, endpoint=False).T
        ends = np.zeros((2, *times.shape))
        for row, (start, end) in enumerate(pairwise(reported)):
            for side, way in enumerate(((end, start), (start, end))):
                ends[side, row] = _carried(box, np.log(size), times[row], *way)
        return cls(times, *ends)

    def shares(self, result: Evolution) -> tuple[Array, Array]:
        """All times up to the last reported one, and the share at each."""
        x, cdfs, weights = np.log(result.size), result.mass_cdf, np.arange(PARTS) / PARTS
        rows = [
            (1 - weights) * np.interp(before, x, cdfs[row])
            + weights * np.interp(after, x, cdfs[row + 1])
            for row, (before, after) in enumerate(zip(self.before, self.after, strict=True))
        ]
        shares, is_held = 1 - np.array(rows), (result.mass[:-1] > 0) & (result.mass[1:] > 0)
        # An empty box has no distribution to read.
        shares[~is_held] = result.mass_above[:-1][~is_held, None]
        shares[:, 0] = result.mass_above[:-1]
        return np.append(self.times, result.time[-1]), np.append(shares, result.mass_above[-1])


def _carried(box: Box, log_size: float, times: Array, far: float, goal: float) -> Array:
    """At the goal: the log s of what has this one at these times, which lie on the way from
    `far`."""
    x, moments = np.full(len(times), log_size), np.linspace(far, goal, STEPS + 1)

    def move(at: Array, time: float, durations: Array) -> Array:
        speed = box.total(Growth, np.exp(at), np.array([time]))[0] * np.exp(-at)
        return np.asarray(np.clip(speed * durations, -MAX_MOVE, MAX_MOVE))

    for first, last in pairwise(moments):
        durations, middle = last - times.clip(*sorted((first, last))), (first + last) / 2
        x = x + move(x + move(x, middle, durations) / 2, middle, durations)
    return x
