"""A deterministic map's Jacobian–vector products, remembered so that none is paid for twice."""

from collections.abc import Callable, Sequence

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.solvers.fixed_point.adaptive.linearisation import Linearisation

#: A direction is run only if this much of it is new.
NEW = 1e-7


def capacity(size: int) -> int:
    """The most directions that are kept, which bounds the memory."""
    return min(size, int(np.clip(6e6 / size, 30, 1000)))


class Products:
    """Orthonormal directions, in units of `lengths`, with what each does to y and the residual.

    `run` measures that for several directions: a row for the residual, and with healing for y.
    """

    def __init__(
        self,
        run: Callable[[Sequence[Array]], list[Array]],
        size: int,
        healing: float,
        precision: float,
    ) -> None:
        self._run, self._healing, self._precision = run, healing, precision
        # Pages that are never written cost no memory.
        self._rows = np.empty((3 if healing else 2, capacity(size), size))
        self.count = 0

    def rows(self) -> tuple[Array, Array, Array]:
        """The moves, the changes of y and the responses of the residual."""
        moves, responses, *healed = self._rows[:, : self.count]
        return moves, healed[0] if healed else moves, responses

    def linearisation(self) -> Linearisation:
        units = np.ones(self._rows.shape[2])
        blur = 10 * self._precision if self._healing else 0.0
        return Linearisation(*self.rows(), units, blur, self._healing)

    def __call__(self, direction: Array) -> Array:
        """The response of the residual; and below it, with healing, the change of y."""
        coefficients, rest = self._split(direction)
        answer: Array = coefficients @ self._rows[1:, : self.count]
        length = np.linalg.norm(rest)
        if length <= NEW * np.linalg.norm(direction):
            return answer
        measured = self._run([rest / length])[0]
        if self.count == self._rows.shape[1]:
            self._keep_slowest()
        self._append(np.vstack([rest / length, measured]))
        return answer + length * measured

    def complete(self) -> None:
        """Measure all directions that are lacking, in one batch. It is for a small state."""
        rest = np.linalg.qr(self._rows[0, : self.count].T, "complete")[0].T[self.count :]
        for direction, measured in zip(rest, self._run(list(rest)), strict=True):
            self._append(np.vstack([direction, measured]))

    def restore(self, moves: Array, changes: Array, responses: Array) -> None:
        """Begin with what `rows` gave."""
        self.count = len(moves)
        for rows, given in zip(self._rows, (moves, responses, changes), strict=False):
            rows[: self.count] = given.reshape(-1, rows.shape[1])

    def adopt(self, moves: Array, changes: Array, responses: Array) -> None:
        """Take in rows that were measured before, as far as they are new and there is room."""
        for move, change, response in zip(moves, changes, responses, strict=True):
            if self.count == self._rows.shape[1]:
                return
            coefficients, rest = self._split(move)
            if (length := np.linalg.norm(rest)) > 0.3:
                given = np.array([move, response, change][: len(self._rows)])
                self._append((given - coefficients @ self._rows[:, : self.count]) / length)

    def _split(self, direction: Array) -> tuple[Array, Array]:
        """Gram–Schmidt, twice, as once leaves rounding in what is small."""
        moves = self._rows[0, : self.count]
        first = moves @ direction
        rest = direction - first @ moves
        second = moves @ rest
        return first + second, rest - second @ moves

    def _append(self, rows: Array) -> None:
        self._rows[:, self.count] = rows
        self.count += 1

    def _keep_slowest(self) -> None:
        mixes = self.linearisation().slow_mixes(self.count // 2)
        for rows in self._rows:
            rows[: len(mixes)] = mixes @ rows[: self.count]
        self.count = len(mixes)
