"""Bifurcations: what they are, and where.

One lies between two points whose stability is beyond doubt, and which differ in it or in the way
that the parameter goes. So noise near the unit circle makes none. Its place is the root of a smooth
curve through the log modulus of the crossing multipliers, at all points near it.
"""

import math
from enum import Enum
from functools import cached_property

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.sampler import Integers
from eqfree_mpi.solvers.continuation.corrector import EXACT_TOL
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role
from eqfree_mpi.solvers.continuation.predictor import MAX_TURN
from eqfree_mpi.solvers.continuation.shared_fit import MIN_COSINE, on_fit
from eqfree_mpi.solvers.continuation.smoothing import SmoothCurve
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES
from eqfree_mpi.solvers.sampling import Z

# Distances are in steps.
#: Points up to this far count in the fit. Further ones would tell a polynomial little.
WINDOW = 1.6
#: A point has to be this near, as a feature may be sharper than the fit expects.
NEAR = 0.2
#: For such a feature, this share of the way from that point counts as error.
SHARP_SHARE = 1 / 3


class BifurcationKind(Enum):
    FOLD = "fold"
    BRANCH = "branch"
    HOPF = "hopf"
    FLIP = "flip"
    BOUNDARY = "boundary"


def differ(first: Point, second: Point) -> bool:
    return first.unstable != second.unstable or first.rise * second.rise < 0


def growth_rate(point: Point, which: slice) -> tuple[float, float]:
    """The mean log modulus of these multipliers, and its error. Far from the unit circle only the
    side matters, so it is limited."""
    moduli = np.clip(np.abs(point.multipliers[which]), 0.1, 10)
    return float(np.log(moduli).mean()), float(np.mean(point.modulus_errors[which] / moduli))


def _step_between(points: list[Point], first: int, last: int) -> float:
    """The length over which the branch is smooth: the step that traced it, or less at a fold whose
    tip is sharper, or that another one undoes."""
    start, end = points[first], points[last]
    metric, step = end.metric, max(start.step_size, end.step_size)
    chord = metric.length(end.position - start.position)
    turn = metric.length(metric.unit(end.tangent) - metric.unit(start.tangent))
    turn -= 2 * math.hypot(start.tangent_error, end.tangent_error)
    if start.rise * end.rise < 0 and start.unstable != end.unstable:
        step = min(step, chord * MAX_TURN / max(turn, 1e-300))
        for near, side in ((start, points[first::-1]), (end, points[last:])):
            if turned := next((each for each in side if each.rise == -near.rise), None):
                step = min(step, metric.length(turned.position - near.position))
    return max(chord, step)


