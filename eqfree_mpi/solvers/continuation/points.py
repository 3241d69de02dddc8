"""The points of a branch, and how distances along it are measured.

A *position* has the layout of an `Arclength` problem: the solution, in units of `scale`, and the
parameter's place in its interval.
"""

from enum import Enum, auto
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER, SOLUTION
from eqfree_mpi.solvers.eigenvalues import MOST_EIGENVALUES, Complex
from eqfree_mpi.solvers.newton.multipliers import Multipliers
from eqfree_mpi.solvers.sampling import Z

#: A multiplier's side of the unit circle is known if it is this many errors away. A branch has
#: some tens of multipliers near the circle, and noise may turn none of them into a bifurcation.
DECISIVE = 3.5
#: A tangent shows the parameter's way only if that has this share in it, beyond its noise. The
#: Jacobian behind it may be off by as much.
MIN_TANGENT_RISE = 0.15
#: A trend is fitted to so many noisy points. Fewer leave it to noise, and more reach too far.
TREND_POINTS = 4


class Role(Enum):
    ORDINARY = auto()
    #: The first point that was found.
    START = auto()
    #: The bifurcation of an earlier run at which this one began. It has no multipliers.
    GIVEN = auto()
    #: Beside a noisy branch point: only its multipliers were measured, and its position is
    #: interpolated. It helps to locate the bifurcation, and is no point of the result.
    INTERPOLATED = auto()


class Outline(NamedTuple):
    """What is known of a cycle beside its nodes."""

    #: In two rows, each component's least and greatest value; with one standard error.
    extremes: Array
    errors: Array
    #: On their largest error; and the factor by which they amplify the bound of the nodes.
    bound: float
    gain: float
    #: On (node, component): the direction of the motion, and the way from each healed node to the
    #: state that is lifted.
    flows: Array
    offsets: Array

    @property
    def extent(self) -> float:
        return float(np.ptp(self.extremes, axis=0).max())


class Point(NamedTuple):
    position: Array
    #: One standard error; and the certificate's bound on the largest error.
    error: Array
    bound: float
    #: Towards the next point; and its standard error, as an angle.
    tangent: Array
    tangent_error: float
    #: The sign of dp/ds: 1 if the parameter rises here, -1 if it falls, and 0 if that is not known.
    rise: float
    #: The direction across the branch that is nearest to neutral. Another branch would leave in it.
    mode: Array
    #: Filled up with zeros to the same length at all points.
    spectrum: Multipliers
    #: The standard deviation of each component after a single run.
    run_noise: Array
    role: Role = Role.ORDINARY
    #: The arclength step that traced this part of the branch, and the `Metric`'s scale of the
    #: state.
    step_size: float = 0.0
    extent: float = 1.0

    #: With noise: how hard the parameter pushes the state along `mode`, or 0 if that is not seen.
    #: It vanishes at a branch point, and not at a fold.
    forcing: float = 0.0
    #: The part of `bound` that a fit through several points would keep.
    systematic: float = 0.0
    #: Its samples over those that would put it within the tolerance by itself.
    effort: float = 1.0
    #: How often samples were added to it.
    repeats: int = 0
    #: How many of those tested the shared fit, and the sum of their squared scores.
    tests: int = 0
    misfit: float = 0.0
    #: The particles that its corrector would have taken at the run's own tolerance.
    cost: float = np.inf
    #: With noise, those of them that are samples of the residual.
    sample_cost: float = 0.0
    #: The corrector's failures when it was to improve this point, or add one after it.
    misses: int = 0
    #: Whether one of those found a point, but far from the arc to the next point.
    strayed: bool = False

    #: Whether its neighbours decide the stability that its own multipliers leave in doubt.
    is_confirmed: bool = False

    #: Whether longer bursts were tried here; and a bound on the bias that they showed, or 0.
    audited: bool = False
    lift_bias: float = 0.0
    #: Whether a shorter burst was tried; and whether it made a complex pair of two real
    #: multipliers.
    tested_rotation: bool = False
    rotates: bool = False

    #: On a branch of cycles.
    outline: Outline | None = None

    @property
    def multipliers(self) -> Complex:
        return self.spectrum.values

    @property
    def modulus_errors(self) -> Array:
        return self.spectrum.errors_of_moduli

    @property
    def certified(self) -> bool:
        """Whether this run's corrector found it."""
        return self.role in (Role.ORDINARY, Role.START)

    @property
    def critical(self) -> int:
        """The index of the multiplier that is nearest to +1."""
        return int(np.abs(self.multipliers - 1).argmin())

    @property
    def second_gap(self) -> tuple[float, float]:
        """The least distance of any other multiplier from the unit circle, and its error."""
        gaps = np.abs(np.abs(self.multipliers) - 1)
        gaps[self.critical] = np.inf
        return float(gaps.min()), float(self.modulus_errors[gaps.argmin()])

    @property
    def unstable(self) -> int:
        return int(np.sum(np.abs(self.multipliers) > 1))

    @property
    def clear(self) -> bool:
        """Whether that count is beyond doubt."""
        gaps = np.abs(self.multipliers) - 1
        clear = np.all(np.abs(gaps) > DECISIVE * self.modulus_errors) and gaps[-1] < 0
        return bool(self.role is not Role.GIVEN and clear) or self.is_confirmed

    @property
    def decided(self) -> bool:
        """Whether the way in which the parameter goes is known too."""
        return bool(self.rise) and self.clear

    @property
    def place(self) -> float:
        """The parameter, rescaled so that its interval runs from LOW_END to HIGH_END."""
        return float(self.position[PARAMETER])

    @property
    def metric(self) -> "Metric":
        return Metric(len(self.position), self.extent)

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent, rise=-self.rise)


