"""The two ways in which cycles end within the interval, each extrapolated from the last points."""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, may_cross_beyond
from eqfree_mpi.solvers.continuation.progress import Threshold
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.cycle_branches.progress import (
    LEVEL,
    NODES,
    GivenHopf,
    amplitude,
    outline_of,
)
from eqfree_mpi.solvers.sampling import Z

#: A Hopf point is fitted to cycles of up to this many times the last one's amplitude. Larger ones
#: tell a polynomial little, and a narrower range would leave too few.
HOPF_WINDOW = 3.0
#: Cycles may shrink for a while and then grow again. So they have to be seen down to this share of
#: their largest extent, unless the Hopf point was given. With noise, a
#: cycle's cost goes as the inverse square of that share.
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


def hopf_limit(points: list[Point], given: GivenHopf | None, tol: float) -> Limit | None:
    """None unless the last cycles shrink. Beside a Hopf point the parameter, the period and the
    centre are smooth functions of the amplitude's square."""
    last, segments = points[-1], len(outline_of(points[-1]).flows)
    tail, sizes = [last], [amplitude(last.position, segments)]
    for point in points[-2::-1]:
        size = amplitude(point.position, segments)
        if size < sizes[-1] or (size > HOPF_WINDOW * sizes[0] and len(tail) > 2):
            break
        tail, sizes = [*tail, point], [*sizes, size]
    if len(tail) < 3:
        return None
    squares = (np.array(sizes) / sizes[-1]) ** 2
    values, errors = np.array([(point.position, point.error) for point in tail]).swapaxes(0, 1)

    def curve(own: Array, own_errors: Array) -> SmoothCurve:
        # An error of the amplitude acts as one of the value.
        blurs = 2 * squares * np.sqrt(np.mean(errors[:, NODES] ** 2, axis=1) / segments) / sizes
        change = max(np.ptp(own) / np.ptp(squares), own_errors.max())
        return SmoothCurve(squares, own, np.hypot(own_errors, change * blurs), change)

    path, level = (curve(values[:, index], errors[:, index]) for index in (PARAMETER, LEVEL))
    centres, centre_errors = (
        rows[:, NODES].reshape(len(tail), segments, -1).mean(axis=1) for rows in (values, errors)
    )
    fits = [curve(*column) for column in zip(centres.T, centre_errors.T, strict=True)]
    state, state_error = np.array([(fit(0), fit.error(0)) for fit in fits]).T
    place, error = float(path(0)), path.error(0)

    extent, extents = outline_of(last).extent, [outline_of(point).extent for point in points]
    share = NOISY_LAST_SHARE if last.spectrum.particles else EXACT_LAST_SHARE
    is_small = extent < share * max(extents)
    if given and agrees(given, Threshold(place, error), 0) and _is_beside(points, given.state):
        weight, is_small = error**2 / (error**2 + given.error**2), True
        place, error = place + weight * (given.place - place), given.error * weight**0.5
    # A fold between the last cycle and the Hopf point shows as an overshoot of the fit.
    between = path(np.linspace(0, squares[0], 17))
    overshoot = np.ptp(between) - abs(between[-1] - between[0])
    position = np.concatenate([np.tile(state, segments), [level(0), place]])
    is_clear = abs(last.place - place) < tol or not may_cross_beyond(tail, position)
    is_shown = is_small and is_clear and overshoot < MAX_OVERSHOOT * tol
    return Limit(
        Threshold(place, error),
        float(level(0)),
        level.error(0),
        state,
        state_error,
        np.array([state, state]),
        bool(is_shown and level.error(0) < MAX_LEVEL_ERROR),
    )


def agrees(given: GivenHopf, found: Threshold, slack: float) -> bool:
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


def infinite_period_limit(points: list[Point]) -> Limit | None:
    """None unless the period grows while the parameter and the extremes settle.

    Beside a saddle-node on the cycle, the parameter's distance from its limit falls as the inverse
    square of the period. Beside a homoclinic orbit it falls exponentially, which is faster. So the
    limit lies between the last point and what the inverse square gives.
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
    places, errors = np.array([(point.place, point.error[PARAMETER]) for point in marks[:3]]).T
    # From each stretch, the way that would be left beyond the last point.
    falls = np.diff(np.exp(-2 * (levels[:3] - levels[0])))
    left, blurs = -np.diff(places) / falls, np.hypot(errors[1:], errors[:-1]) / falls
    # For a power of 1 the two would differ by this factor, and the limit be twice as far.
    slack = np.exp((levels[0] - levels[2]) / 2)
    settles = abs(left[0]) < slack * abs(left[1]) + Z * np.hypot(*blurs)
    outline, before = outline_of(last), outline_of(marks[1])
    drift = np.abs(outline.extremes - before.extremes) - Z * np.hypot(outline.errors, before.errors)
    has_shape = drift.max() < MAX_EXTREMES_DRIFT * outline.extent * (levels[0] - levels[1])
    error = float(np.linalg.norm([errors[0], blurs[0], left[0] / 2]))
    size = outline.extremes.shape[1]
    return Limit(
        Threshold(float(last.place + left[0]), error),
        np.inf,
        np.nan,
        last.position[:size],
        np.full(size, np.nan),
        outline.extremes,
        bool(settles and has_shape),
    )
