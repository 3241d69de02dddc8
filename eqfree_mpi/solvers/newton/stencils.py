"""Differences on a line through a point, on common random numbers.

A *stencil* has five points: the centre, and half and all of its *step* to each side. A parabola
through them gives the slope, which is the Jacobian times the step, and the curvature. Curvature
does not bias a centred slope, so a step may be long until a cubic term shows.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.newton.linearisation import Linearisation
from eqfree_mpi.solvers.newton.residuals import Residuals

#: A stencil is one-sided if the bounds leave one side less than this share of the other's room.
MIN_ROOM = 1 / 8


class Term(IntEnum):
    """What a stencil measures."""

    SLOPE = 0
    CURVATURE = 1
    #: What the cubic term adds to the parabola's slope.
    CUBIC = 2
    #: The part of the curvature that is a sudden change of slope at the centre.
    CORNER = 3


class Stencils(NamedTuple):
    """Several stencils about one point."""

    #: On (stencil, term, component): the terms of the unknowns, which a bound may bend.
    moves: Array
    #: On (stencil, term, mean or deviation, entry): the terms of the sample.
    rows: Array
    #: What the problem reports at the centre, the sample there, and the runs of each point.
    site: Array
    centre: Array
    runs: int
    #: So many of the last stencils are *scouts*: cheap ones, along what a subspace did not cover.
    scouts: int = 0

    def plus(self, others: "Stencils") -> "Stencils":
        moves = np.concatenate([self.moves, others.moves])
        rows, scouts = np.concatenate([self.rows, others.rows]), self.scouts + others.scouts
        return self._replace(moves=moves, rows=rows, scouts=scouts)

    def as_scouts(self, others: "Stencils") -> "Stencils":
        """With their parabolas alone, and filled up with zeros to the others' groups."""
        moves, rows = np.zeros_like(self.moves), np.zeros((len(self.rows), *others.rows.shape[1:]))
        terms = [Term.SLOPE, Term.CURVATURE]
        moves[:, terms], rows[:, terms, : self.rows.shape[2]] = (
            self.moves[:, terms],
            self.rows[:, terms],
        )
        return self._replace(moves=moves, rows=rows, scouts=len(rows))

    def mixed(self, mixes: Array) -> "Stencils":
        """Along these combinations of the steps. Only the slopes combine exactly."""
        moves, rows = (np.tensordot(mixes, each, 1) for each in (self.moves, self.rows))
        return self._replace(moves=moves, rows=rows, scouts=0)

    def mixes_within(self, part: slice) -> Array:
        return mixes_within(self.slopes(1.0)[0], part)

    def restricted(self, part: slice) -> "Stencils":
        """Of that part of the residual, with the other unknowns held fixed."""
        size = len(self.site)
        mixed = self.mixed(self.mixes_within(part)) if len(self.site[part]) < size else self

        def cut(rows: Array) -> Array:
            parts = rows.reshape(*rows.shape[:-1], -1, size)[..., part]
            return parts.reshape(*rows.shape[:-1], -1)

        return Stencils(
            cut(mixed.moves), cut(mixed.rows), self.site[part], cut(self.centre), self.runs
        )

    def slopes(self, corrected: Array | float) -> tuple[Array, Array]:
        """Of the unknowns and of the sample, with this share of each cubic term taken out."""
        share = np.reshape(corrected, (-1, 1))
        moves = self.moves[:, Term.SLOPE] - share * self.moves[:, Term.CUBIC]
        return moves, self.rows[:, Term.SLOPE] - share[..., None] * self.rows[:, Term.CUBIC]


