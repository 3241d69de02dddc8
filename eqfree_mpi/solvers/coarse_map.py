"""The coarse map H as the solvers see it: an array in, an array and its noise out."""

from typing import Any, Generic, TypeVar, cast

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.tally import GROUPS, Tally
from eqfree_mpi.sampler import FixedPointSampler, Plan, Sampler
from eqfree_mpi.solvers.progress import Progress

S = TypeVar("S", bound=Sampler[Any], covariant=True)


class OutOfParticles(Exception):
    """The next call would pass the limit."""


class CoarseMap(Generic[S]):
    """Runs on rank 0. Each evaluation is a full distributed evolver call."""

    def __init__(self, ensemble: Ensemble, progress: Progress) -> None:
        self.ensemble = ensemble
        self.sampler = cast(S, ensemble.sampler)
        self.progress = progress
        #: Whether a stop may throw away a step's differencing calls.
        self.may_abandon = False
        #: No call is begun that would take the count of particles past this.
        self.limit = np.inf

    def plan(self, samples: Array, realizations: int = GROUPS) -> Plan:
        """By default, with enough realizations for `measure` to tell the noise."""
        return self.sampler.plan(samples, realizations)

    def fresh(self, state: Array, plan: Plan) -> tuple[Array, Tally]:
        """H(state) on fresh random numbers, as the first call of a step.

        If it is interrupted, its sums stay in the progress, and the next call goes on with them.
        """
        self._afford(plan)
        tally = self.progress.tally
        self.ensemble.measure(state, plan, self.progress.evolver_calls, tally)
        self.progress.tally = Tally.empty(self.sampler.strata, self.sampler.width)
        return self._finish(state, plan, tally), tally

    def measure(self, state: Array, plan: Plan) -> tuple[Array, Array]:
        """Like `fresh`, with each stratum's covariance of H(state), times its particles."""
        image, tally = self.fresh(state, plan)

        # The noise of each measure, carried through the restriction by differencing.
        mean, deviations = tally.mean(plan), tally.deviations(plan)
        spread = np.sqrt((deviations**2).sum(axis=0))
        slopes = np.zeros((*mean.shape, len(image)))
        for place in zip(*np.nonzero(spread), strict=True):
            nudged = mean.copy()
            nudged[place] += spread[place]
            slopes[place] = (self._image(state, nudged) - image) / spread[place]
        noise = deviations.transpose(1, 0, 2) @ slopes
        return image, noise.transpose(0, 2, 1) @ noise * plan.by_stratum[:, None, None]

    def frozen(self, state: Array, plan: Plan, stream: int) -> Array:
        """H(state) on the given stream of random numbers, which makes it a plain function."""
        self._afford(plan)
        state = self.sampler.admissible(state)
        tally = Tally.empty(self.sampler.strata, self.sampler.width)
        self.ensemble.measure(state, plan, stream, tally, self.may_abandon)
        return self._finish(state, plan, tally)

    def change(self, state: Array, other: Array) -> float:
        """The largest difference between the answers that two states give."""
        return float(np.abs(self.sampler.observe(other) - self.sampler.observe(state)).max())

    def _afford(self, plan: Plan) -> None:
        if self.progress.particles + plan.cost > self.limit:
            raise OutOfParticles

    def _image(self, state: Array, measures: Array) -> Array:
        return self.sampler.rescale(self.sampler.restrict(self.ensemble.lifted(state), measures))

    def _finish(self, state: Array, plan: Plan, tally: Tally) -> Array:
        self.progress.evolver_calls += 1
        self.progress.particles += plan.cost
        image = self._image(state, tally.mean(plan))
        if not np.all(np.isfinite(image)):
            raise RunError(f"evolver call {self.progress.evolver_calls} gave a state with NaN")
        return image


SearchMap = CoarseMap[FixedPointSampler[Any]]