def with_rises(points: list[Point], exact: bool) -> list[Point]:
    """The points, each with the way in which the parameter goes there.

    The chords on both sides of a point show that more surely than its tangent, which comes from a
    Jacobian that was measured a little way off. If they disagree, the turn may be on either side.
    """
    steps = np.diff([point.place for point in points])
    errors = np.array([point.error[PARAMETER] for point in points])
    signs = np.sign(steps) * (np.abs(steps) > DECISIVE * (errors[1:] + errors[:-1]))
    # An end has one chord. Without noise, that will do if the tangent agrees with it.
    ends = np.sign([points[0].tangent[PARAMETER], points[-1].tangent[PARAMETER]]) * exact

    def rise(point: Point, before: float, after: float) -> float:
        slope = point.metric.unit(point.tangent)[PARAMETER]
        own = np.sign(slope) * (abs(slope) > Z * point.tangent_error + MIN_TANGENT_RISE)
        votes = {before, after} if before * after else {before, after, own} - {0}
        return float(votes.pop()) if len(votes) == 1 and (own or before * after) else 0.0

    sides = zip(points, np.append(ends[0], signs), np.append(signs, ends[1]), strict=True)
    points = [p._replace(rise=rise(p, *chords)) for p, *chords in sides]
    return _with_inferred_rises(_with_rises_of_arcs(points))


def _with_rises_of_arcs(points: list[Point]) -> list[Point]:
    """An arc of one clear stability has no fold. Its whole chord may show the parameter's way,
    where no single step does."""
    found = []
    for (is_clear, _), group in groupby(points, lambda point: (point.clear, point.unstable)):
        arc = list(group)
        first, last = arc[0], arc[-1]
        change, error = last.place - first.place, first.error[PARAMETER] + last.error[PARAMETER]
        is_monotone = np.all(np.diff([point.place for point in arc]) * change > 0)
        is_open = is_clear and not any(point.rise for point in arc)
        if is_open and is_monotone and abs(change) > DECISIVE * error:
            arc = [point._replace(rise=float(np.sign(change))) for point in arc]
        found += arc
    return found


