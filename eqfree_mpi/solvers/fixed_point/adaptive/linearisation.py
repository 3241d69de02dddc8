"""The Jacobian as far as it has been measured: along a few directions, or along all.

A burst damps all but a few modes, so the residual's Jacobian J is taken to be the identity beyond
those directions. No n × n matrix is formed unless there are n of them.

The residual is y − y′, for the state y before a burst and y′ after it. Without healing, y is the
state x that was lifted. With it, J is that of y − y′ against y, so how x sets y does not matter.
"""

from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.eigenvalues import Complex


class Solution(NamedTuple):
    """J⁻¹ times each row of a right-hand side."""

    #: The change of y, and the move of x that brings it about.
    shift: Array
    move: Array
    #: The part of the right-hand side that the measured directions do not cover.
    leftover: Array


class Linearisation:
    """Row j of `moves` changes y by row j of `changes`, and the residual by that of `responses`.

    `units` weighs the components against one another. Healing may all but forget a direction. It
    is left out if y changes by less than `blur`, the error of each row of `changes` in those units.
    """

    def __init__(
        self,
        moves: Array,
        changes: Array,
        responses: Array,
        units: Array,
        blur: Array | float = 0.0,
        healing: float = 0.0,
    ) -> None:
        self.moves, self.changes, self.responses, self.units = moves, changes, responses, units
        squares, mixes = np.linalg.eigh((changes / units**2) @ changes.T)
        sizes, mixes = np.sqrt(np.maximum(squares, 0)), mixes.T
        noise = np.linalg.norm(mixes * blur, axis=1)
        kept = sizes > np.maximum(3 * noise, 1e-6 * sizes.max(initial=0))
        #: Mixes of the rows whose changes are orthonormal.
        self._mixes = mixes[kept] / sizes[kept, None]
        left, values, self._range = np.linalg.svd(self._mixes @ responses / units, False)
        self._inverse = left.T @ self._mixes / np.maximum(values, 1e-30)[:, None]
        self._left = left
        #: The least singular value of J that was seen.
        self.weakest = float(values.min(initial=1))

        #: How much J⁻¹ may amplify a leftover.
        self.amplification = 1 / max(self.weakest, 1e-30)
        if healing and len(moves) == len(units):
            # What healing forgets must decay: by the factor `memory` over the healing time.
            extent = np.linalg.norm(mixes[~kept] @ moves / units, axis=1)
            memory = ((sizes + 2 * noise)[~kept] / np.maximum(extent, 1e-6))[extent > 1e-6]
            decay = min(memory.max(initial=0), 1 - 1e-9) ** (1 / healing)
            self.amplification = 1 / (1 - decay)

    @property
    def rank(self) -> int:
        return len(self._mixes)

    def solve(self, residuals: Array) -> Solution:
        coefficients = residuals / self.units @ self._range.T @ self._inverse
        leftover = residuals - coefficients @ self.responses
        if self.rank == len(self.units):
            leftover = np.zeros_like(leftover)
        shift = coefficients @ self.changes + leftover
        move = shift if self.changes is self.moves else coefficients @ self.moves + leftover
        return Solution(shift, move, leftover)

    def coefficients(self, shifts: Array) -> Array:
        """The mix of the rows that comes nearest to each change of y."""
        return shifts / self.units**2 @ self.changes.T @ self._mixes.T @ self._mixes

    def move_for(self, shift: Array) -> Array:
        return shift + self.coefficients(shift) @ (self.moves - self.changes)

    def slowest(self) -> Array:
        """The change of y to which the residual responds least."""
        return self._left[:, -1] @ self._mixes @ self.changes if self.rank else self.units

    def slow_mixes(self, count: int) -> Array:
        """Orthonormal mixes of the rows, which span so many of the slowest directions."""
        return np.linalg.qr((self._left.T @ self._mixes)[-count:].T)[0].T

    def multipliers(self) -> tuple[Complex, Complex]:
        """The coarse map's eigenvalues on the measured directions, by descending modulus; and as
        rows, the mixes that make their eigenvectors."""
        values, vectors = np.linalg.eig(self._projected_map().T)
        order = np.lexsort((-values.imag, -np.abs(values)))
        return values[order].astype(complex), vectors.T[order] @ self._mixes

    def solve_repeated(self, residuals: Array, bursts: int) -> Array:
        """The shift for residuals over several bursts, whose Jacobian is J (I + H′ + H′² + …)."""
        inside, step = (
            residuals / self.units**2 @ self.changes.T @ self._mixes.T,
            self._projected_map(),
        )
        series = np.sum([np.linalg.matrix_power(step, power) for power in range(bursts)], axis=0)
        change = inside @ np.linalg.pinv(series) - inside
        return self.solve(residuals + change @ self._mixes @ self.changes).shift

    def _projected_map(self) -> Array:
        """H′ on the orthonormal changes, acting on rows."""
        jacobian = self._mixes @ (self.responses / self.units**2 @ self.changes.T) @ self._mixes.T
        return np.eye(self.rank) - jacobian
