"""The ways in which cycles end within the interval, each extrapolated from the last points."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, may_cross_beyond
from eqfree_mpi.solvers.continuation.progress import Ending, Threshold
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.cycle_branches.progress import (
    LEVEL,
    NODES,
    SteadyHopf,
    amplitude,
    outline_of,
    size_of,
    splitting,
    swing,
)
from eqfree_mpi.solvers.sampling import Z

#: An end is fitted to cycles of up to this many times the last one's amplitude, or splitting.
#: Larger ones tell a polynomial little, and a narrower range would leave too few.
FIT_WINDOW = 3.0
#: Cycles that shrink by less from point to point keep their size, and have no end in sight.
MIN_SHRINKING = 1.001
#: A cycle counts as doubled below this splitting over its amplitude. Beside a Hopf point that is 1.
MAX_SPLITTING = 0.3
#: Cycles may shrink for a while and then grow again. So they have to be seen down to this share of
#: their largest extent, unless the Hopf point was given. With noise, a cycle's cost goes as the
#: inverse square of that share.
EXACT_LAST_SHARE = 0.1
NOISY_LAST_SHARE = 0.35
#: If the fit knows the period at the Hopf point only to more than this share, it reaches too far.
#: A smaller share would take dear noisy cycles for a figure that the tolerance does not bound.
MAX_LEVEL_ERROR = 0.1
#: A fold may be left unfound within this share of the tolerance from the Hopf point. The rest is a
#: margin for the error of the fit.
MAX_OVERSHOOT = 0.25
#: The period has to grow by this factor before it is taken to grow without bound. In a canard
#: explosion it grows by less, while the parameter stands still.
MIN_PERIOD_GROWTH = 2.0
#: And the extremes have to settle, to this share of the extent for each factor e in the period. In
#: a canard explosion they change by all of it.
MAX_EXTREMES_DRIFT = 0.1
#: That is judged over two stretches, in each of which the period's logarithm grows by at least
#: this. Over shorter ones, noise would hide the trend.
MIN_LEVEL_STRETCH = 0.2


class Limit(NamedTuple):
    """Where the branch ends, in units of `scale`, with standard errors."""

    threshold: Threshold
    level: float
    level_error: float
    state: Array
    state_error: Array
    extremes: Array
    #: Whether the points show that the branch does end so, with no other bifurcation before it.
    is_shown: bool
    #: Whether the steady states have yet to confirm it.
    needs_probe: bool = False


class _Shrinking:
    """The last points of a branch, nearest first, on which this `part` of the nodes shrinks. The
    parameter, the period and the rest of the nodes are smooth functions of that part's square."""

    def __init__(self, points: list[Point], part: Callable[[Array, int], Array]) -> None:
        self._segments = len(outline_of(points[-1]).flows)
        self.sizes = np.array([size_of(part(p.position, self._segments)) for p in points[::-1]])
        count = 1
        for later, size in pairwise(self.sizes):
            if size < MIN_SHRINKING * later or (size > FIT_WINDOW * self.sizes[0] and count > 2):
                break
            count += 1
        self.tail = points[: -count - 1 : -1]
        self._squares = (self.sizes[:count] / self.sizes[count - 1]) ** 2
        self._values, self._errors = np.array([(p.position, p.error) for p in self.tail]).swapaxes(
            0, 1
        )
        self._rest = self._values[:, NODES] - [
            part(v, self._segments).ravel() for v in self._values
        ]

    @property
    def last_share(self) -> float:
        return NOISY_LAST_SHARE if self.tail[0].spectrum.particles else EXACT_LAST_SHARE

    def limit(self, tol: float) -> Limit:
        """Its extremes are those of a steady state. It does not ask how small the part has got."""
        last, size = self.tail[0], self._rest.shape[1] // self._segments
        path, level = (
            self._curve(self._values[:, i], self._errors[:, i]) for i in (PARAMETER, LEVEL)
        )
        fits = [self._curve(self._rest[:, i], self._errors[:, i]) for i in range(size)]
        state, state_error = np.array([(fit(0), fit.error(0)) for fit in fits]).T
        place, error = float(path(0)), path.error(0)
        # A fold between the last cycle and the limit shows as an overshoot of the fit.
        between = path(np.linspace(0, self._squares[0], 17))
        overshoot = np.ptp(between) - abs(between[-1] - between[0])
        position = np.append(self._rest[0], [float(level(0)), place])
        is_clear = abs(last.place - place) < tol or not may_cross_beyond(self.tail, position)
        is_shown = is_clear and overshoot < MAX_OVERSHOOT * tol and level.error(0) < MAX_LEVEL_ERROR
        figures = float(level(0)), level.error(0), state, state_error, np.array([state, state])
        return Limit(Threshold(place, error), *figures, bool(is_shown))

    def _curve(self, values: Array, errors: Array) -> SmoothCurve:
        # An error of the part's size acts as one of the value.
        scatter = np.sqrt(np.mean(self._errors[:, NODES] ** 2, axis=1) / self._segments)
        blurs = 2 * self._squares * scatter / self.sizes[: len(self.tail)]
        # Values that turn back, as at a fold, change faster than their range shows.
        steps = np.abs(np.diff(values)) - np.hypot(errors[1:], errors[:-1])
        steepest = np.max(steps / np.maximum(np.diff(self._squares), 1e-300))
        change = max(np.ptp(values) / np.ptp(self._squares), steepest, errors.max())
        return SmoothCurve(self._squares, values, np.hypot(errors, change * blurs), change)