class Differencer:
    """Makes stencils about one point, all on the same random numbers.

    `units` weighs the components against one another. The sample at the point may be given.
    A bound bends a two-sided stencil out of its line. `straight` prefers one side to that.
    """

    def __init__(
        self,
        residuals: Residuals,
        point: Array,
        units: Array,
        plan: Plan,
        centre: Array | None = None,
        straight: bool = False,
    ) -> None:
        self.residuals, self.point, self.units, self.plan = residuals, point, units, plan
        # Without noise nothing is gained by two sides.
        self._straight = straight or plan.runs == 1
        self.stream = residuals.fresh_stream()
        self._samples = {} if centre is None else {point.tobytes(): centre}

    @property
    def centre(self) -> Array:
        """The sample there. Unless it is asked for sooner, it is taken with the first stencils."""
        return self._sampled([self.point])[0]

    def __call__(self, steps: Array, points: int = 4) -> Stencils:
        """A stencil for each row, in one batch. With 2 points beside the centre there is no cubic
        term and no corner."""
        every = [self._places(step, points) for step in steps]
        sites = [
            [self.residuals.admissible(self.point + place * step) for place in places]
            for step, places in zip(steps, every, strict=True)
        ]
        centre, *samples = self._sampled([self.point, *(site for own in sites for site in own)])
        moves = np.empty((len(steps), len(Term), len(self.point)))
        rows = np.empty((len(steps), len(Term), *centre.shape))
        for index, places in enumerate(every):
            weights, own = _weights(places), samples[index * points : (index + 1) * points]
            moves[index] = weights @ (np.array(sites[index]) - self.point)
            rows[index] = np.tensordot(weights, np.array(own) - centre, 1)
        site = self.residuals.reported(self.point, centre[0])
        return Stencils(moves, rows, site, centre, self.plan.runs)

    def linearise(self, stencils: Stencils, corrected: Array | float = 0.0) -> Linearisation:
        return linearise(self.residuals, stencils, self.units, corrected)

    def _sampled(self, points: list[Array]) -> list[Array]:
        """The last batch is remembered, as a stencil shares two points with one of half its
        step."""
        known, names = self._samples, [point.tobytes() for point in points]
        new = {name: point for name, point in zip(names, points, strict=True) if name not in known}
        if new:
            samples = self.residuals.samples(list(new.values()), self.plan, self.stream)
            known = known | dict(zip(new, samples, strict=True))
            self._samples = {name: known[name] for name in names}
        return [known[name] for name in names]

    def _places(self, step: Array, points: int) -> Array:
        """To both sides, as far as the bounds allow; or all to one, if they block the other."""
        sides, scaled = np.array([-1.0, 1.0]), step / self.units
        ends = np.array([self.residuals.admissible(self.point + side * step) for side in sides])
        room = (ends - self.point) / self.units @ scaled / (scaled @ scaled) * sides
        # Rounding would otherwise keep the points of two stencils from being the same.
        room = np.clip(room.round(6), 1e-3, 1)
        blocked = np.abs(ends - self.point - np.outer(sides, step)) > (1 - MIN_ROOM) * np.abs(step)
        if self._straight and blocked.any(axis=1).sum() == 1:
            room = room * ~blocked.any(axis=1)
        shares = np.arange(1, points + 1) / points
        if room.min() < MIN_ROOM * room.max():
            return sides[room.argmax()] * room.max() * shares
        return np.outer(sides * room, shares[1::2]).ravel()


def mixes_within(steps: Array, part: slice) -> Array:
    """Orthonormal rows: the combinations of these steps that move only these unknowns."""
    held = np.delete(steps, part, axis=1)
    return np.linalg.svd(held)[0].T[held.shape[1] :] if held.size else np.eye(len(held))


def _weights(places: Array) -> Array:
    """On (term, place): from the differences to the centre to each term."""
    parabola, cubic = (
        np.linalg.pinv(np.vander(np.append(0, places), terms, increasing=True))[:, 1:]
        for terms in (3, min(4, len(places) + 1))
    )
    corner = parabola[2]
    if places.min() < 0 < places.max() and len(places) == 4:
        corner = np.linalg.inv(np.column_stack([abs(places), np.vander(places)[:, :-1]]))[0]
    return np.array([parabola[1], parabola[2], parabola[1] - cubic[1], corner])


def linearise(
    residuals: Residuals, stencils: Stencils, units: Array, corrected: Array | float = 0.0
) -> Linearisation:
    moves, rows = stencils.slopes(corrected)
    responses = residuals.residual(rows[:, 0])
    if not residuals.problem.implicit:
        return Linearisation(moves, moves, responses, units)
    noise = np.linalg.norm(residuals.offset(rows[:, 1:]) / units, axis=(1, 2))
    shifts, hidden = residuals.reported(moves, rows[:, 0]), residuals.problem.hidden_amplification
    return Linearisation(moves, shifts, responses, units, noise, hidden)
