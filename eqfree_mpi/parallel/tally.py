"""The summed measures of evolver calls."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.parallel.exact_sum import from_limbs
from eqfree_mpi.sampler import Integers, Plan


@dataclass
class Tally:
    """The exact sums over the first `done` realizations of a batch, flat."""

    sums: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    done: int = 0

    def add(self, sums: Integers, done: int) -> None:
        self.sums, self.done = self.sums + sums if self.done else sums, done


class Sums(NamedTuple):
    """Of one finished call: by group, stratum, measure and limb."""

    limbs: Integers
    plan: Plan

    def mean(self) -> Array:
        """Shape (strata, width)."""
        return from_limbs(self.limbs.sum(axis=0)) / self.plan.realizations[:, None]

    def deviations(self) -> Array:
        """Vectors, one a group, whose outer products sum to the covariance of a stratum's mean."""
        total, groups = self.plan.realizations, len(self.limbs)
        count = (total - np.arange(groups)[:, None] + groups - 1) // groups
        freedom = np.maximum(np.minimum(total, groups) - 1, 1)
        excess = from_limbs(self.limbs) - count[..., None] * self.mean()
        return excess / np.sqrt(np.maximum(count, 1) * freedom * total)[..., None]
