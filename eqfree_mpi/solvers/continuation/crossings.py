"""Bifurcations: what they are, where, and which point would tell more.

One lies between two points whose stability is beyond doubt, and differs. So noise near the unit
circle makes none. Its place is the root of a smooth curve through the crossing multipliers' log
modulus, at all points near it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, settled
from eqfree_mpi.solvers.continuation.progress import BETWEEN, Target
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.sampling import Z

#: Distances are in strides. Points count up to the first, and are near within the second.
WINDOW, NEAR = 1.6, 0.2
#: No more are added to so many, or after so many failures.
MOST_POINTS, MOST_MISSES = 22, 3
#: Where branches cross, the corrector is singular. With noise, points keep this far off, and come
#: closer by this factor only if the gap limits the answer. Without it, they come this close, which
#: shows two branches that only pass near each other.
NOISY_DISTANCE, CLOSER, EXACT_DISTANCE = 0.4, 0.6, 0.01
#: The gap limits the answer if it makes this share of the variance.
GAP_SHARE = 0.4
#: This share of the parameter's change from the nearest point counts as error.
UNSEEN = 0.3
#: A new point has at most this many times the effort of the near ones together.
MOST_GROWTH = 3.0


def stretches(points: list[Point]) -> Iterator[tuple[int, int]]:
    """From each decided point to the next, unless the run's own start is between them."""
    return (
        pair for pair in pairwise(settled(points)) if all(points[end].orientation for end in pair)
    )


def differ(first: Point, second: Point) -> bool:
    return (first.unstable, first.orientation) != (second.unstable, second.orientation)


def crossings(points: list[Point]) -> list["Crossing"]:
    pairs = (pair for pair in stretches(points) if differ(points[pair[0]], points[pair[1]]))
    return [Crossing(points, first, last) for first, last in pairs]


