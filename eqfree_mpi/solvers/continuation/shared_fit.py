"""The branch as one smooth curve, so that each noisy point gains from its neighbours' samples.

Near a point, the branch is a graph over a straight axis, and `process_fit` smooths each component
of that graph. The points themselves stay as they were measured, so their errors are independent.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy

from eqfree_mpi.model import Array
from eqfree_mpi.problems.arclength import PARAMETER
from eqfree_mpi.solvers.continuation.points import DECISIVE, Point, Role, upward
from eqfree_mpi.solvers.continuation.process_fit import MIN_VALUES, noise_of_first
from eqfree_mpi.solvers.continuation.progress import Purpose, Target
from eqfree_mpi.solvers.continuation.refinement import GROWTH, may_be_repeated, repeat

#: A fit takes up to so many points to each side. The narrow one serves beside a sharp feature.
WINDOWS = (5, 24)
#: It ends where the cosine between its axis and a tangent falls below this, as a graph is singular
#: at 0.
MIN_COSINE = 0.4
#: Neighbours decide only a multiplier that is so many of its own errors from the unit circle.
MIN_LEAN = 1.5
#: A point that is more than so many errors off the fit needs more samples. Noise does that to one
#: in thirty.
MAX_SCORE = 2.1
#: Samples are added for this share of the precision that is needed, so that one batch will do.
AIM = 1.05
#: The most effort of one batch. The fit's own doubt about its shape may end with a part of what is
#: lacking; but much smaller batches would spend their runs on Jacobians.
MAX_TEST_EFFORT = 0.25
#: A neighbour is sampled in place of a point whose own corrector is this many times as dear.
NEIGHBOUR_PENALTY = 4.0
#: The fit's errors are widened once fresh samples contradict them at this confidence.
TEST_CONFIDENCE = 0.9


class SharedFit:
    """It remembers its fits, as one more sample changes only those nearby."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._known: dict[bytes, Point] = {}

    def points(self, points: list[Point]) -> list[Point]:
        """Those that are not within the tolerance by themselves are moved onto the fit."""
        earlier, self._known, fitted = self._known, {}, list(points)
        names = np.array([(point.place, point.bound) for point in points])
        for index in self._rough(points):
            first = max(index - WINDOWS[-1], 0)
            name = names[index].tobytes() + names[first : index + WINDOWS[-1] + 1].tobytes()
            fit = self._known[name] = earlier.get(name) or on_fit(points, index)
            fitted[index] = points[index]._replace(
                position=fit.position, error=fit.error, bound=fit.bound
            )
        if len(points) > 1 and np.array_equal(points[0].position, points[-1].position):
            # The branch is a loop, and has to stay closed.
            best = min(fitted[0], fitted[-1], key=lambda each: each.bound)
            fitted[0], fitted[-1] = (best._replace(role=points[end].role) for end in (0, -1))
        return fitted

    def test(self, points: list[Point]) -> Target | None:
        """Fresh samples where the bound is worst. None once all bounds are within the tolerance and
        the fit has been tested, or if no more samples can be had."""
        fitted = self.points(points)
        worst_first = sorted(self._rough(points), key=lambda index: -fitted[index].bound)
        for worst in (index for index in worst_first if fitted[index].bound > self._tol):
            if (index := _cheapest_near(points, worst)) is not None:
                lacking = AIM - (self._tol / fitted[worst].bound) ** 2
                if fitted[worst].bound == points[worst].bound:
                    # It may rejoin the fit long before it is precise by itself.
                    lacking = min(lacking, GROWTH * points[worst].effort)
                lacking = min(lacking, MAX_TEST_EFFORT)
                return _test_at(fitted, index, lacking * (1 if index == worst else 2))
        for index, point in enumerate(points):
            if point.role is Role.START and not point.audited and may_be_repeated(point):
                return _test_at(fitted, index, AIM - 1)._replace(audited=True)
        repeatable = [index for index in worst_first if may_be_repeated(points[index])]
        if repeatable and not any(point.tests for point in points):
            return _test_at(fitted, repeatable[0], AIM - 1)
        return None

    def _rough(self, points: list[Point]) -> list[int]:
        return [i for i, point in enumerate(points) if point.certified and point.bound > self._tol]


def _cheapest_near(points: list[Point], index: int) -> int | None:
    """That point, or a neighbour if its own corrector has failed or is nearly singular."""
    near = [i for i in (index, index - 1, index + 1) if 0 <= i < len(points)]
    costs = {i: points[i].cost * (1 if i == index else NEIGHBOUR_PENALTY) for i in near}
    candidates = (
        i for i in near if may_be_repeated(points[i]) and (i == index or not points[i].tests)
    )
    return min(candidates, key=costs.__getitem__, default=None)


def _test_at(fitted: list[Point], index: int, effort: float) -> Target:
    target = repeat(fitted, index, effort)
    return target._replace(purpose=Purpose.TEST_OF_FIT, anchor_error=fitted[index].error)


def scored(target: Target, found: Point) -> Point:
    """With the result of a test of the fit, in the component that the fit knew least well."""
    assert target.anchor_error is not None
    component = target.anchor_error.argmax()
    error = max(np.hypot(target.anchor_error, found.error)[component], 1e-300)
    return found._replace(
        tests=1, misfit=((found.position - target.anchor)[component] / error) ** 2
    )


