"""A rate that may depend on a particle's size and on the time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array
from eqfree_mpi.models.distributions.polyline import simplified, subdivided
from eqfree_mpi.sampler import Integers

#: A function is probed at so many even times. A pulse that fits between two of them is missed,
#: and each probe costs a call.
TIME_PROBES = 2049
#: Its knots are sought at up to so many sizes, whose courses in time differ. A band that sweeps the
#: sizes has more, but these then have knots all along its way.
MAX_COURSES = 32
#: Between its knots a function is linear in time to this share of its value. The schemes subdivide
#: the knots, so a smaller share would only enlarge their tables.
KNOT_ACCURACY = 1e-4
#: The limit on all probes. A wave with the most turns that are allowed needs half of them.
MAX_PROBES = 2**17
#: A value counts as at least this share of the largest. A faint tail in time is followed that far,
#: since it may be all that an empty box gets.
LEAST_SCALE = 1e-20
#: The same for a rate that changes its sign, whose knots would crowd about every zero.
LEAST_SIGNED_SCALE = 1e-2
#: A jump is located to this share of the run. Time steps are still well above rounding there.
JUMP_WIDTH = 1e-9
#: A change between two probes may be a jump if it is so many times that of both neighbours.
JUMP_CONTRAST = 2.0
#: A function that turns more often is noise, or has fewer than four probes between two turns.
MAX_TURNS = TIME_PROBES // 4
#: A rate's history has so many parts of each interval between its knots, which makes its error 16
#: times as small. A rate that depends on the size has only the knots.
HISTORY_PARTS = 4
#: A smaller relative change is a formula's rounding.
ROUNDING = 1e-13


def _no_times() -> Array:
    return np.zeros(0)


class History:
    """Rates on (time, size), which are linear between the times and constant after the last. Unlike
    a `Rate`, it holds no function, and so can be sent to other ranks."""

    def __init__(self, times: Array, rates: Array) -> None:
        """The times start at 0."""
        self.times, self.rates = times, np.array(rates)
        steps = np.diff(times)[:, None] * (rates[1:] + rates[:-1]) / 2
        self._sums = np.vstack([0 * rates[0], steps.cumsum(axis=0)])

    def at(self, times: Array) -> Array:
        place = np.interp(times, self.times, np.arange(len(self.times)))
        row = place.astype(int)
        after = np.minimum(row + 1, len(self.times) - 1)
        return np.asarray(
            self.rates[row] + (place - row)[:, None] * (self.rates[after] - self.rates[row])
        )

    def integral(self, times: Array) -> Array:
        """From 0 to each time."""
        row = self.times.searchsorted(times, "right") - 1
        elapsed = (times - self.times[row])[:, None]
        return np.asarray(self._sums[row] + elapsed * (self.rates[row] + self.at(times)) / 2)

    def within(self, start: float, end: float) -> Array:
        """The rates at these two times, and at its own between them."""
        return self.at(np.unique(np.append(self.times.clip(start, end), end)))


@dataclass(frozen=True)
class Rate:
    """In the units of the data and of the times."""

    #: From an array of sizes and one time to an array of the same shape.
    function: Callable[[Array, float], Array]
    #: Whether it may depend on the size; and whether it is known to have no kink or jump there.
    by_size: bool = True
    is_smooth: bool = False
    #: Times between which it is all but linear. There are none if it is constant in time.
    knots: Array = field(default_factory=_no_times)
    #: The knots at which it turns or jumps, and across which no time step may therefore go.
    breaks: Array = field(default_factory=_no_times)

    @classmethod
    def constant(cls, value: float) -> "Rate":
        return cls(lambda size, time: np.full(size.shape, value), by_size=False, is_smooth=True)

    @property
    def varies(self) -> bool:
        return bool(len(self.knots))

    def __call__(self, size: Array, time: float) -> Array:
        return self.function(size, time)

    def at(self, time: float) -> float:
        """For a rate that does not depend on the size."""
        return float(self.function(np.ones(1), time)[0])

    def table(self, size: Array, times: Array) -> Array:
        """On (time, size). It must not be written to."""
        size_probes = size if self.by_size else np.ones(1)
        moments = times.tolist() if self.varies else [0.0]
        values = np.array([self.function(size_probes, time) for time in moments])
        return np.broadcast_to(values, (len(times), len(size)))

    def history(self, size: Array) -> History:
        """It has one column for all sizes, if it does not depend on them."""
        size, parts = (size, 1) if self.by_size else (np.ones(1), HISTORY_PARTS)
        times = subdivided(np.union1d(0, self.knots.clip(0)), parts)
        return History(times, self.table(size, times))

    def times(self, factor: Callable[[Array], Array]) -> "Rate":
        """Multiplied by a smooth function of the size."""
        function = self.function
        return replace(self, function=lambda s, time: factor(s) * function(s, time), by_size=True)

    def scaled(self, factor: float) -> "Rate":
        function = self.function
        return replace(self, function=lambda size, time: factor * function(size, time))

    def resized(self, factor: float) -> "Rate":
        """For sizes in a unit that is larger by this factor."""
        function = self.function
        return replace(self, function=lambda size, time: function(factor * size, time))

    def probed(self, size: Array, end: float, name: str) -> "Rate":
        """With the knots and breaks that its function shows at these sizes, up to the end."""
        times = np.linspace(0, end, TIME_PROBES)
        values = np.array([self.function(size, time) for time in times.tolist()])
        if np.all(np.ptp(values, axis=0) <= ROUNDING * np.abs(values[0])):
            return self
        telling = _telling_columns(values)
        size, values = size[telling], values[:, telling]
        scale = np.abs(values).max(axis=0) + 1e-280
        changes = np.pad((np.abs(np.diff(values, axis=0)) / scale).max(axis=1), 1, "reflect")
        usual = np.maximum(changes[2:], changes[:-2]).clip(ROUNDING)
        is_sudden = changes[1:-1] > JUMP_CONTRAST * usual
        sides = [
            self._jump(size, times[k], times[k + 1], scale, end) for k in np.flatnonzero(is_sudden)
        ]
        times, first = np.unique(np.append(times, sides), return_index=True)
        values = np.vstack([values, *(self.function(size, t) for t in np.ravel(sides))])[first]
        times, values = self._resolved(size, times, values, name)
        scale = np.abs(values).max(axis=0) + 1e-280
        least = scale * (LEAST_SIGNED_SCALE if values.min() < 0 else LEAST_SCALE)
        kept = simplified(times, values, KNOT_ACCURACY * (np.abs(values) + least))
        rises = np.diff(values[kept], axis=0)
        signs = np.sign(rises) * (np.abs(rises) > ROUNDING * np.abs(values[kept][1:]))
        turns = times[kept][1:-1][(signs[1:] != signs[:-1]).any(axis=1)]
        if len(turns) > MAX_TURNS:
            raise InputError(f"the {name} changes too often in time; end sooner, or smooth it")
        breaks = np.union1d(turns, np.intersect1d(sides, times[kept]))
        return replace(self, knots=times[kept], breaks=breaks)

    def _resolved(self, size: Array, times: Array, values: Array, name: str) -> tuple[Array, Array]:
        """With more probes wherever these bend, so that a pulse that shows at all is seen whole."""
        while len(times) < MAX_PROBES:
            gaps = np.diff(times)
            slopes = np.diff(values, axis=0) / (np.abs(values).max(axis=0) + 1e-280) / gaps[:, None]
            bends = np.pad(np.abs(np.diff(slopes, axis=0)).max(axis=1) / (gaps[:-1] + gaps[1:]), 1)
            is_bent = np.maximum(bends[:-1], bends[1:]) * gaps**2 / 4 > KNOT_ACCURACY
            which = np.flatnonzero(is_bent & (gaps > JUMP_WIDTH * times[-1]))
            if not len(which):
                return times, values
            middles = times[which] + gaps[which] / 2
            times = np.insert(times, which + 1, middles)
            added = [self.function(size, time) for time in middles.tolist()]
            values = np.insert(values, which + 1, added, axis=0)
        raise InputError(f"the {name} changes too often in time; end sooner, or smooth it")

    def _jump(
        self, size: Array, before: float, after: float, scale: Array, end: float
    ) -> tuple[float, float]:
        """The two sides of the steepest change between these times, by bisection."""
        first, last = self.function(size, before), self.function(size, after)
        while after - before > JUMP_WIDTH * end:
            value = self.function(size, middle := (before + after) / 2)
            if np.abs((value - first) / scale).max() > np.abs((last - value) / scale).max():
                after, last = middle, value
            else:
                before, first = middle, value
        return before, after


def _telling_columns(values: Array) -> Integers:
    """Of values on (time, size): a few sizes whose courses in time add up to all others'."""
    if values.shape[1] == 1:
        return np.zeros(1, np.int64)
    scale = np.abs(values).max(axis=0).clip(LEAST_SCALE * np.abs(values).max())
    # A few random sums over the times keep the columns' linear relations.
    sums = np.random.default_rng(0).standard_normal((MAX_COURSES, len(values)))
    triangle, order = scipy.linalg.qr(
        sums @ ((values - values[0]) / scale), mode="r", pivoting=True
    )
    count = np.count_nonzero(np.abs(triangle.diagonal()) > KNOT_ACCURACY)
    return np.sort(order[: max(count, 1)]).astype(np.int64)


UNITY = Rate.constant(1.0)