class Crossing:
    """Between two points, given by their indices."""

    def __init__(self, points: list[Point], first: int, last: int) -> None:
        self.first, self.last = first, last
        ends = points[first], points[last]
        self._metric = metric = ends[1].metric
        self._counts = sorted(end.unstable for end in ends)
        self.singular = ends[0].orientation != ends[1].orientation
        middle = (ends[0].state + ends[1].state) / 2
        self._stride = max(metric.length(ends[1].state - ends[0].state), *(e.stride for e in ends))

        def counts(index: int) -> bool:
            known = 0 <= index < len(points) and points[index].orientation
            return bool(
                known and metric.length(points[index].state - middle) < WINDOW * self._stride
            )

        self._offset, end = first, last + 1
        while counts(self._offset - 1):
            self._offset -= 1
        while counts(end):
            end += 1
        self._points = points[self._offset : end]
        chord = metric.unit(self._points[-1].state - self._points[0].state)
        self._direction = chord
        self._places = np.array([metric.dot(p.state - middle, chord) for p in self._points])
        self._places /= self._stride
        self._bracket = self._places[[first - self._offset, last - self._offset]]
        self._exact = not any(point.spectrum_cost for point in self._points)
        #: Exact points need no averaging, and far ones may lie beyond a corner.
        outside = np.abs(self._places - self._places.clip(*sorted(self._bracket)))
        self._fitted = outside.argsort()[: last - first + 3 if self._exact else None]
        self._place, self._place_error, self._unsampled = self._root(slice(*self._counts))
        self._distances = np.abs(self._places - self._place)
        self._nearest = self._points[self._distances.argmin()]
        #: Half the distance between the first and the last multiplier's own crossings.
        self._spread, (low, high) = 0.0, self._counts
        if high - low > 1 + (self.kind == "hopf"):
            own = [self._root(slice(index, index + 1))[0] for index in (low, high - 1)]
            self._spread = abs(own[1] - own[0]) / 2

    @property
    def kind(self) -> str:
        low, high = self._counts
        if self.singular:
            return "branch"
        value, error = self._nearest.multipliers[low], self._nearest.multiplier_errors[low]
        if high - low > 1 and abs(value.imag) > DECISIVE / 2 * error:
            return "hopf"
        # Two real ones that pass +1 together do so by a symmetry, and other branches start there.
        return "flip" if value.real < 0 else "fold" if (high - low) % 2 else "branch"

    @property
    def after(self) -> int:
        """The index of the last point before it."""
        return self._slot(self._place) - 1

    @cached_property
    def parameter(self) -> tuple[float, float]:
        """Its place in the interval, and the standard error."""
        curve, at = self._path, self._place
        slope, bend = (np.hypot(curve(at, order), curve.error(at, order)) for order in (1, 2))
        doubt = math.hypot(self._place_error, self._spread)
        parts = [curve.error(at), slope * doubt, bend * doubt**2]
        if not self.singular:
            # A feature may be sharper than the prior expects, so a point has to be close by.
            parts += [UNSEEN * (curve(at) - curve(self._places[self._distances.argmin()]))]
        return float(curve(at)), float(np.linalg.norm(np.array(parts)))

    @property
    def state(self) -> Array:
        return np.append(self._interpolated(self._place)[:-1], self.parameter[0])

    @property
    def directions(self) -> Array:
        """Along the branch, and across it."""
        along = self._interpolated(self._place + 0.01) - self._interpolated(self._place - 0.01)
        return np.array([self._metric.unit(along), self._nearest.mode])

    def wanted(self, tol: float) -> Target | None:
        """The point that is to be added, if any."""
        if len(self._points) >= MOST_POINTS or (misses := self._misses()) >= MOST_MISSES:
            return None
        excess, place = (Z * self.parameter[1] / tol) ** 2, self._place
        if excess > 1 and self._spread > 2 * self._place_error:
            # A point between the crossings parts them.
            excess = 0
        elif self.singular or self.kind == "branch":
            sides = self._places < place, self._places >= place
            gaps = [self._distances[side].min(initial=WINDOW) for side in sides]
            if excess <= 1 and (not self._exact or max(gaps) < EXACT_DISTANCE):
                return None
            if self._exact or self._limited_by_the_gap():
                side, excess = np.argmax(gaps), 0
                distance = max(gaps) * CLOSER
                if self._exact:
                    distance = min(max(max(gaps) / 8, 3 * self._place_error), distance)
            else:
                side = np.intp(len(self._points) % 2)
                distance = min(gaps[side], NOISY_DISTANCE)
            place += (2 * side - 1) * distance * (1 + misses / 2)
        elif excess <= 1 and self._distances.min() < NEAR:
            return None
        else:
            place += misses * NEAR / 4
        return self._target(place, excess)

    def _limited_by_the_gap(self) -> bool:
        """Whether points further in would tell more than further samples."""
        path, variance = self._path, self.parameter[1] ** 2
        own = path.error(self._place) ** 2
        unsampled = own * (1 - path.noise_share(self._place)) + (variance - own) * self._unsampled
        return unsampled > GAP_SHARE * variance

    def _misses(self) -> float:
        return sum(point.misses for point in self._points)

    def _target(self, place: float, excess: float) -> Target:
        reach = 1.5 * NOISY_DISTANCE if self.singular else NEAR
        near = [p for p, gap in zip(self._points, self._distances, strict=True) if gap < reach]
        growth = float(np.clip(excess - 0.8, 0.3, MOST_GROWTH))
        # Beside another branch a precise state is dear, and often of no use to the multipliers.
        useless = sum(point.state_share - 0.5 for point in near) <= 0
        fixed = self._exact or (useless and self.singular and self._counts[0] != self._counts[1])
        effort = 1.0 if fixed else max(growth * sum(point.effort for point in near), 1)
        gap = np.abs(self._places - place).min()
        return Target(
            self._interpolated(place),
            self._direction,
            BETWEEN,
            self._offset + int(np.clip(np.sum(self._places < place), 1, len(self._places) - 1)),
            self._stride,
            self._metric.extent,
            effort,
            growth * sum(point.effort * point.spectrum_cost for point in near),
            leeway=0.3 * gap * self._stride + 2 * self._metric.blur(self._nearest.error),
        )

    def _slot(self, place: float) -> int:
        return int(np.clip(self._offset + np.sum(self._places < place), self.first + 1, self.last))

    @cached_property
    def _path(self) -> SmoothCurve:
        """The parameter along the branch."""
        values, errors = np.array([(p.state[-1], p.error[-1]) for p in self._points]).T
        return self._curve(values, errors, self._stride / 2)

    def _growth(self, crossing: slice) -> SmoothCurve:
        """The mean log modulus of the crossing multipliers, along the branch."""
        values, errors = np.array([_growth_at(point, crossing) for point in self._points]).T
        change = max(np.ptp(values) / max(np.ptp(self._places), 1), errors.min())
        return self._curve(values, errors, change)

    def _curve(self, values: Array, errors: Array, change: float) -> SmoothCurve:
        used = self._fitted
        return SmoothCurve(self._places[used], values[used], errors[used], change)

    def _root(self, crossing: slice) -> tuple[float, float, float]:
        """With its standard error, and the share of that which more samples would not remove."""
        # On the side branch of a pitchfork a multiplier only touches 1, where the parameter turns.
        order = int(self._counts[0] == self._counts[1])
        curve = self._path if order else self._growth(crossing)
        grid = np.linspace(self._bracket[0], self._bracket[1], 65)
        sampled = curve(grid, order)
        root = grid[np.abs(sampled).argmin()]
        for index in np.flatnonzero(sampled[:-1] * sampled[1:] < 0)[:1]:
            root = scipy.optimize.brentq(curve, *sorted(grid[index : index + 2]), (order,), 1e-14)
        error = curve.error(root, order)
        slope = max(abs(float(curve(root, order + 1))) - curve.error(root, order + 1), 1e-300)
        widest = np.ptp(self._bracket) / 2
        if not order and self._exact:
            # Multipliers that overtake one another make corners, which an exact secant shows.
            pair = np.abs(self._places - root).argsort()[:2]
            (near, far), (here, there) = (
                self._places[pair],
                [_growth_at(self._points[index], crossing)[0] for index in pair],
            )
            secant = near + (far - near) * here / ((here - there) or 1)
            error = math.hypot(error, slope * (root - secant))
        return float(root), float(min(error / slope, widest)), 1 - curve.noise_share(root, order)

    def _interpolated(self, place: float) -> Array:
        """A parabola that is weighted towards the near and the precise points."""
        gaps, blurs = self._places - place, [self._metric.blur(p.error) for p in self._points]
        weights = 1 / (blurs + self._stride * (np.abs(gaps) ** 3 + 1e-12))
        powers = np.vander(gaps, min(3, len(gaps)), increasing=True) * weights[:, None]
        mix = np.linalg.pinv(powers)[0] * weights
        return np.asarray(mix @ [point.state for point in self._points])


def _growth_at(point: Point, crossing: slice) -> tuple[float, float]:
    """The mean log modulus of these multipliers, and its error."""
    sizes = np.maximum(np.abs(point.multipliers[crossing]), 0.1)
    return float(np.log(sizes).mean()), float(np.mean(point.multiplier_errors[crossing] / sizes))
