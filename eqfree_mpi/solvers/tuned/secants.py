"""Jacobian–vector products, as differences of evolver calls."""

from collections.abc import Sequence

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import SearchMap

#: A product is combined from earlier differences only if the coefficients are at most this many
#: times the move's length. Larger ones amplify the noise; a lower limit takes more fresh calls.
MAX_CANCELLATION = 5.0


class Secants:
    """The residual u − H(u) near one state, on small samples with frozen random numbers.

    With common random numbers most of the noise cancels in a difference, so these calls can be
    far cheaper than the one that measured the residual itself.
    """

    def __init__(self, coarse_map: SearchMap, state: Array, plan: Plan) -> None:
        self._map, self._state, self._plan = coarse_map, state, plan
        self._stream = coarse_map.progress.evolver_calls
        self.step = coarse_map.sampler.tuning.step
        #: The directions of the centred differences so far, and the change along each.
        self._taken = np.zeros((2, 0, len(state)))
        #: H(state) on these random numbers, once a one-sided difference has needed it.
        self._image: Array | None = None

    def __call__(self, move: Array, longest: float = 0.0) -> Array:
        """The change of the residual over the move: exact if it is between the step and `longest`.

        Otherwise it is scaled from a difference of that length in the same direction.
        """
        length = np.abs(move).max()
        if length == 0:
            return move
        stretch = max(min(length, longest), self.step) / length
        return move - self._image_changes([stretch * move])[0] / stretch

    def changes(self, moves: Sequence[Array]) -> Array:
        """The change of the residual over each whole move, from one batch."""
        return np.array(moves) - self._image_changes(moves)

    def prepare(self, moves: Sequence[Array]) -> None:
        """Difference along these moves in one batch, over half the step to each side.

        Near a fixed point a one-sided difference errs by the map's curvature. Successive Newton
        steps would then all err the same way, which their average does not remove. No difference
        is taken for a combination of earlier moves, such as the line search's or the certificate's.
        """
        if new := [move / np.abs(move).max() for move in moves if not self._known(move)[0]]:
            ends = [self._state + side * self.step / 2 * each for each in new for side in (1, -1)]
            images = self._map.frozen(ends, self._plan, self._stream)
            changes = new - (images[::2] - images[1::2]) / self.step
            self._taken = np.hstack([self._taken, [new, changes]])

    def centred(self, move: Array) -> Array:
        """The change of the residual over a move that has been prepared."""
        return self._known(move)[1]

    def _image_changes(self, moves: Sequence[Array]) -> Array:
        """H(state + move) − H(state) for each move, from one batch."""
        ends = list(self._state + np.array(moves))
        centre = [self._state] if self._image is None else []
        images = self._map.frozen(ends + centre, self._plan, self._stream)
        if self._image is None:
            self._image = images[-1]
        return images[: len(moves)] - self._image

    def _known(self, move: Array) -> tuple[bool, Array]:
        directions, changes = self._taken
        mix = np.linalg.lstsq(directions.T, move, rcond=None)[0]
        length = np.abs(move).max()
        # A sum with large terms would have their noise.
        fits = np.abs(mix @ directions - move).max() <= 1e-9 * length
        return bool(fits and np.linalg.norm(mix) <= MAX_CANCELLATION * length), mix @ changes