def limits(
    points: list[Point], given: SteadyHopf | None, probed: list[SteadyHopf], tol: float
) -> dict[Ending, Limit | None]:
    """Beyond the last point."""
    return {
        Ending.HOPF: _hopf_limit(points, given, probed, tol),
        Ending.FLIP: _flip_limit(points, tol),
        Ending.INFINITE_PERIOD: _infinite_period_limit(points, tol),
    }


def _hopf_limit(
    points: list[Point], given: SteadyHopf | None, probed: list[SteadyHopf], tol: float
) -> Limit | None:
    """None unless the last cycles shrink towards a steady state."""
    if len((shrinking := _Shrinking(points, swing)).tail) < 3:
        return None
    limit, extents = shrinking.limit(tol), [outline_of(point).extent for point in points]
    if given and agrees(given, limit.threshold, 0) and _is_beside(points, given.state):
        return _at_hopf(limit, given, tol)
    is_small = extents[-1] < shrinking.last_share * max(extents)
    limit = limit._replace(is_shown=limit.is_shown and is_small, needs_probe=True)
    for hopf in [*probed, *([given] if given else [])]:
        is_precise = Z * max(hopf.error, limit.threshold.error) <= tol
        is_inside = np.abs(hopf.state - limit.state).max() < extents[-1]
        if is_precise and is_inside and agrees(hopf, limit.threshold, MAX_OVERSHOOT * tol):
            return _at_hopf(limit, hopf, tol)
    return limit


def _at_hopf(limit: Limit, hopf: SteadyHopf, tol: float) -> Limit:
    """The steady states' own figures count, unless they are too rough for the tolerance."""
    (place, error), weight = limit.threshold, 1.0
    if Z * hopf.error > tol:
        weight = error**2 / (error**2 + hopf.error**2)
    return limit._replace(
        threshold=Threshold(place + weight * (hopf.place - place), hopf.error * weight**0.5),
        state=hopf.state,
        state_error=np.hypot(limit.state_error, hopf.state - limit.state),
        extremes=np.array([hopf.state, hopf.state]),
        needs_probe=False,
    )


def _flip_limit(points: list[Point], tol: float) -> Limit | None:
    """None unless the last cycles are doubled ones, whose two turns close in on each other."""
    shrinking, segments = _Shrinking(points, splitting), len(outline_of(points[-1]).flows)
    tail, sizes = shrinking.tail, shrinking.sizes
    if len(tail) < 3 or sizes[0] > MAX_SPLITTING * amplitude(tail[0].position, segments):
        return None
    # The extremes belong to one of the turns, so they go with the splitting and not its square.
    extremes = np.reshape([outline_of(point).extremes for point in tail], (len(tail), -1))
    at_flip = np.polynomial.polynomial.polyfit(sizes[: len(tail)] / sizes[0], extremes, 1)[0]
    limit = shrinking.limit(tol)
    is_small = sizes[0] < shrinking.last_share * sizes.max()
    return limit._replace(extremes=at_flip.reshape(2, -1), is_shown=limit.is_shown and is_small)


