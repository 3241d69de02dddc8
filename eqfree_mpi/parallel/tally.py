"""The summed measures of an evolver call."""

from dataclasses import dataclass, field

import numpy as np

from eqfree_mpi.model import Array
from eqfree_mpi.parallel.exact_sum import from_limbs
from eqfree_mpi.sampler import Integers, Plan


@dataclass
class Tally:
    """The exact sums over the first `done` realizations, by group, stratum, measure and limb."""

    sums: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    done: int = 0

    def add(self, sums: Integers, done: int) -> None:
        if self.done:
            self.sums[: len(sums)] += sums
        else:
            self.sums = sums
        self.done = done

    def mean(self, plan: Plan) -> Array:
        """Shape (strata, width)."""
        return from_limbs(self.sums.sum(axis=0)) / plan.realizations[:, None]

    def deviations(self, plan: Plan) -> Array:
        """Vectors, one a group, whose outer products sum to the covariance of a stratum's mean."""
        total, groups = plan.realizations, len(self.sums)
        count = (total - np.arange(groups)[:, None] + groups - 1) // groups
        freedom = np.maximum(np.minimum(total, groups) - 1, 1)
        excess = from_limbs(self.sums) - count[..., None] * self.mean(plan)
        return excess / np.sqrt(np.maximum(count, 1) * freedom * total)[..., None]
