"""The coarse map H as the solvers see it: an array in, an array and its noise out."""

from typing import Any, Generic, TypeVar, cast

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel.ensemble import Ensemble
from eqfree_mpi.parallel.tally import Tally
from eqfree_mpi.sampler import GROUPS, FixedPointSampler, Plan, Sampler
from eqfree_mpi.solvers.progress import Progress
from eqfree_mpi.solvers.solver import RESERVE, Goal

S = TypeVar("S", bound=Sampler[Any], covariant=True)


class OverLimit(Exception):
    """The next call would pass a limit. The message is a verdict."""


class CoarseMap(Generic[S]):
    """Runs on rank 0. Each evaluation is a full distributed evolver call."""

    def __init__(self, ensemble: Ensemble, progress: Progress) -> None:
        self.ensemble = ensemble
        self.sampler = cast(S, ensemble.sampler)
        self.progress = progress
        #: Whether a stop may throw away a step's differencing calls.
        self.may_abandon = False
        #: No call is begun that would leave too little of this goal's limits for the last one.
        self.limited_by: Goal | None = None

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
        self.progress.tally = Tally()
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
        state, tally = self.sampler.admissible(state), Tally()
        self.ensemble.measure(state, plan, stream, tally, self.may_abandon)
        return self._finish(state, plan, tally)

    def scattered(self, state: Array, plan: Plan, stream: int | None) -> Array:
        """H(state) as the first row, and below it a deviation for each group of one stratum.

        The deviations' outer products sum to the covariance of H(state). Calls with one stream
        and plan have the same groups, so their rows may be differenced. No stream means `fresh`.
        """
        if stream is None:
            image, tally = self.fresh(state, plan)
        else:
            self._afford(plan)
            tally = Tally()
            self.ensemble.measure(state, plan, stream, tally, self.may_abandon)
            image = self._finish(state, plan, tally)
        if plan.runs == 1:
            return image[None]
        nudged = tally.mean(plan) + tally.deviations(plan)
        return np.array([image, *(self._image(state, measures) - image for measures in nudged)])

    def change(self, state: Array, other: Array) -> float:
        """The largest difference between the answers that two states give."""
        return float(np.abs(self.sampler.observe(other) - self.sampler.observe(state)).max())

    def room(self) -> tuple[float, float]:
        """The particles and the runs that are left."""
        if (goal := self.limited_by) is None:
            return np.inf, np.inf
        particles = (1 - RESERVE) * goal.max_particles - self.progress.particles
        return particles, goal.max_runs - self.sampler.recorded - self.progress.simulator_runs

    def _afford(self, plan: Plan) -> None:
        particles, runs = self.room()
        if self.limited_by and (plan.cost > particles or plan.runs > runs):
            raise OverLimit(self.limited_by.exceeded(plan.runs > runs))

    def _image(self, state: Array, measures: Array) -> Array:
        lifted = self.ensemble.lifted(state)
        return self.sampler.rescale(
            self.sampler.restrict(lifted, measures * self.sampler.magnitude)
        )

    def _finish(self, state: Array, plan: Plan, tally: Tally) -> Array:
        mean = tally.mean(plan)
        self.progress.count(plan)
        self.progress.drew_random |= self.sampler.drew_random(mean)
        image = self._image(state, mean)
        if not np.all(np.isfinite(image)):
            raise RunError(f"evolver call {self.progress.evolver_calls} gave a state with NaN")
        return image


SearchMap = CoarseMap[FixedPointSampler[Any]]
