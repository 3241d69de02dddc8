"""Where the traced points leave a doubt, and which point would remove it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from eqfree_mpi.solvers.continuation.crossings import Crossing, differ, stretches
from eqfree_mpi.solvers.continuation.points import DECISIVE, Metric, Point, settled, upward
from eqfree_mpi.solvers.continuation.progress import BETWEEN, INSTEAD, Target

#: A point whose stability is in doubt is measured again at this many times the effort, up to that.
AGAIN, MOST_EFFORT = 4.0, 256.0
#: Doubt over more than so many strides may hide further bifurcations.
LONGEST_DOUBT = 2.5
#: Over less than this, it does not matter.
CLOSE = 1.0
#: A step is halved, down to this share of its stride, if a multiplier could have passed the circle
#: and come back within it. It may go at the first multiple of its pace beside the step; or at the
#: second, if it comes nearest to the circle there.
FINEST, PACE, PEAK_PACE = 0.2, 0.7, 3.0
#: Where, in turn, if the corrector fails. A step over a branch point has that at its middle.
SPLITS = (0.55, 0.7, 0.35)


def wanted(points: list[Point], tol: float, exact: bool, ended: bool) -> Iterator[Target]:
    """The last stretch waits for its next neighbour, unless the leg has ended."""
    pairs = list(stretches(points))
    for before, (first, last), after in zip(
        [None, *pairs], pairs, [*pairs[1:], None], strict=False
    ):
        if not (after or ended):
            break
        start, end = points[first], points[last]
        crossed, doubtful = differ(start, end), range(first + 1, last)
        if crossed and after and after[0] == last and differ(end, points[after[1]]) and not exact:
            # Two bifurcations rest on this one point.
            yield from _again(points, range(last, last + (end.effort < AGAIN)))
        long = end.metric.length(end.state - start.state) > LONGEST_DOUBT * max(
            start.stride, end.stride
        )
        if not exact and (long or not crossed) and not _covered(start, end):
            yield from _again(points, doubtful)
        if crossed:
            yield from filter(None, [Crossing(points, first, last).wanted(tol)])
        elif not doubtful:
            beside = [[points[index] for index in pair or ()] for pair in (before, after)]
            yield from _halved(start, end, last, beside)
    if ended and not exact:
        yield from _again(points, range(max(settled(points), default=-1) + 1, len(points)))


def unexplained(points: list[Point]) -> list[Point]:
    """The points in doubt that are beside no bifurcation."""
    doubts = []
    for first, last in pairwise([-1, *settled(points), len(points)]):
        ends = points[max(first, 0) : last + 1 : last - first]
        if first < 0 or len(ends) < 2 or not (differ(*ends) or _covered(*ends)):
            doubts += points[first + 1 : last]
    return doubts


def settled_counts(points: list[Point], found: list[Crossing]) -> list[int]:
    """For this run's points. One in doubt takes the count of the nearest that is not, on its own
    side of any bifurcation."""
    cuts = sorted(
        [each.after for each in found] + [i for i, p in enumerate(points) if not p.orientation]
    )
    sides = np.searchsorted(cuts, np.arange(len(points)))
    known = {side: p.unstable for side, p in zip(sides, points, strict=True) if p.decided}
    return [known.get(s, p.unstable) for s, p in zip(sides, points, strict=True) if p.orientation]


def _covered(start: Point, end: Point) -> bool:
    """Whether two decided points are so close that doubt between them hides nothing."""
    return end.metric.length(end.state - start.state) < CLOSE * max(start.stride, end.stride)


def _again(points: list[Point], indices: range) -> Iterator[Target]:
    for index in sorted(indices, key=lambda index: points[index].effort):
        point = points[index]
        if (effort := AGAIN * point.effort) <= MOST_EFFORT and not point.misses:
            edge = abs(point.state[-1] - 1.5) > 0.5 - 1e-9
            along = upward(len(point.state)) * np.sign(point.tangent[-1])
            figures = point.stride, point.extent, effort, effort * point.spectrum_cost, point.stride
            yield Target(point.state, along if edge else point.tangent, INSTEAD, index, *figures)


def _halved(start: Point, end: Point, slot: int, beside: list[list[Point]]) -> Iterator[Target]:
    chord, metric = end.state - start.state, end.metric
    length, stride = metric.length(chord), max(start.stride, end.stride)
    if length < FINEST * stride or start.misses >= len(SPLITS):
        return
    # The two multipliers that are next to the circle.
    for index in range(max(start.unstable - 1, 0), start.unstable + 1):
        paces = [_pace(pair, index, metric, length) if pair else 0.0 for pair in beside]
        pace = max(map(abs, paces)) * (PEAK_PACE if paces[0] > 0 > paces[1] else PACE)
        if sum(abs(abs(p.multipliers[index]) - 1) for p in (start, end)) < pace * length:
            share = SPLITS[int(start.misses)]
            bulge = (
                share
                * (1 - share)
                * length
                / 2
                * (metric.unit(start.tangent) - metric.unit(end.tangent))
            )
            middle = start.state + share * chord + bulge
            leeway = length / 4 + 2 * metric.blur(start.error + end.error)
            yield Target(middle, chord, BETWEEN, slot, stride, end.extent, leeway=leeway)


def _pace(pair: list[Point], index: int, metric: Metric, length: float) -> float:
    """How fast this multiplier nears the circle from one point to the other, beyond its noise."""
    first, second = (abs(abs(point.multipliers[index]) - 1) for point in pair)
    noise = DECISIVE / 2 * sum(point.multiplier_errors[index] for point in pair)
    distance = max(metric.length(pair[1].state - pair[0].state), length / 2)
    return float(np.sign(first - second) * max(abs(first - second) - noise, 0) / distance)