def with_shared_stability(points: list[Point], changed: int) -> list[Point]:
    """After a change at this index. A multiplier that is in doubt by itself is clear if it leans to
    one side of the unit circle, and a fit through its neighbours decides for that side."""
    points, reach = list(points), WINDOWS[0]
    for index in range(max(changed - reach, 0), min(changed + reach + 1, len(points))):
        point = points[index]._replace(is_confirmed=False)
        gaps = np.abs(np.abs(point.multipliers) - 1)
        if point.certified and point.spectrum.particles and not point.clear:
            doubtful = np.flatnonzero(gaps <= DECISIVE * point.modulus_errors)
            leans = (
                np.all(gaps > MIN_LEAN * point.modulus_errors) and abs(point.multipliers[-1]) < 1
            )
            is_confirmed = leans and all(_is_decided(points, index, each) for each in doubtful)
            point = point._replace(is_confirmed=bool(is_confirmed))
        points[index] = point
    return points


def _is_decided(points: list[Point], index: int, which: int) -> bool:
    """Whether a fit of that multiplier's modulus puts it clearly on the side where it was seen."""
    first, metric = max(index - WINDOWS[0], 0), points[index].metric
    near, own = points[first : index + WINDOWS[0] + 1], index - first
    chords = (
        metric.dot(b.position - a.position, metric.unit(a.tangent)) for a, b in pairwise(near)
    )
    places = np.cumsum([0, *chords]) / points[index].step_size
    gaps, errors = np.array(
        [(abs(p.multipliers[which]) - 1, p.modulus_errors[which]) for p in near]
    ).T
    used = [own, *(i for i in np.flatnonzero(errors) if i != own)]
    if len(used) < MIN_VALUES:
        return False
    (noise,), (error,) = noise_of_first(places[used] - places[own], errors[used], gaps[used, None])
    return bool((gaps[own] - noise) * np.sign(gaps[own]) > DECISIVE * error)


def on_fit(points: list[Point], index: int) -> Point:
    """That point, from the fit that bounds it best; or as it is."""
    centre = points[index]
    fits = [_fit(near, axis) for axis in _axes(centre) for near in _windows(points, index, axis)]
    if not all(fits):
        return centre
    return min([centre, *filter(None, fits)], key=lambda each: each.bound)


def _axes(centre: Point) -> Iterator[Array]:
    """The tangent, and the same without the parameter. A parameter often enters linearly, and is
    then a simple function of the state across several folds."""
    metric = centre.metric
    yield (tangent := metric.unit(centre.tangent))
    if 1 - MIN_COSINE**2 > tangent[PARAMETER] ** 2 > 1e-3:
        yield metric.unit(tangent * (1 - upward(len(tangent))))


def _windows(points: list[Point], index: int, axis: Array) -> Iterator[list[Point]]:
    """Each has the point itself, and then its neighbours."""
    centre, sides, sizes = points[index], [], set(range(MIN_VALUES))
    for side in (points[max(index - WINDOWS[-1], 0) : index][::-1], points[index + 1 :]):
        sides.append(own := list[Point]())
        for point in side[: WINDOWS[-1]]:
            if point.role is Role.GIVEN or _cosine(centre, axis, point) < MIN_COSINE:
                break
            own += [point] * point.certified
    for count in WINDOWS:
        if len(near := [centre, *sides[0][:count], *sides[1][:count]]) not in sizes:
            sizes.add(len(near))
            yield near


def _cosine(centre: Point, axis: Array, point: Point) -> float:
    return centre.metric.dot(axis, centre.metric.unit(point.tangent))


def _fit(near: list[Point], axis: Array) -> Point | None:
    """At the first point; or None, if that lies so far off the fit that it may be on a narrow
    feature. The errors of all points are taken to have one shape, and their own sizes."""
    centre, metric = near[0], near[0].metric
    moves, tangent = (
        np.array([p.position - centre.position for p in near]),
        metric.unit(centre.tangent),
    )
    cosines = np.array([_cosine(centre, axis, point) for point in near])
    places = np.array([metric.dot(move, axis) for move in moves]) / (cosines[0] * centre.step_size)
    across = moves - np.outer([metric.dot(move, tangent) for move in moves], tangent)
    lengths = np.array([metric.length(point.error) for point in near])
    lengths = np.maximum(lengths, 1e-3 * np.median(lengths) + 1e-300)
    shapes = np.array([point.error for point in near]) / lengths[:, None]
    sizes = lengths * cosines[0] / cosines
    weights = 1 / (sizes**2 * (1 + places**4))
    weights /= weights.sum()
    shape = np.maximum(shapes[0], np.sqrt(weights @ shapes**2))
    noise, error = noise_of_first(places, sizes, across / np.maximum(shape, 1e-9 * shape.max()))

    matters = shape > shape.max() / 10
    scores = noise**2 / np.maximum(sizes[0] ** 2 - error**2, 1e-2 * sizes[0] ** 2)
    if scores[matters].max() > MAX_SCORE**2 + 2 * np.log(max(matters.sum() - 1, 1)):
        return None

    tests, misfit = np.sum([(point.tests, point.misfit) for point in near], axis=0)
    widening = max(misfit / scipy.special.chdtri(max(tests, 1), 1 - TEST_CONFIDENCE), 1)
    # Noise must not carry a branch that runs along an edge past it.
    move = np.clip(-shape * noise, moves.min(axis=0), moves.max(axis=0))
    error = shape * error * np.sqrt(widening)
    quantile = (centre.bound - centre.systematic) / centre.error.max()
    bound = quantile * error.max() + weights @ [point.systematic for point in near]
    return centre._replace(position=centre.position + move, error=error, bound=float(bound))
