"""Where the traced points leave a doubt, and which point would remove it.

The decided points cut the branch into *stretches*. In each, the multipliers next to the unit circle
have to stay off it by more than their interpolation error, but for those of one bifurcation.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.solvers.continuation.crossings import BifurcationKind, Crossing, differ, growth_rate
from eqfree_mpi.solvers.continuation.locating import Locator
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, may_cross_beyond
from eqfree_mpi.solvers.continuation.progress import BranchProgress, End, Ending, Target
from eqfree_mpi.solvers.continuation.refinement import between, measured_again
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.newton.state import ExactState, NoisyState
from eqfree_mpi.solvers.sampling import Z
from eqfree_mpi.solvers.verdicts import Status, Verdict

#: Doubt over more than so many steps may hide further bifurcations beside one that is found.
MAX_DOUBTFUL_STEPS = 1.5
#: A multiplier may curve this many times as sharply within a stretch as its neighbours show. A
#: point without noise is cheap, so there the margin is wider.
CURVATURE_MARGIN = 4.0
EXACT_CURVATURE_MARGIN = 16.0
#: Beside a known crossing, a noisy trend hints at others only within this share of the stretch.
TREND_REACH = 0.7
#: Nearer to a crossing than this, tangents are poor and points may be of either branch. From much
#: further, a step over it may miss by more than the angle between the two.
CORNER_CLEARANCE = 1e-3


class Doubt(NamedTuple):
    #: The point that would help, if any can be had.
    target: Target | None
    #: What the result has to say if the doubt stays; None if it does no harm.
    complaint: Verdict | None
    #: The index of the point after which the branch is seen to have jumped to another.
    jump: int | None = None


def settled(points: list[Point]) -> list[int]:
    """The indices of the decided points, and of a given bifurcation."""
    return [i for i, point in enumerate(points) if point.decided or point.role is Role.GIVEN]


def crossings(points: list[Point]) -> list[Locator]:
    return [
        Locator(points, first, last)
        for first, last in pairwise(settled(points))
        if points[first].decided and points[last].decided and differ(points[first], points[last])
    ]


def unstable_counts(points: list[Point]) -> list[int]:
    """For this run's own points. One in doubt takes the count of a decided one, on its own side of
    any bifurcation."""
    given = [index for index, point in enumerate(points) if point.role is Role.GIVEN]
    sides = np.searchsorted(
        sorted([each.after for each in crossings(points)] + given), np.arange(len(points))
    )
    known = {side: p.unstable for side, p in zip(sides, points, strict=True) if p.decided}
    own = [(side, p) for side, p in zip(sides, points, strict=True) if p.certified]
    return [p.unstable if p.clear else known.get(side, p.unstable) for side, p in own]


def _has_others_crossing(point: Point, start: Point, end: Point) -> bool:
    """Whether other multipliers than those of the bifurcation between the two ends may have changed
    sides at this point. At a pitchfork's tip or a boundary, its own is the one nearest to +1."""

    def others(each: Point) -> Array:
        rows = np.array([np.abs(each.multipliers) - 1, 2 * each.modulus_errors])
        return np.delete(rows, each.critical, 1) if start.unstable == end.unstable else rows

    counts, (gaps, margins) = [np.sum(others(each)[0] > 0) for each in (start, end)], others(point)
    return bool(np.sum(gaps > margins) < min(counts) or np.sum(gaps > -margins) > max(counts))


def _undo_each_other(points: list[Point], one: Crossing, other: Crossing) -> bool:
    """Whether two branch points are one corner, with a point beyond it in between."""
    start, end = points[one.first], points[other.last]
    are_branches = all(x.kind is BifurcationKind.BRANCH and not x.is_touch for x in (one, other))
    distance = start.metric.length(one.position - other.position)
    return are_branches and start.unstable == end.unstable and distance < CORNER_CLEARANCE


