"""Rates that jump at some size, as a grid has to see them.

A pivot stands for its whole cell. If it took the rate of its own side alone, the jump would move to
an edge of that cell. That error is erratic, and two grids could share it by chance. So the cell of
a jump gets the mean of both sides.
"""

from dataclasses import replace

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.models.coagulation.processes import (
    Box,
    Breakup,
    Growth,
    Loss,
    Process,
    telling_times,
)
from eqfree_mpi.models.coagulation.rates import JUMP_CONTRAST, KNOT_ACCURACY, Rate
from eqfree_mpi.models.distributions.features import PROBE

#: These leave a millionth of the probes' spacing.
BISECTIONS = 20


def averaged_over_jumps(box: Box, low: float, high: float, step: float, end: float) -> Box:
    """For a grid of this step between these log s, and times up to the end."""

    def averaged(process: Process) -> Process:
        if not isinstance(process, Growth | Breakup | Loss) or process.rate.is_smooth:
            return process
        rate = process.rate
        found = [_jumps(rate, low, high, time) for time in telling_times(rate, end).tolist()]
        if not len(sides := np.unique(np.vstack(found), axis=0)):
            return process
        return replace(process, rate=_averaged(rate, sides, step, isinstance(process, Growth)))

    return replace(box, processes=tuple(map(averaged, box.processes)))


def _jumps(rate: Rate, low: float, high: float, time: float) -> Array:
    """On (jump, side): the log s just below it and just above."""
    x = PROBE * np.arange(low // PROBE, high // PROBE + 2)
    values = rate(np.exp(x), time)
    changes = np.abs(np.diff(values))
    around = np.pad(changes, 1, "reflect")
    is_sudden = changes > JUMP_CONTRAST * np.maximum(around[2:], around[:-2])
    is_sudden &= changes > KNOT_ACCURACY * np.abs(values[1:])
    pairs = np.flatnonzero(is_sudden)[:, None] + [0, 1]
    sides, values, rows = x[pairs], values[pairs], np.arange(len(pairs))
    for _ in range(BISECTIONS * bool(len(pairs))):
        middle = sides.mean(axis=1)
        value = rate(np.exp(middle), time)
        alike = np.abs(values - value[:, None]).argmin(axis=1)
        sides[rows, alike], values[rows, alike] = middle, value
    # A steep but smooth flank has vanished by now.
    return np.asarray(sides[np.ptp(values, axis=1) > changes[is_sudden] / 2])


def _averaged(rate: Rate, sides: Array, step: float, is_speed: bool) -> Rate:
    """A speed has the harmonic mean, which keeps the time in which a particle crosses the cell."""

    def function(size: Array, time: float) -> Array:
        values, (below, above) = (
            rate(size, time),
            rate(np.exp(sides.T.ravel()), time).reshape(2, -1),
        )
        beyond = (np.log(size)[..., None] - sides.mean(axis=1)) / step
        # The share of each cell that lies on the other side; negative if that is the lower.
        shares = np.where(beyond > 0, -1, 1) * np.maximum(0.5 - np.abs(beyond), 0)
        if not is_speed:
            return np.asarray(np.maximum(values + shares @ (above - below), np.minimum(values, 0)))
        # Where the speed vanishes or changes its sign, no particle crosses.
        crossed = below * above > 0
        delay = values * (shares[..., crossed] @ (1 / above[crossed] - 1 / below[crossed]))
        return np.asarray(values / np.maximum(1 + delay, 0.5))

    return replace(rate, function=function)
