"""What a model offers to the ensemble and the solvers. It is all that they know of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]
Keys = NDArray[np.uint64]


@dataclass(frozen=True)
class Plan:
    """The samples of one evolver call: for each stratum, how many realizations of what size."""

    realizations: Integers
    particles: Integers

    @property
    def by_stratum(self) -> Integers:
        return self.realizations * self.particles

    @property
    def cost(self) -> int:
        return int(self.by_stratum.sum())


class Experiment(Protocol):
    """A coarse state, ready to be lifted."""

    def run(self, stratum: int, particles: int, keys: Keys) -> Array:
        """Lift, evolve and measure one realization for each random key: shape (keys, width)."""

    def restrict(self, measures: Array) -> Array:
        """The next state, rescaled, from the mean measures: shape (strata, width)."""


class Model(Protocol):
    """A coarse map H, known only through experiments.

    The realizations fall into strata, each measuring its own `width` numbers. The state is
    scaled so that 0.1 is a small change in any of its components.
    """

    strata: int
    width: int
    #: The points to which the state refers. A checkpoint keeps them with it.
    nodes: Array

    def initial_state(self) -> Array:
        """The first guess."""

    def admissible(self, state: Array) -> Array:
        """A valid state near the given one; the same one if it is valid."""

    def prepare(self, state: Array) -> Experiment:
        """Do the work that all realizations of this state share."""

    def observe(self, state: Array) -> Array:
        """The answer that the user asked for. The tolerance applies to its largest error."""

    def bias(self, state: Array) -> Array:
        """An estimate of the error in `observe` that no number of samples would remove."""


class EvolvingModel(Model, Protocol):
    """A model whose coarse map is a burst of any length, with no rescaling."""

    def with_burst(self, state: Array, burst_time: float) -> Array:
        """The state, set to be evolved for so long."""

    def unit_variance(self, state: Array) -> Array:
        """For each stratum, a rough variance of the answer, times the particles."""

    def combine(self, states: Sequence[Array], weights: Sequence[float]) -> Array:
        """A valid state near the affine combination of these."""
