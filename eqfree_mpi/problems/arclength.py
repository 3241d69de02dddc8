"""Any problem, with its parameter as one more unknown, on a plane across the branch (Keller, 1977).

That system is regular at a fold. It is singular only where another branch crosses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Premise, Problem, Request
from eqfree_mpi.sampler import HIGH_END, LOW_END, Layout

#: The two parts of its unknowns, for a problem of any size.
SOLUTION, PARAMETER = slice(-1), -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Arclength(Problem):
    """The inner problem's equations, and normal · (reported − anchor) = 0."""

    inner: Problem
    anchor: Array
    normal: Array

    @cached_property
    def layout(self) -> Layout:
        return Layout(solution=self.inner.layout.size, parameter=1)

    @property
    def evolving(self) -> slice:
        return self.layout["solution"]

    @property
    def blocks(self) -> list[slice]:
        return self.inner.blocks and [*self.inner.blocks, self.layout["parameter"]]

    @property
    def has_long_bursts(self) -> bool:
        return self.inner.has_long_bursts

    def dynamics(self, unknowns: Array) -> Problem:
        control = self.control._replace(parameter=self._parameter(unknowns))
        return self.inner.under(**control._asdict())

    def requests(self, unknowns: Array) -> list[Request]:
        return self.dynamics(unknowns).requests(unknowns[self.evolving])

    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array:
        own = self.dynamics(unknowns).residual(unknowns[self.evolving], images)
        # Not a matrix product, in which equal rows may round differently and so look like noise.
        distance = np.sum((self.reported(unknowns, images) - self.anchor) * self.normal, axis=-1)
        return np.column_stack([own, np.broadcast_to(distance, len(own))])

    def admissible(self, unknowns: Array) -> Array:
        solution = self.dynamics(unknowns).admissible(unknowns[self.evolving])
        return self.layout.join(solution=solution, parameter=self._parameter(unknowns))

    @property
    def implicit(self) -> bool:
        return self.inner.implicit

    def reported(self, unknowns: Array, images: Sequence[Array]) -> Array:
        if not self.implicit:
            return unknowns
        own = self.dynamics(unknowns).reported(unknowns[self.evolving], images)
        return np.column_stack([own, np.full(len(own), self._parameter(unknowns))])

    def hidden_amplification(self, memory: float) -> float:
        return self.inner.hidden_amplification(memory)

    def most_bursts(self, unknowns: Array) -> float:
        return self.dynamics(unknowns).most_bursts(unknowns[self.evolving])

    def premises(self, unknowns: Array) -> list[Premise]:
        def on_plane(own: Premise) -> Premise:
            return own._replace(defect=lambda images: np.pad(own.defect(images), ((0, 0), (0, 1))))

        return list(map(on_plane, self.dynamics(unknowns).premises(unknowns[self.evolving])))

    def degeneracy(self, reported: Array, bound: float) -> str:
        return self.inner.degeneracy(reported[self.evolving], bound)

    def _parameter(self, unknowns: Array) -> float:
        """The model is never run outside its interval."""
        return min(max(float(unknowns[self.layout.index("parameter")]), LOW_END), HIGH_END)
