"""A periodic orbit, by multiple shooting."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Premise, Problem, Request
from eqfree_mpi.problems.steady import Healed
from eqfree_mpi.sampler import Layout

#: The period stays within this factor of the reference. A period of 0 would make any state a root.
PERIOD_RANGE = 3.0
#: A segment is also run in so many times as many calls of `evolve`. A simulator that rounds each
#: time to whole steps passes both tests by chance in one case in twenty.
PIECES = (3, 7)
#: The pieces round more often than the whole, and so differ from it by at least twice its error.
PIECES_WEIGHT = 0.5

TIME_STEPS = (
    "the cycle depends on how its time is cut into calls of `evolve`, by {gap:.1e}. `evolve` has "
    "to run for exactly the time that it is given, and not round that to whole steps; and its "
    "steps have to be fine enough for `tol`"
)


class Loop(NamedTuple):
    """A closed curve near the orbit, at even times, with a row for each node."""

    #: In bursts.
    period: float
    #: The states to lift. After any healing they are the `anchors`, and move along the `tangents`.
    starts: Array
    anchors: Array
    tangents: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Shooting(Problem):
    """x[i] − H(x[i − 1]) = 0 for each *node* of a ring, where H runs for a *segment*: the period
    over their number. The *phase condition* puts the nodes on a plane across the reference loop.

    The last unknown is `level` plus the logarithm of the period over the reference's, so its
    error is a share of the period. A burst of the control is a segment. With healing, the nodes are
    the healed states, as in `Healed`.
    """

    reference: Loop
    #: Along a branch the reference changes, and this keeps the last unknown's meaning.
    level: float = 1.0

    @property
    def segments(self) -> int:
        return len(self.reference.anchors)

    @cached_property
    def layout(self) -> Layout:
        return Layout(nodes=self.reference.anchors.size, period=1)

    @property
    def evolving(self) -> slice:
        return self.layout["nodes"]

    @property
    def blocks(self) -> list[slice]:
        size = self.model.size
        nodes = [slice(index * size, (index + 1) * size) for index in range(self.segments)]
        return [*nodes, self.layout["period"]]

    @property
    def has_long_bursts(self) -> bool:
        return False

    def first_guess(self, state: Array) -> Array:
        return self.layout.join(nodes=self.reference.starts.ravel(), period=self.level)

    def nodes(self, vectors: Array) -> Array:
        """The last axis of unknowns or residuals, as (node, component)."""
        return vectors[..., self.evolving].reshape(*vectors.shape[:-1], self.segments, -1)

    def period(self, unknowns: Array) -> float:
        """In bursts."""
        excess = unknowns[self.layout.index("period")] - self.level
        return float(self.reference.period * np.exp(excess))

    def requests(self, unknowns: Array) -> list[Request]:
        length = self.control.burst * self.period(unknowns) / self.segments
        control = self.control._replace(burst=length)
        # Common random numbers would push all segments the same way, and add up in the period.
        return [Request(node, control, index) for index, node in enumerate(self.nodes(unknowns))]

    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array:
        nodes, reference = self.nodes(self.reported(unknowns, images)), self.reference
        ends = np.stack([rows[:, : self.model.size] for rows in images], axis=1)
        gaps = nodes - np.roll(ends, round(self.control.burst), axis=1)
        normal = (
            reference.tangents * np.abs(reference.tangents).max() / np.sum(reference.tangents**2)
        )
        phase = np.sum((nodes - reference.anchors) * normal, axis=(-2, -1))
        return np.column_stack([gaps.reshape(len(gaps), -1), np.broadcast_to(phase, len(gaps))])

    def admissible(self, unknowns: Array) -> Array:
        nodes = [self.model.admissible(node, self.control) for node in self.nodes(unknowns)]
        reach = np.log(PERIOD_RANGE)
        period = np.clip(unknowns[self.layout["period"]], self.level - reach, self.level + reach)
        return self.layout.join(nodes=np.concatenate(nodes), period=period)

    @property
    def implicit(self) -> bool:
        return bool(self.model.healing)

    def reported(self, unknowns: Array, images: Sequence[Array]) -> Array:
        if not self.implicit:
            return unknowns
        period = np.full((len(images[0]), 1), unknowns[self.layout.index("period")])
        return np.hstack([*(rows[:, self.model.size :] for rows in images), period])

    def hidden_amplification(self, memory: float) -> float:
        segment = self.reference.period / self.segments
        return Healed(self.model).hidden_amplification(memory**segment)

    def premises(self, unknowns: Array) -> list[Premise]:
        def change(images: Sequence[Array]) -> Array:
            cut, whole = images[: self.segments], images[self.segments :]
            return self.residual(unknowns, cut) - self.residual(unknowns, whole)

        whole = self.requests(unknowns)
        cuts = (self.under(pieces=count).requests(unknowns) for count in PIECES)
        return [Premise(cut + whole, change, TIME_STEPS, PIECES_WEIGHT) for cut in cuts]
