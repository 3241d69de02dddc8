"""Cusps and Bogdanov–Takens points: where the test functions change their signs along a curve."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.curves.estimate import CurveEstimate
from eqfree_mpi.solvers.curves.progress import (
    DECIDED,
    SPECIAL_KINDS,
    Bracket,
    CurvePoint,
    SpecialPoint,
)
from eqfree_mpi.solvers.sampling import Z

#: So many points beside a special point may have a sign in doubt. More could hide two further
#: zeros, and fewer would spend samples on a point that happens to lie on the zero.
MAX_UNDECIDED = 2
#: A test function's slope is taken from a parabola, within this factor of the secant's. Beyond it,
#: noise or a higher power has more likely made the parabola.
MAX_SLOPE_RATIO = 3.0
#: That slope is trusted to this share, beside its noise. Less would claim too much on a long step,
#: and more would cost further stencils.
SLOPE_ERROR = 0.1


def brackets(points: Sequence[CurvePoint]) -> Iterator[Bracket]:
    for test, signs in enumerate(np.transpose([point.signs for point in points])):
        for left, right in pairwise(np.flatnonzero(signs).tolist()):
            if signs[left] != signs[right]:
                yield Bracket(test, left, right)


def doubtful(points: Sequence[CurvePoint]) -> Iterator[tuple[int, int]]:
    """Each test function and point whose sign is in doubt, with no special point to explain it."""
    known = list(brackets(points))
    for test in range(len(SPECIAL_KINDS)):
        undecided = {index for index, point in enumerate(points) if not point.signs[test]}
        for bracket in (each for each in known if each.test == test):
            between = range(bracket.left + 1, bracket.right)
            zero = first_guess(points, bracket)
            gaps = {index: np.linalg.norm(points[index].position - zero) for index in between}
            undecided -= set(sorted(gaps, key=gaps.__getitem__)[:MAX_UNDECIDED])
        yield from ((test, index) for index in sorted(undecided))


def first_guess(points: Sequence[CurvePoint], bracket: Bracket) -> Array:
    """The position of the secant's zero, on the polygon through the points."""
    own = points[bracket.left : bracket.right + 1]
    positions = np.array([point.position for point in own])
    distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1)))
    first, last = own[0].tests[bracket.test], own[-1].tests[bracket.test]
    zero = distances[-1] * first / (first - last)
    return np.array([np.interp(zero, distances, column) for column in positions.T])


def preceding(points: Sequence[CurvePoint], bracket: Bracket, point: CurvePoint) -> int:
    """The index of the last point before a special point."""
    between = points[bracket.left + 1 : bracket.right]
    passed = [(point.position - each.position) @ each.tangent > 0 for each in between]
    return bracket.left + int(sum(passed))


def coincide(one: SpecialPoint, other: SpecialPoint) -> bool:
    """Whether both test functions vanish at one place, as far as the errors tell. They do so where
    a second mode passes +1 that does not drive the first, and then neither kind is there."""
    gaps = np.abs(one.point.reported - other.point.reported)
    allowed = DECIDED * np.hypot(one.point.error, other.point.error)
    is_near = np.all(gaps <= allowed + one.point.bound + other.point.bound)
    return bool(one.bracket.test != other.bracket.test and is_near)


def at_zero(
    found: CurveEstimate, points: Sequence[CurvePoint], bracket: Bracket
) -> tuple[CurveEstimate, Array]:
    """An estimate, moved along the curve to the zero of the test function; and a bound on what that
    extrapolation adds to the error of each reported number."""
    test, left, right = bracket.test, points[bracket.left], points[bracket.right]
    behind, ahead = (
        np.copysign(np.linalg.norm(gap), gap @ (found.tangent[0] + end.tangent))
        for end in (left, right)
        for gap in [end.position - found.position[0]]
    )
    values, rise = found.tests[:, test], right.tests[test] - left.tests[test]
    slope = rise / (ahead - behind)
    if behind * ahead < 0:
        bend = (values[0] - left.tests[test] + slope * behind) / (behind * ahead)
        slope *= np.clip(1 - bend * (behind + ahead) / slope, 1 / MAX_SLOPE_RATIO, MAX_SLOPE_RATIO)
    shifts = np.clip(-values[0] / slope, behind - ahead, ahead - behind)
    shifts = (shifts - (values - values[0]) / slope)[:, None]
    moved = found._replace(
        position=found.position + shifts * found.tangent,
        reported=found.reported + shifts * found.reported_tangent,
    )
    slope_noise = np.hypot(left.test_errors[test], right.test_errors[test]) / abs(rise)
    shift, scatter = abs(shifts[0]), Z * found.standard_error(shifts)
    # The slope's error scales both the shift and the noise, which are independent.
    along = SLOPE_ERROR * shift + slope_noise * np.hypot(Z * shift, scatter / 2)
    # Only a surface at the zero can confirm a shift that noise does not explain.
    along = along + np.maximum(shift - 2 * scatter, 0)
    # At a cusp the parameters turn back, and this term is all that the shift adds to their error.
    curvature = np.abs(right.tangent - left.tangent) / (ahead - behind)
    turned = curvature * (shift + scatter + found.systematic_error(shifts)) ** 2 / 2
    return moved, along * np.abs(found.reported_tangent[0]) + turned
