"""The predictor: where the next point of a curve is sought, and whether the step is accepted."""

from collections.abc import Sequence

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import HIGH_END, LOW_END
from eqfree_mpi.solvers.curves.progress import DECIDED, PLACES, STATE, CurvePoint, CurveSearch, Task

#: As shares of `scale` and of the intervals. A longer step could pass two special points at once.
FIRST_STEP, MAX_STEP_SIZE = 0.03, 0.1
#: In radians, beyond what noise explains: the turn that a step aims at, and the most that it may
#: have. With more, a jump to another curve would pass; less takes more points.
GOOD_TURN, MAX_TURN = 0.25, 0.6
#: From one step to the next. Faster growth would outrun what the last turn has shown.
MAX_STEP_GROWTH = 1.6
#: A step goes this many times as far as a test function's trend needs to reach 0. So it passes a
#: simple zero, but only nears a parabola's pair of zeros, which 2 or more would jump.
OVERSHOOT = 1.5
#: That rule leaves a step at least this long, or the curve would creep up to a double zero.
MIN_TREND_STEP = 1e-3
#: A step over a crossing is at most so many tolerances long. Nearer to it, the system is singular.
CROSSING_STEP = 4.0
#: A place this near to an end of its interval is on it.
ON_EDGE = 1e-9


def search_from(
    point: CurvePoint, task: Task, anchor: Array, normal: Array, radius: float
) -> CurveSearch:
    """With the stencil and the samples of a point nearby."""
    return CurveSearch(
        task=task,
        anchor=anchor,
        normal=normal,
        radius=radius,
        centre=anchor,
        frame=point.frame,
        particles=point.particles,
    )


def leaves(point: CurvePoint) -> bool:
    """Whether the curve goes out of an interval here."""
    return bool(np.any(_room(point.position, point.tangent) <= ON_EDGE))


def next_search(points: Sequence[CurvePoint], size: float, tol: float) -> CurveSearch:
    first, last = points[0], points[-1]
    radius, back = size * MAX_TURN / 2 + 2 * tol, first.position - last.position
    ahead = float(back @ last.tangent)
    aside = np.linalg.norm(back - ahead * last.tangent)
    is_near = 0 < ahead < 1.2 * size and aside < radius and first.tangent @ last.tangent > 0
    if len(points) > 3 and is_near:
        return search_from(last, Task.CLOSE, first.position, first.tangent, radius)
    move = size * last.tangent
    if len(points) > 1 and not last.tangent_error:
        gap = float(np.linalg.norm(last.position - points[-2].position))
        move += size**2 / 2 * (last.tangent - points[-2].tangent) / max(gap, size / 2)
    search = search_from(last, Task.NEXT, last.position + move, last.tangent, radius)
    keep_inside(search, last.position)
    return search


def keep_inside(search: CurveSearch, last: Array) -> bool:
    """If the search's centre is outside an interval, it is aimed at that edge instead."""
    move = search.centre - last
    room = _room(last, move)
    if room.min() > (1 if search.task is Task.NEXT else 1 - ON_EDGE):
        return False
    index = room.argmin() - len(room)
    search.task, search.normal = Task.EDGE, np.sign(move[index]) * np.eye(len(move))[index]
    search.anchor = search.centre = last + room.min() * move
    search.last_step = None
    return True


def turn(last: CurvePoint, point: CurvePoint) -> float:
    """The larger of the turn of the tangent, and twice that of the chord from either tangent."""
    chord, noise = point.position - last.position, np.hypot(last.tangent_error, point.tangent_error)
    length = max(float(np.linalg.norm(chord)), 1e-300)
    turns = [np.linalg.norm(point.tangent - last.tangent) - 2 * noise]
    for end in (last, point):
        angle = np.linalg.norm(chord / length - end.tangent) - 2 * end.tangent_error
        turns.append(2 * (angle - (last.bound + point.bound) / length))
    return float(max(*turns, 0))


def jumps(last: CurvePoint, point: CurvePoint, tol: float) -> bool:
    """Whether the step may have gone on to another curve that passes close by. Within a few
    tolerances, that is not told from a crossing."""
    gap = np.abs(point.position - last.position).max()
    return bool(
        last.orientation != point.orientation and gap > CROSSING_STEP * max(tol, MIN_TREND_STEP)
    )


def step_size(points: Sequence[CurvePoint], size: float, tol: float) -> float:
    """After a step of this size."""
    before, last = points[-2:]
    size *= min(GOOD_TURN / max(turn(before, last), 1e-300), MAX_STEP_GROWTH)
    # The steps of a state grow with its extent, in case `scale` is far too small.
    extent = max(np.ptp([point.position[STATE] for point in points], axis=0).max(), 1)
    pace = max(np.abs(last.tangent[STATE]).max() / extent, np.abs(last.tangent[PLACES]).max())
    size, gap = min(size, MAX_STEP_SIZE / pace), np.linalg.norm(last.position - before.position)
    for test in np.flatnonzero(before.signs * last.signs > 0):
        left, error = abs(last.tests[test]), last.test_errors[test]
        if (fall := abs(before.tests[test]) - left) > np.hypot(error, before.test_errors[test]):
            reach = max(OVERSHOOT * left, left + DECIDED * error) * gap / fall
            size = min(size, max(reach, tol, MIN_TREND_STEP))
    return float(size)


def _room(position: Array, move: Array) -> Array:
    """For each parameter, the multiple of the move that takes it to an end of its interval."""
    pace = move[PLACES]
    gaps = np.where(pace > 0, HIGH_END - position[PLACES], position[PLACES] - LOW_END)
    return np.where(np.abs(pace) > ON_EDGE, gaps / np.maximum(np.abs(pace), ON_EDGE), np.inf)
