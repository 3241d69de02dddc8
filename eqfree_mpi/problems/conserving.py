"""Any problem, on the plane where some linear combinations of the state have given values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eqfree_mpi.model import Array
from eqfree_mpi.problems.base import Premise, Problem, Request
from eqfree_mpi.sampler import Layout

#: The test of conservation runs so many bursts, over which a leak adds up and the lift's rounding
#: does not.
LEAK_BURSTS = 8
#: A leak counts with what it would take in so many bursts, the longest time that any audit covers.
LEAK_HORIZON = 2048
#: A combination may be steady at the root alone, so it is also tested this share of `scale` away.
#: Much further, a simulator may fail.
LEAK_DISTANCE = 0.03
#: A component below this share of `scale` is a trace, which the projection moves in proportion to
#: its size. The differencing steps of the others would swamp it.
TRACE = 1e-4

_LEAKS = (
    "the simulator does not conserve the rows of `conserved`: their change would move the answer "
    "by {gap:.1e} of `scale`"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Conserving(Problem):
    """The inner problem, with each image projected onto the plane.

    That turns the multiplier 1 of each conserved quantity into 0, and leaves all others alone.
    """

    inner: Problem
    #: Orthonormal rows, and a state on the plane.
    normals: Array
    origin: Array
    #: For each component, whether the model keeps it from being negative.
    is_amount: NDArray[np.bool_]

    @property
    def layout(self) -> Layout:
        return self.inner.layout

    def first_guess(self, state: Array) -> Array:
        return self.inner.first_guess(state)

    def requests(self, unknowns: Array) -> list[Request]:
        requests = self.inner.requests(unknowns)
        if self.control.burst <= 1:
            return requests
        # The audits take a long burst for a chain of single ones, of which the first projects.
        return [each._replace(state=self._on_plane(each.state, each)) for each in requests]

    def residual(self, unknowns: Array, images: Sequence[Array]) -> Array:
        return self.inner.residual(unknowns, [self._projected(rows) for rows in images])

    def admissible(self, unknowns: Array) -> Array:
        return self.inner.admissible(unknowns)

    @property
    def implicit(self) -> bool:
        return self.inner.implicit

    def reported(self, unknowns: Array, images: Sequence[Array]) -> Array:
        return self.inner.reported(unknowns, images)

    def hidden_amplification(self, memory: float) -> float:
        return self.inner.hidden_amplification(memory)

    @property
    def evolving(self) -> slice:
        return self.inner.evolving

    @property
    def blocks(self) -> list[slice]:
        return self.inner.blocks

    @property
    def has_long_bursts(self) -> bool:
        return self.inner.has_long_bursts

    def most_bursts(self, unknowns: Array) -> float:
        return self.inner.most_bursts(unknowns)

    def degeneracy(self, reported: Array, bound: float) -> str:
        return self.inner.degeneracy(reported, bound)

    def under(self, **controls: Any) -> "Conserving":
        inner = self.inner.under(**controls)
        return replace(self, inner=inner, control=inner.control)

    def premises(self, unknowns: Array) -> list[Premise]:
        size, own = self.model.size, self.inner.requests(unknowns)[0]
        move = np.random.default_rng(0).uniform(-LEAK_DISTANCE, LEAK_DISTANCE, size)
        move *= self._sizes(own.state)
        beside = self.model.admissible(self._on_plane(own.state + move, own), own.control)
        once = Request(beside, self.control)

        def change(after: Array, before: Array) -> Array:
            gap = after[:, :size] - before[:, :size]
            return np.pad(self._excess(gap, beside), ((0, 0), (0, len(unknowns) - size)))

        found = [Premise([once], lambda images: change(images[0], beside[None]), _LEAKS)]
        if not self.model.rescales:
            chained = Request(beside, self.control._replace(burst=LEAK_BURSTS))
            weight = LEAK_HORIZON / (LEAK_BURSTS - 1)
            found += [Premise([chained, once], lambda images: change(*images), _LEAKS, weight)]
        return found + self.inner.premises(unknowns)

    def _on_plane(self, state: Array, request: Request) -> Array:
        return self.model.admissible(self._projected(state[None])[0], request.control)

    def _projected(self, rows: Array) -> Array:
        """A healed state that follows in a row stays as it is, as the burst begins there."""
        states, healed = np.hsplit(rows, [self.model.size])
        return np.hstack([states - self._excess(states - self.origin, states[0]), healed])

    def _excess(self, moves: Array, state: Array) -> Array:
        """For each move, the least one from this state that changes the totals as much."""
        sizes = self._sizes(state)
        pairs = zip(self.normals, np.linalg.pinv(self.normals * sizes).T * sizes, strict=True)
        # Not a matrix product, in which equal rows may round differently and so look like noise.
        parts = (np.sum(moves * normal, axis=1)[:, None] * along for normal, along in pairs)
        return sum(parts, np.zeros_like(moves))

    def _sizes(self, state: Array) -> Array:
        """An amount moves in proportion to itself, so that an absent species stays absent."""
        usual = np.where(self.origin == 0, 1, np.minimum(np.abs(self.origin) / TRACE, 1))
        return np.where(self.is_amount, np.minimum(np.abs(state), 1), usual)
