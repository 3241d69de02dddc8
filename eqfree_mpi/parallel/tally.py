"""The summed measures of an evolver call."""

from dataclasses import dataclass

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.parallel.exact_sum import LIMBS, from_limbs
from eqfree_mpi.sampler import Integers, Plan

#: Realizations are summed in this many groups, whose scatter gives the sampling error.
GROUPS = 16


@dataclass
class Tally:
    """The exact sums over the first `done` realizations, by group, stratum and measure."""

    sums: Integers
    done: int = 0

    @classmethod
    def empty(cls, strata: int, width: int) -> "Tally":
        return cls(np.zeros((GROUPS, strata, width, LIMBS), np.int64))

    def mean(self, plan: Plan) -> Array:
        """Shape (strata, width)."""
        return from_limbs(self.sums.sum(axis=0)) / plan.realizations[:, None]

    def deviations(self, plan: Plan) -> Array:
        """Vectors, one a group, whose outer products sum to the covariance of a stratum's mean."""
        total = plan.realizations
        count = (total - np.arange(GROUPS)[:, None] + GROUPS - 1) // GROUPS
        freedom = np.maximum(np.minimum(total, GROUPS) - 1, 1)
        excess = from_limbs(self.sums) - count[..., None] * self.mean(plan)
        return excess / np.sqrt(np.maximum(count, 1) * freedom * total)[..., None]
