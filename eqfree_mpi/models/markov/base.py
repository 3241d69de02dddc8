"""What the models of Markov fields share."""

from abc import abstractmethod

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.sampler import Lifted, SteppingSampler

#: A burst ends when the rarest state may have lost this many e-folds of its share of the line.
#: The next lift gives it its samples back.
BURST_DEPLETION = 2.0


class MarkovSampler(SteppingSampler[Lifted]):
    """The state is a generator.

    Time is counted in units of `burst_time`, the longest burst.
    """

    burst_time: float
    #: A particle is a path, a proposed jump or a grid point. The upper size bounds the memory.
    particle_range = (2**9, 2**17)

    def admissible(self, state: Array) -> Array:
        return np.maximum(state, 0)

    def clock(self, times: Array) -> Array:
        return times / self.burst_time

    @abstractmethod
    def error_scale(self, observed: Array) -> Array:
        """What each error is measured against, given the answer on (time, value)."""

    @abstractmethod
    def datasets(self, mean: Array, error: Array) -> dict[str, Array]:
        """The answer and its standard error on (time, value), as the fields of a result."""