def _with_inferred_rises(points: list[Point]) -> list[Point]:
    """The sign of dp/ds · det(I − M) changes only at a branch point. So beside a fold, where the
    parameter hardly moves, the multipliers show its way."""

    def determinant(point: Point) -> float:
        return float(np.sign(np.prod(1 - point.multipliers).real))

    points = list(points)
    for first, last in pairwise(index for index, point in enumerate(points) if point.decided):
        start, end = points[first], points[last]
        if any(point.role is Role.GIVEN for point in points[first:last]):
            continue
        orientation = start.rise * determinant(start)
        for index in range(first + 1, last):
            if orientation == end.rise * determinant(end):
                points[index] = points[index]._replace(
                    rise=orientation * determinant(points[index])
                )
            elif start.rise == end.rise:
                points[index] = points[index]._replace(rise=start.rise)
    return points


def may_cross_beyond(nearest_first: list[Point], position: Array) -> bool:
    """Whether a second multiplier may reach the unit circle on the way from these points to a
    bifurcation at this position. Its trend is taken to double, and to be two errors steeper."""
    points = [point for point in nearest_first if point.certified]
    if len(points) < 2:
        return False
    points = points[: TREND_POINTS if points[0].spectrum.particles else 2]
    gaps, errors = np.array([point.second_gap for point in points]).T
    distances = np.array([points[0].metric.length(each.position - position) for each in points])
    weights = 1 / (errors + 1e-9)
    # Each row gives one of a line's two coefficients, from the weighted gaps.
    at_end, trend = np.linalg.pinv(np.vander(distances, 2, increasing=True) * weights[:, None])
    fall = max(float(trend @ (weights * gaps)) * distances[0], 0.0)
    return bool(at_end @ (weights * gaps) - fall < 2 * np.linalg.norm(at_end))


def padded(spectrum: Multipliers) -> Multipliers:
    """As a point keeps it."""
    room = 0, MOST_EIGENVALUES - len(spectrum.values)
    return spectrum._replace(
        values=np.pad(spectrum.values.astype(complex), room),
        errors=np.pad(spectrum.errors, room),
        modulus_errors=np.pad(_with_coalescence(spectrum), room),
    )


def _with_coalescence(spectrum: Multipliers) -> Array:
    """The errors of the moduli. Two real multipliers close up as the root of their discriminant, so
    over DECISIVE errors they may move up to twice as far as their slopes say."""
    values, errors = spectrum.values, spectrum.errors_of_moduli
    gaps = np.abs(values[:, None] - values) / 2
    is_pair = (
        (values.imag[:, None] == 0) & (values.imag == 0) & (errors > 0) & (errors[:, None] > 0)
    )
    left = np.sqrt(np.maximum(gaps**2 - 2 * DECISIVE * gaps * (errors[:, None] + errors) / 2, 0))
    moves = np.max(is_pair * (gaps - left), axis=1, initial=0) / DECISIVE
    return np.clip(moves, errors, 2 * errors)


def upward(size: int) -> Array:
    """The direction in which only the parameter changes."""
    direction = np.zeros(size)
    direction[PARAMETER] = 1
    return direction


class Metric:
    """The parameter's interval has the length 1, and so has a change of all components by `extent`.

    The extent follows the branch's slope, so that the solution and the parameter have like shares
    in a step. Otherwise a fold at the end of a flat stretch would be a hairpin.
    """

    def __init__(self, size: int, extent: float) -> None:
        self.extent, self._weights = extent, upward(size)
        self._weights[SOLUTION] = 1 / ((size - 1) * extent**2)

    def dot(self, first: Array, second: Array) -> float:
        return float(first @ (self._weights * second))

    def length(self, vector: Array) -> float:
        return self.dot(vector, vector) ** 0.5

    def unit(self, vector: Array) -> Array:
        return vector / max(self.length(vector), 1e-300)

    def normal(self, direction: Array) -> Array:
        """The normal of a plane across this direction, scaled to measure moves in the sup norm."""
        return self._weights * direction * np.abs(direction).max() / self.dot(direction, direction)

    def error_along(self, error: Array, direction: Array) -> float:
        """The standard error of a distance in this direction, if those of its terms are
        independent."""
        return float(np.linalg.norm(self._weights * error * direction))

    def uncertainty(self, error: Array) -> float:
        """How far off a point with these standard errors may be."""
        return Z * self.length(error)
