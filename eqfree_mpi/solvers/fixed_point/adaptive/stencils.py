"""Differences of a noisy map: five points on a line, on common random numbers.

A parabola through them gives the slope, which is the Jacobian times the step, and the curvature.
Curvature does not bias a centred slope, so a step may be long until a cubic term shows. Each part
comes with the deviations of its groups, which give its noise.
"""

from typing import Any, NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation
from eqfree_mpi.solvers.fixed_point.adaptive.search import ModelSearch

#: The parts of a stencil. CUBIC is what that term adds to the slope. CORNER is the part of the
#: curvature that is a sudden change of slope at the centre.
SLOPE, CURVATURE, CUBIC, CORNER = range(4)
#: Noise alone seldom reaches this many standard errors.
SIGNIFICANT = 2.5
#: A cubic term of this share of its slope is not left in, even if it may be noise.
SUSPECT = 0.25


class Stencils(NamedTuple):
    """Several stencils about one state."""

    #: On (stencil, part, component): the parts of x.
    moves: Array
    #: On (stencil, part, mean or deviation, entry): the parts of the sample.
    rows: Array
    #: The state y at the centre, the sample there, and its realizations.
    site: Array
    centre: Array
    runs: int

    def plus(self, others: "Stencils") -> "Stencils":
        moves, rows = (np.concatenate(pair) for pair in zip(self[:2], others[:2], strict=True))
        return self._replace(moves=moves, rows=rows)

    def only(self, kept: Any) -> "Stencils":
        return self._replace(moves=self.moves[kept], rows=self.rows[kept])

    def slopes(self, corrected: Array | float) -> tuple[Array, Array]:
        """Of x and of the sample, with this share of each cubic term taken out."""
        share = np.reshape(corrected, (-1, 1))
        moves = self.moves[:, SLOPE] - share * self.moves[:, CUBIC]
        return moves, self.rows[:, SLOPE] - share[..., None] * self.rows[:, CUBIC]


class Differencer:
    """Makes stencils about the search's state, all on the same random numbers."""

    def __init__(self, search: ModelSearch, plan: Plan) -> None:
        self._search, self._state, self._plan = search, search.progress.state, plan
        self._stream, self._centre = search.progress.evolver_calls, np.zeros(0)

    @property
    def centre(self) -> Array:
        """The sample there. Unless it is asked for sooner, it is taken with the first stencils."""
        self._samples([])
        return self._centre

    def __call__(self, steps: Array) -> Stencils:
        """A stencil for each row. They are one batch."""
        every = [self._places(step) for step in steps]
        points = np.array(
            [
                [self._search.admissible(self._state + place * step) for place in places]
                for step, places in zip(steps, every, strict=True)
            ]
        )
        samples = self._samples(list(np.concatenate(points)))
        moves = np.empty((len(steps), 4, len(self._state)))
        rows = np.empty((len(steps), 4, *self.centre.shape))
        for index, places in enumerate(every):
            parabola, cubic = (
                np.linalg.pinv(np.vander(np.append(0, places), terms, increasing=True))[:, 1:]
                for terms in (3, 4)
            )
            corner = parabola[2]
            if places.min() < 0 < places.max():
                corner = np.linalg.inv(np.column_stack([abs(places), np.vander(places)[:, :-1]]))[0]
            weights = np.array([parabola[1], parabola[2], parabola[1] - cubic[1], corner])
            moves[index] = weights @ (points[index] - self._state)
            own = np.array([samples.pop(0) for _ in places])
            rows[index] = np.tensordot(weights, own - self.centre, 1)
        site = self._search.healed(self._state, self.centre[0])
        return Stencils(moves, rows, site, self.centre, self._plan.runs)

    def _samples(self, points: list[Array]) -> list[Array]:
        if self._centre.size:
            return self._search.samples(points, self._plan, self._stream)
        self._centre, *rest = self._search.samples([self._state, *points], self._plan, self._stream)
        return rest

    def _places(self, step: Array) -> Array:
        """To both sides, as far as the bounds allow; or all to one, if they block the other."""
        sides, unit = np.array([-1.0, 1.0]), np.where(step != 0, self._search.progress.lengths, 1)
        ends = np.array([self._search.admissible(self._state + side * step) for side in sides])
        room = (ends - self._state) / unit @ (step / unit) / np.sum((step / unit) ** 2) * sides
        room = np.clip(room, 1e-3, 1)
        if room.min() < room.max() / 8:
            return sides[room.argmax()] * room.max() * np.array([0.25, 0.5, 0.75, 1])
        return np.outer(sides * room, [0.5, 1]).ravel()