def agrees(given: SteadyHopf, found: Threshold, slack: float) -> bool:
    """Whether the two places differ by no more than their errors and this slack."""
    return bool(
        abs(given.place - found.place) < DECISIVE * np.hypot(given.error, found.error) + slack
    )


def _is_beside(points: list[Point], state: Array) -> bool:
    """Whether the last cycle goes round this state, and is no larger than the one that was first
    found beside it."""
    extent, nodes = outline_of(points[-1]).extent, points[-1].position[NODES]
    first = next(point for point in points if point.role is Role.START)
    offset = np.abs(nodes.reshape(-1, len(state)).mean(axis=0) - state).max()
    return bool(offset < extent <= outline_of(first).extent)


def _infinite_period_limit(points: list[Point], tol: float) -> Limit | None:
    """None unless the period grows while the parameter and the extremes settle.

    Beside a saddle-node on the cycle, the parameter's distance from its limit falls as the inverse
    square of the period. Beside a homoclinic orbit it falls exponentially, which is faster. So the
    limit lies between the last point and what the inverse square gives, and is closer to the latter
    if that fits three stretches.
    """
    marks = [last := points[-1]]
    for point, later in zip(points[-2::-1], points[::-1], strict=False):
        if point.position[LEVEL] > later.position[LEVEL]:
            break
        if point.position[LEVEL] < marks[-1].position[LEVEL] - MIN_LEVEL_STRETCH:
            marks.append(point)
    levels = np.array([point.position[LEVEL] for point in marks])
    if len(marks) < 3 or np.ptp(levels) < np.log(MIN_PERIOD_GROWTH):
        return None
    places, errors = np.array([(point.place, point.error[PARAMETER]) for point in marks[:4]]).T
    # From each stretch, the way that would be left beyond the last point.
    falls = np.diff(np.exp(-2 * (levels[:4] - levels[0])))
    left, blurs = -np.diff(places) / falls, np.hypot(errors[1:], errors[:-1]) / falls
    # For a power of 1 the two would differ by this factor, and the limit be twice as far.
    slack = np.exp((levels[0] - levels[2]) / 2)
    settles = abs(left[0]) < slack * abs(left[1]) + Z * np.hypot(*blurs[:2])
    outline, before = outline_of(last), outline_of(marks[1])
    drift = np.abs(outline.extremes - before.extremes) - Z * np.hypot(outline.errors, before.errors)
    has_shape = drift.max() < MAX_EXTREMES_DRIFT * outline.extent * (levels[0] - levels[1])
    # A faster fall than the inverse square's leaves less, by the sum of a geometric series.
    faster = max(abs(left[1]) / (abs(left[0]) + Z * blurs[0] + 1e-300), 1)
    way = left[0] * falls[0] / ((falls[0] + 1) * faster - 1)
    doubt = abs(way) / 2
    if len(left) == 3:
        # Their trend shows how far the power is from 2. Two may agree by chance, as it passes 2.
        trends = np.hypot(np.diff(left), Z * blurs[:2]) / (levels[:2] - levels[2:4])
        doubt = min(doubt, float(trends.max()))
    error = float(np.linalg.norm([errors[0], blurs[0], doubt]))
    size = outline.extremes.shape[1]
    return Limit(
        Threshold(float(last.place + way), error),
        np.inf,
        np.nan,
        last.position[:size],
        np.full(size, np.nan),
        outline.extremes,
        bool(settles and has_shape and (abs(way) < tol or _keeps_stability(marks[:2], way))),
    )


def _keeps_stability(last_first: list[Point], way: float) -> bool:
    """Whether no multiplier near the unit circle would reach it over twice this further way, if its
    rate in unit time went on as between these two points."""
    moduli = np.abs([point.multipliers for point in last_first]).clip(1e-300)
    levels, places = np.array([point.position[LEVEL:] for point in last_first]).T
    new, old = np.log(moduli) / np.exp(levels)[:, None]
    later = new + 2 * (new - old) * abs(way) / max(abs(places[0] - places[1]), 1e-300)
    return not np.any((new * later < 0) & (np.abs(np.log(moduli[0])) < 1))