class Crossing:
    """Between two decided points that differ, given by their indices."""

    def __init__(self, points: list[Point], first: int, last: int) -> None:
        self.first, self.last, self._all = first, last, points
        self._ends = start, end = points[first], points[last]
        self._metric = metric = end.metric
        #: The multipliers that cross. There are none on the side branch of a pitchfork.
        self.crossing = slice(*sorted((start.unstable, end.unstable)))
        self._count, self._turns = abs(start.unstable - end.unstable), start.rise * end.rise < 0
        self._is_fold = self._turns and self._count == 1
        middle = (start.position + end.position) / 2
        self._step = _step_between(points, first, last)
        heading = metric.unit(metric.unit(start.tangent) + metric.unit(end.tangent))

        def counts(index: int) -> bool:
            if not 0 <= index < len(points) or points[index].role is Role.GIVEN:
                return False
            # A small loop lies within the window as a whole, but is no graph over any axis.
            cosine = metric.dot(metric.unit(points[index].tangent), heading)
            is_graph = cosine > MIN_COSINE or not self._is_fold
            return is_graph and metric.length(points[index].position - middle) < WINDOW * self._step

        self._offset, stop = first, last + 1
        while counts(self._offset - 1):
            self._offset -= 1
        while counts(stop):
            stop += 1
        while points[self._offset].role is Role.INTERPOLATED:
            self._offset -= 1
        while points[stop - 1].role is Role.INTERPOLATED:
            stop += 1
        #: The indices of the points that are fitted.
        self.window, self._points = range(self._offset, stop), points[self._offset : stop]
        self._direction = metric.unit(self._points[-1].position - self._points[0].position)
        along = [metric.dot(point.position - middle, self._direction) for point in self._points]
        self._places = np.array(along) / self._step
        self._bracket = self._places[[first - self._offset, last - self._offset]]
        # Points with no scatter need no averaging, and far ones may lie beyond a corner.
        self._exact = not any(point.spectrum.particles for point in self._points)
        outside = np.abs(self._places - self._places.clip(*sorted(self._bracket)))
        self._fitted = outside.argsort()[: last - first + 3 if self._exact else None]
        self._place, self._place_error, self._unsampled, self._slope = self._root(self.crossing)
        self._distances = np.abs(self._places - self._place)
        self._nearest = self._points[self._distances.argmin()]

    @cached_property
    def kind(self) -> BifurcationKind:
        """The likeliest. See `is_single`."""
        unstable = max(self._ends, key=lambda end: end.unstable).multipliers[self.crossing]
        if self._count > 1 and not self._turns and self._rotates():
            return BifurcationKind.HOPF
        if self._count and unstable[0].real < 0:
            return BifurcationKind.FLIP
        # Two real multipliers that pass +1 together do so by a symmetry, and other branches start.
        return BifurcationKind.FOLD if self._turns and self._count % 2 else BifurcationKind.BRANCH

    @property
    def name(self) -> str:
        """Of its kind. A complex pair of a cycle's multipliers gives rise to a torus."""
        is_torus = self.kind is BifurcationKind.HOPF and self._nearest.outline
        return "torus" if is_torus else self.kind.value

    @cached_property
    def is_single(self) -> bool:
        """Whether both ends fit one bifurcation of that kind. If not, several lie between them."""
        if self.kind is BifurcationKind.HOPF:
            parts = (end.multipliers[self.crossing].imag for end in self._ends)
            return self._has_hidden_rotation or all(
                np.all(each) and not each.sum() for each in parts
            )
        if self._turns and (self.kind is BifurcationKind.FLIP or self._count > 1):
            return False
        if self.kind is BifurcationKind.BRANCH and self._count % 2 and self._may_turn():
            return False
        if self.is_touch and self._hump[0] > max(DECISIVE * self._hump[1], EXACT_TOL):
            return False
        critical = -1 if self.kind is BifurcationKind.FLIP else 1
        nearest = [np.abs(end.multipliers - critical).argsort() for end in self._ends]
        own = set(range(self.crossing.start, self.crossing.stop))
        if self._count != 1:
            return all(own <= set(order[: self._count]) for order in nearest)
        pairs = [order[:2] for order in nearest]
        return all(own <= set(pair) for pair in pairs) and self._has_no_hopf(pairs, critical)

    @property
    def is_touch(self) -> bool:
        """Whether no multiplier crosses, and the parameter only turns."""
        return not self._count

    @property
    def stays_regular(self) -> bool:
        """Whether no multiplier was seen to come even halfway to +1. The parameter cannot turn
        then, so a touch is an error of the tangents."""
        gaps, errors = np.array(
            [
                (abs(p.multipliers[p.critical] - 1), p.spectrum.errors[p.critical])
                for p in self._points
            ]
        ).T
        return bool(np.min(gaps - errors) > np.max(gaps - errors) / 2)

    @property
    def after(self) -> int:
        """The index of the last point before it."""
        slot = self._offset + np.sum(self._places < self._place)
        return int(np.clip(slot, self.first + 1, self.last)) - 1

    @cached_property
    def parameter(self) -> tuple[float, float]:
        """Its place in the interval; and a cautious error, on which the tolerance is judged."""
        return self._on_path[0], self._error(SHARP_SHARE)

    @property
    def standard_error(self) -> float:
        """Of the parameter. With noise it takes the branch to be as smooth as it looks."""
        return self._error(SHARP_SHARE if self._exact else self._distances.min() / 3)

    def _error(self, share_of_gap: float) -> float:
        """This share of the way from the nearest point counts as error, for a sharper feature."""
        curve, at, doubt = self._path, self._place, self._place_doubt
        slope, bend = (np.hypot(curve(at, order), curve.error(at, order)) for order in (1, 2))
        parts = [self._on_path[1], slope * doubt, bend * doubt**2]
        if self.kind is not BifurcationKind.BRANCH:
            gap = curve(at) - curve(self._places[self._distances.argmin()])
            parts += [min(share_of_gap, SHARP_SHARE) * gap]
        if self.is_touch:
            # A hump parts the tip into a fold and a branch point, four times its height apart.
            height, error, offset = self._hump
            parts += [(4 * max(height, offset) + 2 * error) / Z]
        return float(np.linalg.norm(np.array(parts)))

    @cached_property
    def bias(self) -> float:
        """By how much longer bursts were seen to move it, as a share of the interval."""
        shift = max(point.spectrum.bias for point in self._points) / self._slope * bool(self._count)
        moved = (
            abs(self._path(self._place, 1)) * shift
            if self.kind is not BifurcationKind.FOLD
            else 0.0
        )
        return min(float(moved), 1.0) + max(point.lift_bias for point in self._points)

    @property
    def position(self) -> Array:
        position = self._interpolated(self._place)
        known = [point.position for point in self._points if point.certified] or [position]
        # Noise or rounding must not carry a branch that runs along an edge past it.
        within = position.clip(np.min(known, axis=0), np.max(known, axis=0))
        blur = Z * np.max([point.error for point in self._points], axis=0) + 1e-12
        position = np.where(np.abs(within - position) < blur, within, position)
        position[PARAMETER] = self.parameter[0]
        return position

    @cached_property
    def position_error(self) -> Array:
        """One standard error, from the points' own, the interpolation, and the place along the
        branch. At a fold the last is far larger than the parameter's."""
        positions = np.array([point.position for point in self._points])
        errors, mix = np.array([p.error for p in self._points]), self._mix(self._place, 2)
        doubt = self._place_doubt
        parts = [
            np.sqrt(mix**2 @ errors**2),
            (self._mix(self._place, 3) - mix) @ positions,
            (self._interpolated(self._place + doubt) - self._interpolated(self._place - doubt)) / 2,
        ]
        return np.asarray(np.linalg.norm(parts, axis=0))

    @property
    def extremes(self) -> Array:
        """On a branch of cycles, as in an `Outline`."""
        known = [point.outline.extremes for point in self._points if point.outline]
        return np.tensordot(self._mix(self._place, 2), known, 1)

    @property
    def directions(self) -> Array:
        """Along the branch, and across it."""
        along = self._interpolated(self._place + 0.01) - self._interpolated(self._place - 0.01)
        return np.array([self._metric.unit(along), self._nearest.mode])

    @property
    def _place_doubt(self) -> float:
        """The standard error of the place along the branch, with the spread of its multipliers."""
        return math.hypot(self._place_error, self._spread)

    @cached_property
    def _hump(self) -> tuple[float, float, float]:
        """At a touch: how far the multiplier nearest to +1 passes it, and the standard error. The
        unit is the change of the parameter that moves the multiplier as much. The last number is
        that height again, from how far its top lies beside the parameter's turn."""
        nearest = [point.critical for point in self._points]
        pairs = zip(self._points, nearest, strict=True)
        rates, errors = np.array([growth_rate(point, slice(at, at + 1)) for point, at in pairs]).T
        far = np.abs(rates).argmax()
        unit = abs(self._points[far].place - self._path(self._place)) / max(abs(rates[far]), 1e-300)
        curve = self._curve(-np.sign(rates[far]) * rates, errors, abs(rates[far]))
        grid = np.linspace(self._bracket[0], self._bracket[1], 33)
        top = grid[curve(grid).argmax()]
        offset = abs(float(self._path(top) - self._path(self._place))) * (not self._exact)
        return float(unit * curve(top)), float(unit * curve.error(top)), offset

    def _may_turn(self) -> bool:
        """Whether the fitted parameter leaves room for a fold where the multiplier crosses."""
        slope, error = abs(float(self._path(self._place, 1))), self._path.error(self._place, 1)
        drift = abs(float(self._path(self._place, 2))) * max(self._place_error, NEAR / 4)
        return slope < 2 * (error + drift)

    def _has_no_hopf(self, pairs: list[Integers], critical: int) -> bool:
        """Near ±1 two real multipliers may become a complex pair, and cross the unit circle as
        well.

        The test function for that, μ₁μ₂ − 1, is smooth throughout. It must not change sign between
        the place where one multiplier crosses and the end at which both are on one side.
        """
        values = np.array(
            [end.multipliers[pair] for end, pair in zip(self._ends, pairs, strict=True)]
        )
        errors = [
            end.spectrum.errors[pair].max() for end, pair in zip(self._ends, pairs, strict=True)
        ]
        tests, products = np.prod(values - critical, axis=1).real, np.prod(values, axis=1).real - 1
        if tests[0] * tests[1] >= 0:
            return False
        weights = np.abs(tests[::-1]) / np.abs(tests).sum()
        there, beside = weights @ products, products[tests.argmax()]
        margin = max(np.ptp(products) * weights.prod(), 2 * float(weights @ errors))
        return bool(there * np.sign(beside) > margin)

    def _rotates(self) -> bool:
        return self._has_hidden_rotation or all(
            abs(end.multipliers[self.crossing][0].imag)
            > DECISIVE / 2 * end.spectrum.errors[self.crossing][0]
            for end in self._ends
        )

    @cached_property
    def _has_hidden_rotation(self) -> bool:
        """Whether a pair that may look real at either end is complex: in a shorter burst, or over
        all noisy points together. Noise parts a real pair more often than it makes it complex."""
        if self._count != 2 or any(point.rotates for point in self._points):
            return self._count == 2
        pairs = np.array([point.multipliers[self.crossing] for point in self._points])
        errors = np.array([p.spectrum.errors[self.crossing].max() for p in self._points]) + 1e-300
        gaps = np.diff(pairs)[:, 0] / 2
        scores = np.clip((np.abs(gaps.imag) - np.abs(gaps.real)) / errors, -Z, Z)
        return not self._exact and bool(scores.sum() > Z * np.sqrt(len(scores)))

    @cached_property
    def _spread(self) -> float:
        """Half the distance between the first and the last multiplier's own crossings."""
        if self._count <= 1 + (self.kind is BifurcationKind.HOPF):
            return 0.0
        ends = self.crossing.start, self.crossing.stop - 1
        first, last = (self._root(slice(index, index + 1))[0] for index in ends)
        return abs(last - first) / 2

    @cached_property
    def _on_path(self) -> tuple[float, float]:
        """The parameter at its place along the branch, and the standard error."""
        path = self._path
        local = float(path(self._place)), math.hypot(path.error(self._place), self._misfit(path))
        if not (fit := self._fitted_fold):
            return local
        error = float(np.hypot(fit.error[PARAMETER], self._nearest.systematic / Z))
        # The two share samples, so their mean is no more precise than the better. Their shapes
        # differ, though, and so do their biases at a sharp tip.
        share = 1 / (1 + (error / local[1]) ** 4)
        return local[0] + share * (fit.place - local[0]), min(local[1], error)

    @cached_property
    def _fitted_fold(self) -> Point | None:
        """With noise, points beyond the window tell of a fold too. It joins the shared fit as a
        point that has next to no samples. A wide fit blunts a sharp tip. So it is not used if the
        nearest point is precise by itself, or lies off that fit."""
        if self._exact or self.kind is not BifurcationKind.FOLD or self._nearest.effort >= 1:
            return None
        if on_fit(self._all, self._offset + int(self._distances.argmin())) is self._nearest:
            return None
        along, near, slot = self.directions[0], self._nearest, self.after + 1
        along[PARAMETER] = 0
        blank = near._replace(position=self._interpolated(self._place), tangent=along)
        blank = blank._replace(step_size=min(near.step_size, self._step))
        blank = blank._replace(error=100 * near.error, bound=100 * near.bound, tests=0, misfit=0)
        return on_fit([*self._all[:slot], blank, *self._all[slot:]], slot)

    @cached_property
    def _path(self) -> SmoothCurve:
        """The parameter along the branch."""
        values, errors = np.array([(p.place, p.error[PARAMETER]) for p in self._points]).T
        if self._is_fold:
            errors = np.hypot(errors, [self._error_by_slope(point) for point in self._points])
        if self.is_touch:
            # Where the parameter turns is the answer, and an interpolated point tells nothing of
            # it.
            errors = np.where([point.certified for point in self._points], errors, 1.0)
        return self._curve(values, errors, max(self._step / 2, np.ptp(values) * self.is_touch))

    def _error_by_slope(self, point: Point) -> float:
        """What its error along the fit's axis adds to that of its parameter. A point that was found
        at a fixed parameter has no other."""
        metric, axis = self._metric, self._direction
        tangent = metric.unit(point.tangent)
        slope = tangent[PARAMETER] / max(abs(metric.dot(tangent, axis)), MIN_COSINE)
        return abs(slope) * metric.error_along(point.error, axis)

    def _misfit(self, curve: SmoothCurve) -> float:
        low, high = sorted(self._bracket)
        return 0.0 if self._exact else curve.misfit(low - NEAR, high + NEAR)

    def _curve(self, values: Array, errors: Array, change: float) -> SmoothCurve:
        used = self._fitted
        return SmoothCurve(self._places[used], values[used], errors[used], change)

    def _test_function(self, which: slice) -> tuple[Array, Array]:
        """The growth rate of these multipliers at each point, and its error.

        Multipliers are sorted, so a rate has a corner where it changes places with its neighbour.
        Their product is smooth, and has the same root between the two ends.
        """

        def rates_of(part: slice) -> Array:
            return np.array([growth_rate(point, part) for point in self._points]).T

        (rates, errors), size = rates_of(which), which.stop - which.start
        for start in (which.start - size, which.stop):
            if (
                self._exact
                or self._turns
                or which != self.crossing
                or not 0 <= start <= MOST_EIGENVALUES - size
            ):
                continue
            others, other_errors = rates_of(slice(start, start + size))
            if np.abs(others - rates).min() < (np.ptp(others) + np.ptp(rates)) / 2:
                unit = others[[self.first - self._offset, self.last - self._offset]].mean()
                errors = np.hypot(
                    errors * np.hypot(others, other_errors), rates * other_errors
                ) / abs(unit)
                rates = rates * others / unit
        return rates, errors

    def _root(self, which: slice) -> tuple[float, float, float, float]:
        """Where these multipliers cross. With that place come its standard error, the share of its
        variance that more samples would not remove, and the slope of the curve there."""
        if self._count:
            rates, errors = self._test_function(which)
            change = max(np.ptp(rates) / max(np.ptp(self._places), 1), errors.min())
            curve, order = self._curve(rates, errors, change), 0
        else:
            # On the side branch of a pitchfork a multiplier only touches 1, where the parameter
            # turns.
            curve, order = self._path, 1
        grid = np.linspace(self._bracket[0], self._bracket[1], 65)
        sampled = curve(grid, order)
        root = grid[np.abs(sampled).argmin()]
        for index in np.flatnonzero(sampled[:-1] * sampled[1:] < 0)[:1]:
            root = scipy.optimize.brentq(curve, *sorted(grid[index : index + 2]), (order,), 1e-14)
        # Beside a fold a modulus may have a corner, and the parameter's own misfit tells more.
        error, misfit = curve.error(root, order), self._misfit(curve) * (not self._turns)
        slope = max(abs(float(curve(root, order + 1))) - curve.error(root, order + 1), 1e-300)
        if self._count and self._exact:
            # Multipliers that overtake one another make corners, which an exact secant shows.
            ends = np.array([self.first, self.last]) - self._offset
            nearest = np.abs(self._places - root).argmin()
            pair = [nearest, ends[int(rates[ends[0]] * rates[nearest] > 0)]]
            (near, far), (here, there) = self._places[pair], rates[pair]
            secant = near + (far - near) * here / ((here - there) or 1)
            error = math.hypot(error, slope * (root - secant))
        # A misfit casts doubt on the ends themselves.
        widest, beyond = np.ptp(self._bracket) / 2, min(misfit / slope, 1)
        if self._count and not self._exact and sampled.min() * sampled.max() > 0:
            # The fit has taken a sharp feature for noise, and only the two ends tell of the place.
            return float(self._bracket.mean()), math.hypot(widest, beyond), 1.0, slope
        return (
            float(root),
            math.hypot(min(error / slope, widest), beyond),
            1 - curve.noise_share(root, order),
            slope,
        )

    def _interpolated(self, place: float) -> Array:
        return np.asarray(self._mix(place, 2) @ [point.position for point in self._points])

    def _mix(self, place: float, degree: int) -> Array:
        """The points' weights in a polynomial fit, which favours the near and the precise ones."""
        gaps, certified = self._places - place, np.array([p.certified for p in self._points])
        blurs = [self._metric.uncertainty(point.error) for point in self._points]
        weights = certified / (blurs + self._step * (np.abs(gaps) ** 3 + 1e-12))
        powers = np.vander(gaps, min(degree + 1, certified.sum()), increasing=True)
        return np.asarray(np.linalg.pinv(powers * weights[:, None])[0] * weights)