class Review:
    """`describe` puts a place of the parameter into words."""

    def __init__(
        self, progress: BranchProgress, tol: float, describe: Callable[[float], str], implicit: bool
    ) -> None:
        self._progress, self._points = progress, progress.points
        self._tol, self._describe = tol, describe
        # An implicit problem's points are no unknowns to run from. The steps come from a search.
        search = progress.search
        has_steps = isinstance(search, NoisyState) and bool(search.stencils)
        self._may_interpolate = has_steps and not (implicit or self._points[0].outline)
        self._exact = isinstance(progress.search, ExactState)
        self._crossings = {each.first: each for each in crossings(self._points)}
        #: Where a multiplier touches the unit circle, as it should on the side branch of a
        #: pitchfork.
        self._touches = [each for each in self._crossings.values() if each.is_touch]

    def doubts(self) -> Iterator[Doubt]:
        points, known = self._points, settled(self._points)
        if not known:
            yield self._in_doubt(0, len(points) - 1, range(len(points)))
            return
        for one, other in pairwise(self._crossings.values()):
            if self._exact and _undo_each_other(self._points, one, other):
                yield Doubt(None, None, one.first)
        for first, last in pairwise(known):
            yield from self._unexplained(first, last)
            if points[first].decided and points[last].decided:
                yield from self._stretch(first, last)
            else:
                yield from self._beside_given(first, last)
        yield from self._end(self._progress.back, known[0], 0)
        yield from self._end(self._progress.front, known[-1], len(points) - 1)

    def _unexplained(self, first: int, last: int) -> Iterator[Doubt]:
        """A point whose stability is clear, and is that of neither end, shows two bifurcations.
        They are told apart once its neighbours are near enough to show the parameter's way
        there."""
        points = self._points
        counts = [points[index].unstable for index in (first, last) if points[index].decided]
        for index in range(first, last + 1):
            if (
                counts
                and points[index].clear
                and not min(counts) <= points[index].unstable <= max(counts)
            ):
                around = max(index - 1, first), min(index + 1, last)
                again = measured_again(points, range(around[0], around[1] + 1))
                target = self._split(*around) or next(again, None)
                yield Doubt(target, Status.UNRESOLVED.verdict(**self._between(first, last)))

    def _beside_given(self, first: int, last: int) -> Iterator[Doubt]:
        """The step out of a given branch point may have passed a fold. Then a parabola through both
        points, with the far one's tangent, overshoots the given one's parameter."""
        points = self._points
        if self._steps(first, last) > 3 * MAX_DOUBTFUL_STEPS:
            yield self._in_doubt(first, last, range(first + 1, last))
        for given, way, far in ((first, 1, last), (last, -1, first)):
            if points[given].role is not Role.GIVEN or not points[far].decided:
                continue
            pair, near = sorted((given, given + way)), points[given + way]
            chord = near.place - points[given].place
            slope = way * near.metric.unit(near.tangent)[PARAMETER] * self._length(*pair)
            bend, start = slope - chord, 2 * chord - slope
            overshoot = start**2 / (4 * abs(bend)) if start * slope < 0 else 0.0
            # Points in doubt may also be seen to lie on the wrong side.
            between = points[min(given, far) + 1 : max(given, far)]
            seen = self._overshoot(between, points[given].place, -way * points[far].rise)
            complaint = Status.IN_DOUBT.verdict(**self._between(first, last))
            outwards = points[given::way]
            if abs(chord) > self._tol and may_cross_beyond(outwards, points[given].position):
                yield Doubt(self._split(*pair), complaint)
            if seen > self._tol / 2:
                yield Doubt(self._narrowing(first, last), complaint)
            elif overshoot > self._tol / (20 if self._exact else 4):
                yield Doubt(self._split(*pair), complaint if overshoot > self._tol else None)

    def _overshoot(self, points: list[Point], place: float, way: float) -> float:
        """How far one of these points is seen to lie beyond the place, in that direction."""
        beyond = (way * (point.place - place) - point.error[PARAMETER] for point in points)
        return max(beyond, default=0.0)

    def _stretch(self, first: int, last: int) -> Iterator[Doubt]:
        start, end, inner = self._points[first], self._points[last], range(first + 1, last)
        low, high = sorted((start.unstable, end.unstable))
        beside = [index for index in (low - 1, high) if 0 <= index < MOST_EIGENVALUES]
        if not differ(start, end):
            blur = DECISIVE * (start.error[PARAMETER] + end.error[PARAMETER])
            if not self._exact and start.rise * (start.place - end.place) > blur:
                # The tangents come from stencils that have stepped over two folds.
                yield Doubt(None, Status.UNRESOLVED.verdict(**self._between(first, last)))
            doubted = any(self._points[index].certified for index in inner)
            if doubted and (self._steps(first, last) > 1 or self._dips(first, last, beside)):
                yield self._in_doubt(first, last, inner)
            near_touch = any(first in each.window and last in each.window for each in self._touches)
            may_cross = not near_touch and any(
                self._may_cross(first, last, index, index in beside)
                for index in self._followed(first, last)
            )
            if may_cross and (complaint := self._not_excluded(first, last)):
                yield Doubt(self._split(first, last), complaint)
            elif may_cross and self._may_have_jumped(first, last):
                if self._exact:
                    target = self._split(first, last)
                    yield Doubt(target, None, None if target else first)
                elif not any(first in each.window for each in self._crossings.values()):
                    # Beside a known crossing, a multiplier is near +1 for that reason.
                    yield Doubt(None, Status.MAY_CROSS.verdict(**self._between(first, last)))
            return

        crossing = self._crossings[first]
        if inner and self._steps(first + 1, last - 1) > MAX_DOUBTFUL_STEPS:
            yield self._in_doubt(first, last, inner)
        place, error = crossing.parameter
        imprecise = Status.IMPRECISE.verdict(
            kind=crossing.name, place=self._describe(place), bound=Z * error
        )
        if crossing.bias > self._tol:
            what = f"the {crossing.name} point at {self._describe(place)}"
            details = {"what": what, "bias": crossing.bias, "unit": "the interval"}
            yield Doubt(None, Status.BIASED_LIFT.verdict(**details))
        room = self._tol - crossing.bias if crossing.bias < self._tol else self._tol
        if not crossing.is_single:
            unresolved = Status.UNRESOLVED.verdict(**self._between(first, last))
            yield Doubt(self._narrowing(first, last), unresolved)
        yield Doubt(
            crossing.wanted(room, self._may_interpolate), imprecise if Z * error > room else None
        )
        if not self._exact and crossing.kind is BifurcationKind.FLIP and high - low > 1:
            # Noise leaves open whether they are a complex pair, and a map has no shorter burst.
            yield Doubt(None, Status.UNRESOLVED.verdict(**self._between(first, last)))
        if crossing.is_touch and crossing.stays_regular:
            yield Doubt(None, Status.IN_DOUBT.verdict(**self._between(first, last)))
        may_cross = not crossing.is_touch and any(
            self._may_cross(first, last, index, True) for index in beside
        )
        if may_cross or any(_has_others_crossing(self._points[i], start, end) for i in inner):
            yield Doubt(self._narrowing(first, last), self._not_excluded(first, last))

    def _end(self, ending: End, known: int, end: int) -> Iterator[Doubt]:
        """Points in doubt at an end of the branch are harmless if any bifurcation among them is
        within the tolerance of that end."""
        first, last = sorted((known, end))
        doubtful = range(first + (known < end), last + (known < end))
        yield from self._unexplained(first, last)
        if ending.threshold:
            # On the way to a boundary a multiplier tends to 1, but the parameter must not turn.
            way = self._points[known].rise * (1 if ending is self._progress.front else -1)
            beyond = self._overshoot(self._points[first : last + 1], ending.threshold.place, way)
            decided = self._points[known]
            others_cross = any(
                _has_others_crossing(self._points[index], decided, decided) for index in doubtful
            )
            if beyond > self._tol / 2 or others_cross:
                yield self._in_doubt(first, last, doubtful)
        if ending.kind is Ending.INTERVAL:
            yield from self._contradicted(end)
        if known == end or ending.threshold or ending.kind in (Ending.BOUNDARY, Ending.THRESHOLD):
            return
        inner, outer = self._points[known], self._points[end]
        known_gaps = np.abs(inner.multipliers) - 1
        change = np.abs(np.abs(outer.multipliers) - 1 - known_gaps)
        slopes = change / max(abs(inner.place - outer.place), 1e-300)

        def may_have_crossed(point: Point) -> bool:
            gaps = np.sign(known_gaps) * (np.abs(point.multipliers) - 1)
            room = max(self._tol - abs(point.place - outer.place), 0)
            return bool(np.any(DECISIVE * point.modulus_errors - gaps > slopes * room))

        if not inner.decided or any(may_have_crossed(self._points[index]) for index in doubtful):
            yield self._in_doubt(first, last, doubtful)

    def _contradicted(self, end: int) -> Iterator[Doubt]:
        """A biased lift may have moved a bifurcation out of the interval. Longer bursts then move
        a multiplier at that end by more than its distance from the unit circle."""
        point = self._points[end]
        bias, gap = point.spectrum.bias, np.abs(np.abs(point.multipliers) - 1).min()
        if bias > gap and not any(end in each.window for each in self._crossings.values()):
            place = self._describe(point.place)
            yield Doubt(None, Status.BIASED_STABILITY.verdict(place=place, bias=bias))

    def _in_doubt(self, first: int, last: int, doubtful: range) -> Doubt:
        target = next(measured_again(self._points, doubtful), None)
        return Doubt(target, Status.IN_DOUBT.verdict(**self._between(first, last)))

    def _not_excluded(self, first: int, last: int) -> Verdict | None:
        """Two bifurcations that undo each other within the tolerance are not promised."""
        wide = self._length(first, last) > self._tol
        return Status.IN_DOUBT.verdict(**self._between(first, last)) if wide else None

    def _may_have_jumped(self, first: int, last: int) -> bool:
        """Two branches that cross exchange their stability, so a step from one to the other shows
        only as a corner, at which a multiplier comes to +1 and turns back. A near miss looks the
        same until its points are close enough to round that corner."""
        point = self._points[first]
        nearest = int(np.abs(np.abs(point.multipliers) - 1).argmin())
        is_real = nearest == point.critical and not point.multipliers[nearest].imag
        return is_real and self._may_cross(first, last, nearest, False)

    def _dips(self, first: int, last: int, indices: list[int]) -> bool:
        """Whether a point within the stretch is nearer to the unit circle than its ends. A step may
        have slid onto another branch there, where the two exchange their stability."""
        for index in indices:
            gaps, errors = self._gaps(range(first, last + 1), index, first)
            if np.any(gaps[1:-1] + errors[1:-1] < min(gaps[0], gaps[-1])):
                return True
        return False

    def _followed(self, first: int, last: int) -> range:
        """The multipliers that were measured all around the stretch. One that is about to cross may
        lie behind a slower one at every point."""
        around = [p for p in self._points[max(first - 2, 0) : last + 3] if p.role is not Role.GIVEN]
        measured = min(np.count_nonzero(point.spectrum.errors) for point in around)
        return range(min(max(measured, self._points[first].unstable + 1), MOST_EIGENVALUES))

    def _may_cross(self, first: int, last: int, index: int, narrow_peaks: bool) -> bool:
        """Whether this multiplier could reach the unit circle within the stretch, and come back.

        A parabola of curvature c that is g₀ and g₁ from the circle at the ends of a length h
        reaches it if c h² > (√g₀ + √g₁)². A narrow peak shows in another way: the gap has a minimum
        at one point, and is concave at the next. So does a corner, where a step has slid onto
        another branch: the trend on one side reaches the circle within the stretch.
        """
        points, metric = self._points, self._points[last].metric
        around = [first - 2, first - 1, first, last, last + 1, last + 2]
        around = [i for i in around if 0 <= i < len(points) and points[i].role is not Role.GIVEN]
        gaps, errors = self._gaps(around, index, first)
        chords = np.diff([points[i].position for i in around], axis=0)
        # The points' errors lie across the branch, and would lengthen a short chord.
        blurs = np.array([metric.length(points[i].error) for i in around]) ** 2
        squares = np.array([metric.length(chord) for chord in chords]) ** 2
        along = [
            metric.dot(chord, metric.unit(points[i].tangent))
            for chord, i in zip(chords, around, strict=False)
        ]
        lengths = np.sqrt(
            np.maximum(np.square(along), squares - Z**2 * (blurs[1:] + blurs[:-1])) + 1e-24
        )
        slopes, slope_errors = np.diff(gaps) / lengths, np.hypot(errors[1:], errors[:-1]) / lengths
        spans = lengths[1:] + lengths[:-1]
        # At each point but the outermost. One that passes its standard error counts in full.
        curvature, noise = (
            np.diff(slopes) / spans,
            (slope_errors[1:] + slope_errors[:-1]) / spans,
        )
        convex, concave = (
            np.pad(curvature * (curvature > noise), 1),
            np.pad(-curvature > 2 * noise, 1),
        )
        here = around.index(first)
        margin = EXACT_CURVATURE_MARGIN if self._exact else CURVATURE_MARGIN
        reach = margin * convex[here : here + 2].max() * lengths[here] ** 2
        if reach > np.sqrt(gaps[here : here + 2]).sum() ** 2:
            return True
        falls, rises = slopes < -2 * slope_errors, slopes > 2 * slope_errors
        # A trend may point at a crossing that is known to lie just beyond the stretch.
        beyond = np.pad(gaps, 1)[[here + 3, here]] < 0
        reaches = lengths[here] * np.where(beyond & (not self._exact), TREND_REACH, 1)
        from_before = here > 0 and falls[here - 1] and gaps[here] < -slopes[here - 1] * reaches[0]
        from_after = (
            here + 1 < len(slopes)
            and rises[here + 1]
            and gaps[here + 1] < slopes[here + 1] * reaches[1]
        )
        if narrow_peaks and (from_before or from_after):
            return True
        return narrow_peaks and any(
            0 < at < len(around) - 1
            and falls[at - 1]
            and rises[at]
            and concave[at - 1 : at + 2].any()
            for at in (here, here + 1)
        )

    def _gaps(self, indices: range | list[int], index: int, reference: int) -> np.ndarray:
        """A multiplier's distances from the unit circle at these points, and their errors. They are
        positive on the side that it has at the reference."""
        which = slice(index, index + 1)
        rates, errors = np.array([growth_rate(self._points[i], which) for i in indices]).T
        return np.array([rates * np.sign(growth_rate(self._points[reference], which)[0]), errors])

    def _narrowing(self, first: int, last: int) -> Target | None:
        """A point that brings the decided ends of the stretch closer together."""
        if last == first + 1:
            return self._split(first, last)
        edges = [(first, first + 1), (last - 1, last)]
        widest = max(edges, key=lambda pair: self._length(*pair))
        if self._length(*widest) > self._length(first, last) / 4 and (
            target := self._split(*widest)
        ):
            return target
        return next(measured_again(self._points, range(first + 1, last)), None)

    def _split(self, first: int, last: int) -> Target | None:
        """A point in the longest gap of the stretch, unless that is far below the tolerance."""
        slot = max(range(first + 1, last + 1), key=lambda slot: self._length(slot - 1, slot))
        return (
            between(self._points, slot) if self._length(slot - 1, slot) > self._tol / 100 else None
        )

    def _length(self, first: int, last: int) -> float:
        start, end = self._points[first], self._points[last]
        return end.metric.length(end.position - start.position)

    def _steps(self, first: int, last: int) -> float:
        """The distance between two points, in the steps that traced them."""
        start, end = self._points[first], self._points[last]
        return self._length(first, last) / max(start.step_size, end.step_size)

    def _between(self, first: int, last: int) -> dict[str, str]:
        places = [point.place for point in self._points[first : last + 1]]
        start, end = self._describe(min(places)), self._describe(max(places))
        return {"where": f"near {start}" if start == end else f"between {start} and {end}"}
