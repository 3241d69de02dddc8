"""What a user writes: a simulator, and the ways between it and a few coarse numbers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]


class Model:
    """A microscopic simulator, seen through a coarse state: a vector of numbers.

    A subclass gives `initial_state`, `lift`, `evolve` and `restrict`. The coarse map is

        H(state) = rescale(mean over realizations of restrict(evolve(lift(state))))

    Every rank makes its own instance. A realization must draw all of its random numbers from
    `random`, and leave nothing behind for the next.
    """

    #: The time for which a realization is evolved.
    burst_time: float = 1.0
    #: The size of a large change of the state: one number, or one for each component. The
    #: tolerance is relative to it.
    scale: ArrayLike = 1.0

    def initial_state(self) -> ArrayLike:
        """The first guess at a fixed point, or the state at time 0."""
        raise NotImplementedError

    def lift(self, state: Array, particles: int, random: np.random.Generator) -> Any:
        """A realization with this coarse state, as any object.

        Its size is `particles`, a power of two from 512 to 131072 unless the call fixes it. The
        variance of what `restrict` measures should fall in proportion. Under `ranks_per_run`, a
        fourth argument is the communicator of the ranks that share the realization.
        """
        raise NotImplementedError

    def evolve(self, realization: Any, time: float, random: np.random.Generator) -> Any:
        """The realization after so much time. It may be changed in place, and returned."""
        raise NotImplementedError

    def restrict(self, realization: Any) -> ArrayLike:
        """What one realization measures: the coarse state, or a vector for `rescale`."""
        raise NotImplementedError

    def rescale(self, measures: Array) -> ArrayLike:
        """The next state, from the mean of the measures. By default it is that mean."""
        return measures

    def admissible(self, state: Array) -> ArrayLike:
        """A state near this one that `lift` accepts; the same one if it does already."""
        return state
