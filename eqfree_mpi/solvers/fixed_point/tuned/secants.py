"""Jacobian–vector products, as differences of evolver calls."""

from functools import cached_property

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Plan
from eqfree_mpi.solvers.coarse_map import SearchMap


class Secants:
    """The residual u − H(u) near one state, on small samples with frozen random numbers.

    With common random numbers most of the noise cancels in a difference, so these calls can be
    far cheaper than the one that measured the residual itself.
    """

    def __init__(self, coarse_map: SearchMap, state: Array, plan: Plan) -> None:
        self._map, self._state, self._plan = coarse_map, state, plan
        self._stream = coarse_map.progress.evolver_calls
        self._step = coarse_map.sampler.tuning.step
        #: The directions that `centred` took, and the change along each.
        self._taken: list[tuple[Array, Array]] = []

    @cached_property
    def _image(self) -> Array:
        return self._moved(0.0)

    def __call__(self, move: Array, longest: float = 0.0) -> Array:
        """The change of the residual over a move: the Jacobian times it, to first order.

        The secant is taken over a length between the tuned step and `longest`, and then scaled.
        """
        length = np.abs(move).max()
        if length == 0:
            return move
        stretch = max(min(length, longest), self._step) / length
        return move - (self._moved(stretch * move) - self._image) / stretch

    def centred(self, move: Array, longest: float = 0.0) -> Array:
        """The same, but a short move is differenced to both sides.

        Stretched to one side only, it would feel the map's curvature whatever its sign. Newton's
        steps would then all err the same way, which their average does not remove.
        """
        largest = float(move[np.abs(move).argmax()])
        if largest == 0 or min(abs(largest), longest) > self._step:
            return self(move, longest)
        direction = move / largest
        # The line search and the certificate ask for a direction again.
        for taken, change in self._taken:
            if np.allclose(direction, taken, rtol=0, atol=1e-9):
                return change * largest
        change = self._moved(self._step / 2 * direction) - self._moved(-self._step / 2 * direction)
        self._taken.append((direction, direction - change / self._step))
        return self._taken[-1][1] * largest

    def change(self, move: Array) -> Array:
        """Of the residual, over the whole move."""
        return move - (self._moved(move) - self._image)

    def _moved(self, move: Array | float) -> Array:
        return self._map.frozen(self._state + move, self._plan, self._stream)