def linearise(
    search: ModelSearch, stencils: Stencils, corrected: Array | float = 0.0
) -> Linearisation:
    (moves, rows), size, units = stencils.slopes(corrected), search.size, search.progress.lengths
    blur = np.linalg.norm(rows[:, 1:, size:] / units[: rows.shape[2] - size], axis=(1, 2))
    changes = search.healed(moves, rows[:, 0])
    return Linearisation(moves, changes, rows[:, 0, :size], units, blur, search.sampler.healing)


def errors_of(linear: Linearisation, rows: Array, amplified: bool = False) -> Array:
    """How far each row of a sample puts the answer below the state that was lifted."""
    size = len(linear.units)
    solution = linear.solve(rows[..., :size])
    shift = solution.shift + amplified * (linear.amplification - 1) * solution.leftover
    return shift - rows[..., size:] if rows.shape[-1] > size else shift


class Effect(NamedTuple):
    """One part of all stencils, as the error that it makes in the answer for each step: with its
    noise, as a change of the state and in steps of each stencil."""

    mean: Array
    noise: Array
    mean_in_steps: Array
    noise_in_steps: Array

    def significant(self) -> tuple[Array, Array]:
        """The size of the mean, shrunk to 0 where noise explains it."""
        pairs = (self.mean, self.noise), (self.mean_in_steps, self.noise_in_steps)
        state, steps = (np.sqrt(np.maximum(a**2 - (SIGNIFICANT * b) ** 2, 0)) for a, b in pairs)
        return state, steps


def effect_of(linear: Linearisation, stencils: Stencils, moves: Array, rows: Array) -> Effect:
    # Common random numbers may hide a rare difference altogether. So one more pair of runs is
    # taken to have differed by all of the noise.
    floor = errors_of(linear, stencils.centre[1:]) / np.sqrt(2 * stencils.runs)
    student = np.sqrt((len(floor) - 1) / max(len(floor) - 3, 1))
    columns = []
    for move, sample in zip(moves, rows, strict=True):
        errors = errors_of(linear, sample)
        mean, noise = errors[0] - move, np.vstack([student * errors[1:], floor])
        spreads = [np.linalg.norm(each, axis=0) for each in (noise, linear.coefficients(noise))]
        columns.append((mean, spreads[0], linear.coefficients(mean), spreads[1]))
    return Effect(*map(np.array, zip(*columns, strict=True)))


class Jacobian(NamedTuple):
    """What a set of stencils says of the map."""

    linear: Linearisation
    stencils: Stencils
    #: The share of each cubic term that is taken out of its slope.
    corrected: Array
    slope: Effect
    curvature: Effect
    cubic: Effect
    corner: Effect


def jacobian_from(search: ModelSearch, stencils: Stencils) -> Jacobian:
    """Taking out a cubic term triples a slope's noise. So it is done as far as that term is seen,
    or may be expected: a function that bends by q over a step has a cubic term of about ⅔ q²."""

    def effect(linear: Linearisation, part: int) -> Effect:
        return effect_of(linear, stencils, stencils.moves[:, part], stencils.rows[:, part])

    linear = linearise(search, stencils)
    curvature, cubic = effect(linear, CURVATURE), effect(linear, CUBIC)
    expected = 2 / 3 * shares(curvature.significant()[1]) ** 2 + 2 * shares(cubic.significant()[1])
    # One that makes the Jacobian seem stronger than it is would understate the error.
    expected += 3 * np.maximum(np.diag(cubic.mean_in_steps) - SUSPECT, 0)
    corrected = expected**2 / (expected**2 + shares(cubic.noise_in_steps) ** 2 + 1e-30)
    linear = linearise(search, stencils, corrected)
    slope = effect_of(linear, stencils, *stencils.slopes(corrected))
    rest = (effect(linear, part) for part in (CURVATURE, CUBIC, CORNER))
    return Jacobian(linear, stencils, corrected, slope, *rest)


def shares(errors: Array) -> Array:
    """Each stencil's share in the relative error of J⁻¹, given a matrix of errors in steps. It
    does not depend on the lengths of the other stencils."""
    return np.sqrt((errors * errors.T).sum(axis=1))
