"""A cycle of period two of a map, as a `Problem`. docs/contributing.md shows this file."""

import numpy as np

from eqfree_mpi.problems.base import Problem, Request
from eqfree_mpi.sampler import Layout


class PeriodTwo(Problem):
    """first − H(second) = 0, and second − H(first) = 0."""

    # After two bursts each state is itself again, so the audits' long bursts do not apply.
    has_long_bursts = False

    @property
    def layout(self):
        return Layout(first=self.model.size, second=self.model.size)

    def first_guess(self, state):
        return self.layout.join(first=state, second=1.5 * state)

    def requests(self, unknowns):
        return [Request(unknowns[self.layout[name]], self.control) for name in ("second", "first")]

    def residual(self, unknowns, images):
        return unknowns - np.hstack(images)

    def admissible(self, unknowns):
        return np.hstack([self.model.admissible(x, self.control) for x in np.split(unknowns, 2)])
